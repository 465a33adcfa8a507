"""The paper's network: a transformer with full attention among the slots and no position encoding."""

import flax.linen as nn
import jax.numpy as jnp
from jaxtyping import Array, Float


def sinusoids(time: Array, width: int) -> Float[Array, " width"]:
    angles = time * jnp.geomspace(1.0, 1e-4, width // 2)
    return jnp.concatenate([jnp.sin(angles), jnp.cos(angles)])


class Block(nn.Module):
    """Pre-norm self-attention and feed-forward."""

    hidden: int
    heads: int

    @nn.compact
    def __call__(self, slots: Array) -> Array:
        attention = nn.MultiHeadDotProductAttention(self.heads, name="attention")
        slots = slots + attention(nn.LayerNorm(name="attention_norm")(slots))
        hidden = nn.gelu(nn.Dense(self.hidden, name="mlp_in")(nn.LayerNorm(name="mlp_norm")(slots)))
        return slots + nn.Dense(slots.shape[-1], name="mlp_out")(hidden)


class Transformer(nn.Module):
    width: int
    hidden: int
    heads: int
    depth: int

    @nn.compact
    def __call__(self, features: Float[Array, "slots features"], time: Array) -> Float[Array, "slots features"]:
        context = nn.silu(nn.Dense(self.width, name="time_in")(sinusoids(time, self.width)))
        slots = nn.Dense(self.width, name="slot_in")(features) + nn.Dense(self.width, name="time_out")(context)
        for index in range(self.depth):
            slots = Block(self.hidden, self.heads, name=f"block_{index}")(slots)
        return nn.Dense(features.shape[-1], name="slot_out")(nn.LayerNorm(name="out_norm")(slots))
