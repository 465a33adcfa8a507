"""The paper's network: a transformer with full attention among the slots and no position encoding.

The functions here add their layers to the module that calls them.
"""

import flax.linen as nn
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float


def sinusoids(time: Array, width: int) -> Float[Array, " width"]:
    angles = time * jnp.geomspace(1.0, 1e-4, width // 2)
    return jnp.concatenate([jnp.sin(angles), jnp.cos(angles)])


def embed(features: Float[Array, "slots features"], time: Array, width: int) -> Float[Array, "slots width"]:
    context = nn.silu(nn.Dense(width, name="time_in")(sinusoids(time, width)))
    return nn.Dense(width, name="slot_in")(features) + nn.Dense(width, name="time_out")(context)


def feed_forward(slots: Float[Array, "slots width"], hidden: int) -> Float[Array, "slots width"]:
    inner = nn.gelu(nn.Dense(hidden, name="mlp_in")(nn.LayerNorm(name="mlp_norm")(slots)))
    return slots + nn.Dense(slots.shape[-1], name="mlp_out")(inner)


class Block(nn.Module):
    """Pre-norm self-attention and feed-forward."""

    hidden: int
    heads: int

    @nn.compact
    def __call__(self, slots: Array, mask: Bool[Array, " slots"] | None = None) -> Array:
        attention = nn.MultiHeadDotProductAttention(self.heads, name="attention")
        visible = None if mask is None else mask[None, None]
        return feed_forward(slots + attention(nn.LayerNorm(name="attention_norm")(slots), mask=visible), self.hidden)


def encode(
    features: Array, time: Array, mask: Array | None, width: int, hidden: int, heads: int, depth: int
) -> Float[Array, "slots width"]:
    """Slots outside a `mask` are invisible. Attention cannot count the rest, so it is told their number."""
    slots = embed(features, time, width)
    if mask is not None:
        slots = slots + nn.Dense(width, name="size_in")(jnp.stack([mask.mean(), jnp.log(jnp.maximum(mask.sum(), 1))]))
    for index in range(depth):
        slots = Block(hidden, heads, name=f"block_{index}")(slots, mask)
    return nn.LayerNorm(name="out_norm")(slots)


class Transformer(nn.Module):
    width: int
    hidden: int
    heads: int
    depth: int

    @nn.compact
    def __call__(
        self, features: Float[Array, "slots features"], time: Array, mask: Bool[Array, " slots"] | None = None
    ) -> Float[Array, "slots features"]:
        slots = encode(features, time, mask, self.width, self.hidden, self.heads, self.depth)
        return nn.Dense(features.shape[-1], name="slot_out")(slots)
