"""The paper's network: a transformer with full attention among the slots and no position encoding.

The functions here add their layers to the module that calls them.
"""

from typing import Any, ClassVar, NamedTuple

import flax.linen as nn
import jax
import jax.numpy as jnp

from efdm_jax.networks.attention import attention, spanned_attention
from efdm_jax.networks.precision import compute_type, dense
from efdm_jax.networks.protocol import Traits
from efdm_jax.shapes import Array, Bool, Float

_EPSILON = 1e-6


class Span(NamedTuple):
    """Before the first block, slots = blend @ corners, with one corner more than a slot has features."""

    blend: Float[Array, "slots corners"]
    corners: Float[Array, "corners width"]


def sinusoids(time: Array, width: int) -> Float[Array, " width"]:
    angles = time * jnp.geomspace(1.0, 1e-4, width // 2)
    return jnp.concatenate([jnp.sin(angles), jnp.cos(angles)])


def embed(features: Float[Array, "slots features"], time: Array, width: int) -> Float[Array, "slots width"]:
    context = nn.silu(nn.Dense(width, name="time_in")(sinusoids(time, width)))
    return nn.Dense(width, name="slot_in")(features) + nn.Dense(width, name="time_out")(context)


def feed_forward(slots: Float[Array, "slots width"], hidden: int, dtype: str) -> Float[Array, "slots width"]:
    inner = nn.gelu(dense(nn.LayerNorm(name="mlp_norm")(slots), hidden, dtype, "mlp_in"))
    return slots + dense(inner, slots.shape[-1], dtype, "mlp_out")


class Block(nn.Module):
    """Pre-norm self-attention and feed-forward."""

    hidden: int
    heads: int
    dtype: str

    @nn.compact
    def __call__(self, slots: Array, mask: Bool[Array, " slots"] | None = None, span: Span | None = None) -> Array:
        inputs, attend = slots, attention
        if span is not None:
            # The norm scales each slot, and so keeps it a blend of the normed corners and of the norm of zero.
            blend = span.blend * _deviation(span.corners) / _deviation(slots)[:, None]
            blend = jnp.concatenate([blend, 1 - blend.sum(axis=-1, keepdims=True)], axis=-1)
            inputs = jnp.concatenate([span.corners, jnp.zeros_like(slots[:1])])

            def attend(query: Array, key: Array, value: Array, mask: Array | None = None) -> Array:
                return spanned_attention(blend, query, key, value, mask)

        mix = nn.MultiHeadDotProductAttention(
            self.heads, compute_type(self.dtype), attention_fn=attend, name="attention"
        )
        norm = nn.LayerNorm(epsilon=_EPSILON, name="attention_norm")
        slots = slots + mix(norm(inputs), mask=None if mask is None else mask[None, None])
        return feed_forward(slots, self.hidden, self.dtype)


def _deviation(slots: Float[Array, "slots width"]) -> Float[Array, " slots"]:
    return jnp.sqrt(slots.var(axis=-1) + _EPSILON)


class Transformer(nn.Module):
    width: int
    hidden: int
    heads: int
    depth: int
    dtype: str = "float32"
    remat: bool = False
    traits: ClassVar[Traits] = Traits(all_pairs=True)

    @nn.compact
    def __call__(
        self, features: Float[Array, "slots features"], time: Array, mask: Bool[Array, " slots"] | None = None
    ) -> Float[Array, "slots features"]:
        return nn.Dense(features.shape[-1], name="slot_out")(encode(self, features, time, mask))


def encode(sizes: Any, features: Array, time: Array, mask: Array | None) -> Float[Array, "slots width"]:
    """`sizes` has the fields of `Transformer`.

    Slots outside a `mask` are invisible. Attention cannot count the rest, so it is told their number.
    """
    channels = features.shape[-1]
    # The first block's attention then costs little. Blending loses a digit, which a GPU's products cannot spare.
    spanned = jax.default_backend() == "cpu" and compute_type(sizes.dtype) == jnp.float32 and channels < 16
    slots = embed(jnp.eye(channels + 1, channels) if spanned else features, time, sizes.width)
    if mask is not None:
        count = jnp.stack([mask.mean(), jnp.log(jnp.maximum(mask.sum(), 1))])
        slots = slots + nn.Dense(sizes.width, name="size_in")(count)
    span = None
    if spanned:
        corners = slots.at[:-1].add(-slots[-1])
        span = Span(jnp.concatenate([features, jnp.ones_like(features[:, :1])], axis=-1), corners)
        slots = span.blend @ span.corners
    block = nn.remat(Block) if sizes.remat else Block
    for index in range(sizes.depth):
        slots = block(sizes.hidden, sizes.heads, sizes.dtype, name=f"block_{index}")(
            slots, mask, None if index else span
        )
    return nn.LayerNorm(name="out_norm")(slots)
