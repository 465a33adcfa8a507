"""The paper's network: a post-norm transformer with full attention among the slots and no position encoding.

The functions here add their layers to the module that calls them.
"""

from typing import Any

import flax.linen as nn
import jax
import jax.numpy as jnp

from efdm_jax.networks.attention import attention
from efdm_jax.networks.precision import compute_type, dense
from efdm_jax.networks.protocol import Traits
from efdm_jax.shapes import Array, Bool, Float


def sinusoids(time: Array, width: int) -> Float[Array, " width"]:
    angles = time * jnp.geomspace(1.0, 1e-4, width // 2)
    return jnp.concatenate([jnp.sin(angles), jnp.cos(angles)])


def embedded(values: Array, width: int, name: str) -> Array:
    return nn.Dense(width, name=name)(nn.silu(nn.Dense(width, name=f"{name}_in")(values)))


class Block(nn.Module):
    """With no `heads`, no slot sees another."""

    hidden: int
    heads: int
    dtype: str

    @nn.compact
    def __call__(self, slots: Array, mask: Bool[Array, " slots"] | None = None) -> Array:
        if self.heads:
            kind = compute_type(self.dtype)
            mix = nn.MultiHeadDotProductAttention(self.heads, kind, attention_fn=attention, name="attention")
            heard = mix(slots, mask=None if mask is None else mask[None, None])
            slots = nn.LayerNorm(name="attention_norm")(slots + heard)
        inner = nn.relu(dense(slots, self.hidden, self.dtype, "mlp_in"))
        return nn.LayerNorm(name="mlp_norm")(slots + dense(inner, slots.shape[-1], self.dtype, "mlp_out"))


def encode(sizes: Any, own: list[Array], shared: list[Array], mask: Array | None) -> Float[Array, "slots width"]:
    """Fuse embeddings of each slot with those of the whole set, and run the blocks that `sizes` describes."""
    fused = nn.Dense(sizes.width, name="fuse_slot")(jnp.hstack(own))
    fused += nn.Dense(sizes.width, use_bias=False, name="fuse_set")(jnp.hstack(shared))
    slots, block = nn.LayerNorm(name="in_norm")(nn.silu(fused)), nn.remat(Block) if sizes.remat else Block
    for index in range(sizes.depth):
        slots = block(sizes.hidden, sizes.heads, sizes.dtype, name=f"block_{index}")(slots, mask)
    return slots


class Transformer(nn.Module):
    """With no `mask`, the last of the features is u. With one, the slots outside it are invisible."""

    width: int
    hidden: int
    depth: int
    heads: int = 0
    dtype: str = "float32"
    remat: bool = False
    soft_count: bool = False  # whether it is told the mean of sigmoid(u)

    @property
    def traits(self) -> Traits:
        return Traits(all_pairs=self.heads > 0)

    @nn.compact
    def __call__(self, features: Float[Array, "slots features"], time: Array, mask: Any = None) -> Any:
        trunk = self.trunk(features, time, mask)
        return nn.Dense(features.shape[-1], kernel_init=nn.initializers.zeros, name="slot_out")(trunk)

    @nn.nowrap
    def trunk(self, features: Array, time: Array, mask: Array | None) -> Float[Array, "slots width"]:
        x, u = (features[:, :-1], features[:, -1:]) if mask is None else (features, None)
        own = [nn.Dense(self.width, use_bias=False, name="slot_in")(x)]
        shared = [embedded(sinusoids(time, self.width), self.width, "time")]
        if u is not None:
            own += [embedded(u, self.width, "existence"), own[0] * jax.nn.sigmoid(u)]
            if self.soft_count:
                shared.append(embedded(2 * jax.nn.sigmoid(u).mean(axis=0) - 1, self.width, "count"))
        elif mask is not None and self.heads:  # attention cannot count
            shared.append(embedded(jnp.stack([mask.mean(), jnp.log(jnp.maximum(mask.sum(), 1))]), self.width, "count"))
        return encode(self, own, shared, mask)
