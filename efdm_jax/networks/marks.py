"""The network for marks: each point's own features, and averages over groups of points that it learns to form."""

import flax.linen as nn
import jax.numpy as jnp

from efdm_jax.shapes import Array, Bool, Float


class MarkNetwork(nn.Module):
    width: int
    depth: int
    groups: int = 8
    waves: int = 12

    @nn.compact
    def __call__(
        self,
        points: Float[Array, "slots dim"],
        marks: Float[Array, "slots channels"],
        mask: Bool[Array, " slots"],
        context: Float[Array, " context"],
    ) -> Float[Array, "slots channels"]:
        # Waves from as wide as the data to a thirtieth of that, so that marks can change from place to place.
        frequencies = self.param("waves", nn.initializers.normal(1.0), (points.shape[1], self.waves))
        phases = points @ (frequencies * jnp.geomspace(0.5, 15, self.waves))
        own = jnp.concatenate([jnp.arcsinh(points), jnp.sin(phases), jnp.cos(phases), marks], axis=-1)
        context = nn.silu(nn.Dense(2 * self.width)(context))
        hidden = nn.Dense(self.width)(own) + nn.Dense(self.width)(context)
        for _ in range(self.depth):
            active = nn.silu(hidden)
            share = nn.softmax(nn.Dense(self.groups)(active)) * mask[:, None]
            means = share.T @ active / (share.sum(axis=0)[:, None] + 1)
            scale, shift = jnp.split(nn.Dense(2 * self.width)(context), 2)
            mixed = active * (1 + scale) + shift + share @ nn.Dense(self.width)(means)
            hidden = hidden + nn.Dense(self.width)(nn.silu(mixed))
        gate = 1 + nn.Dense(marks.shape[1], kernel_init=nn.initializers.zeros)(context)
        return gate * nn.Dense(marks.shape[1], kernel_init=nn.initializers.zeros)(nn.silu(hidden))
