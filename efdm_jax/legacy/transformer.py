"""The paper's networks up to format 5: pre-norm, with the sum of linear embeddings for an input."""

from typing import Any, ClassVar

import flax.linen as nn
import jax.numpy as jnp

from efdm_jax.networks.attention import attention
from efdm_jax.networks.jump import JumpOutput, jump_heads
from efdm_jax.networks.precision import compute_type, dense
from efdm_jax.networks.protocol import Traits
from efdm_jax.networks.transformer import sinusoids
from efdm_jax.shapes import Array


class _Block(nn.Module):
    hidden: int
    heads: int
    dtype: str

    @nn.compact
    def __call__(self, slots: Array, mask: Array | None) -> Array:
        if self.heads:
            kind = compute_type(self.dtype)
            mix = nn.MultiHeadDotProductAttention(self.heads, kind, attention_fn=attention, name="attention")
            slots += mix(nn.LayerNorm(name="attention_norm")(slots), mask=None if mask is None else mask[None, None])
        inner = nn.gelu(dense(nn.LayerNorm(name="mlp_norm")(slots), self.hidden, self.dtype, "mlp_in"))
        return slots + dense(inner, slots.shape[-1], self.dtype, "mlp_out")


class PreNorm(nn.Module):
    width: int
    hidden: int
    depth: int
    heads: int = 0
    dtype: str = "float32"
    remat: bool = False
    jumps: bool = False
    traits: ClassVar[Traits] = Traits(all_pairs=True)

    @nn.compact
    def __call__(self, features: Array, time: Array, mask: Any = None) -> Array | JumpOutput:
        context = nn.silu(nn.Dense(self.width, name="time_in")(sinusoids(time, self.width)))
        slots = nn.Dense(self.width, name="slot_in")(features) + nn.Dense(self.width, name="time_out")(context)
        if mask is not None and self.heads:
            slots += nn.Dense(self.width, name="size_in")(jnp.stack([mask.mean(), jnp.log(jnp.maximum(mask.sum(), 1))]))
        block, sizes = nn.remat(_Block) if self.remat else _Block, (self.hidden, self.heads, self.dtype)
        for index in range(self.depth):
            slots = block(*sizes, name=f"block_{index}")(slots, mask)
        trunk = nn.LayerNorm(name="out_norm")(slots)
        if self.jumps:
            return jump_heads(trunk, features, mask, _Block(*sizes, name="head_block"), self.hidden)
        return nn.Dense(features.shape[-1], name="slot_out")(trunk)
