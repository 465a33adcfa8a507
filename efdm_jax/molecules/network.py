"""A small equivariant network that denoises the hydrogens of one atom, given the finished skeleton."""

import flax.linen as nn
import jax
import jax.numpy as jnp

from efdm_jax.networks.pairwise import bumps, noise_features
from efdm_jax.shapes import Array, Bool, Float

_BUMPS = 12


class HydrogenNetwork(nn.Module):
    width: int
    depth: int

    @nn.compact
    def __call__(
        self,
        offsets: Float[Array, "attached 3"],
        mask: Bool[Array, " attached"],
        own: Float[Array, " types"],
        others: Float[Array, "slots 3"],
        types: Float[Array, "slots types"],
        log_snr: Array,
        stride: Array,
    ) -> Float[Array, "attached 3"]:
        """Better offsets. `others` are the skeleton's atoms as seen from this one; a type of all zeros hides one."""
        count, squares = len(offsets), jnp.sum(others**2, axis=-1)
        directions = others * jax.lax.rsqrt(squares + 0.01)[:, None]
        context = nn.Dense(self.width, name="rider_in")(jnp.concatenate([3 * own, noise_features(log_snr)]))
        described = nn.Dense(self.width, name="other_in")(jnp.concatenate([types, 3 * bumps(squares, _BUMPS)], -1))
        sources = jnp.concatenate([described, jnp.zeros((count, self.width))])
        nearness = jnp.broadcast_to(types.sum(axis=-1) * 2 / (1 + squares), (count, len(others)))
        weight = jnp.concatenate([nearness, mask * (1 - jnp.eye(count))], axis=-1)[..., None]

        state = jnp.broadcast_to(context, (count, self.width))
        for index in range(self.depth):
            axes = jnp.concatenate([directions, 1.5 * offsets])
            along = jnp.sum(1.5 * offsets[:, None] * axes, axis=-1, keepdims=True)
            gaps = jnp.sum((offsets[:, None] - jnp.concatenate([others, offsets])) ** 2, axis=-1, keepdims=True)
            shape = jnp.concatenate([3 * along, 6 / (1 + gaps) - 2], axis=-1)
            length = 6 * jnp.sqrt(jnp.sum(offsets**2, axis=-1, keepdims=True) + 1e-4) - 4
            state = state + nn.Dense(self.width, name=f"length_{index}_in")(length)
            inner = nn.Dense(self.width, name=f"shape_{index}_in")(shape) + sources
            inner = nn.silu(inner + nn.Dense(self.width, name=f"own_{index}")(state)[:, None])
            inner = nn.silu(nn.Dense(self.width, name=f"pair_{index}")(inner)) * weight
            hidden = nn.silu(
                nn.Dense(2 * self.width, name=f"heard_{index}")(jnp.concatenate([state, inner.sum(1) / 3], -1))
            )
            state = state + nn.Dense(self.width, name=f"state_{index}")(hidden)
            pulls = nn.Dense(1, use_bias=False, kernel_init=nn.initializers.zeros, name=f"pull_{index}_out")(inner)
            stretch = nn.Dense(1, kernel_init=nn.initializers.zeros, name=f"stretch_{index}_out")(hidden)
            offsets = offsets + stride * (jnp.sum(pulls * axes, axis=1) + stretch * offsets)
        return offsets
