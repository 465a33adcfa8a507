"""A network over the points of a set and their pairs, equivariant to rotations, reflections and permutations.

Points have scalar and vector features, and each unordered pair has scalar ones. Every block moves the points, so the
next one reads the distances of a cleaner set. Lengths are in units of the usual gap between neighbours.
"""

from typing import NamedTuple

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from efdm_jax.networks.precision import dense

_ZEROS = nn.initializers.zeros


def bumps(squares: Float[Array, "*shape"], count: int) -> Float[Array, "*shape count"]:
    """Features of squared distances. They are finest around 1, and flat far away."""
    return 1 / (1 + 2 * ((count / 0.75) / (1 + squares[..., None]) - jnp.arange(count)) ** 2) - 0.1


def noise_features(log_snr: Array) -> Float[Array, " 16"]:
    return jnp.tanh((log_snr - jnp.linspace(-5.0, 10.0, 16)) / 2)


def normed(features: Array) -> Array:
    return features * jax.lax.rsqrt(jnp.mean(features**2, axis=-1, keepdims=True) + 1e-3)


class _Features(NamedTuple):
    points: Float[Array, "slots dim"]
    scalars: Float[Array, "slots width"]
    vectors: Float[Array, "slots dim vectors"]
    pairs: Float[Array, "pairs pair_width"]


def _ends(slots: int) -> tuple[np.ndarray, np.ndarray]:
    """Two (pairs, slots) matrices that pick each pair's ends. Products with them are faster than gather and scatter."""
    first, second = np.triu_indices(slots, 1)
    return np.eye(slots, dtype=np.float32)[first], np.eye(slots, dtype=np.float32)[second]


class _Block(nn.Module):
    hidden: int
    distances: int
    dtype: str

    @nn.compact
    def __call__(self, features: _Features, context: Array, weight: Array) -> tuple[_Features, Array]:
        """The new features, and a move for each point."""
        points, scalars, vectors, pairs = features
        width, channels, pair_width = scalars.shape[-1], vectors.shape[-1], pairs.shape[-1]
        first, second = _ends(len(points))
        apart = (first - second) @ points
        squares = jnp.sum(apart**2, axis=-1)
        direction = (apart * jax.lax.rsqrt(squares + 0.1)[:, None])[..., None]

        gain, pair_gain = jnp.split(
            nn.Dense(width + pair_width, kernel_init=_ZEROS, name="gains_out")(context), [width]
        )
        seen = normed(scalars) * (1 + gain)
        along = jnp.sum(jnp.tensordot(first - second, vectors, 1) * direction, axis=1)
        inner = dense(
            jnp.concatenate([pairs, bumps(squares, self.distances), along], -1), pair_width, self.dtype, "pair_mix"
        )
        inner = nn.silu((inner + (first + second) @ dense(seen, pair_width, self.dtype, "ends")) * (1 + pair_gain))
        pairs = pairs + dense(inner, pair_width, self.dtype, "pair_hidden") / 2

        inner = inner * weight[:, None]
        values = 1 + dense(seen, pair_width, self.dtype, "values")
        heard = (first.T @ (inner * (second @ values)) + second.T @ (inner * (first @ values))) / 4
        pulls = nn.Dense(channels, use_bias=False, name="pulls")(inner)
        vectors = vectors + jnp.tensordot((first - second).T, pulls[:, None] * direction, 1) / 2

        lengths = jnp.sqrt(jnp.sum(vectors**2, axis=1) + 0.01)
        hidden = dense(seen, self.hidden, self.dtype, "mlp")
        hidden = nn.silu(hidden + dense(jnp.concatenate([heard, lengths], -1), self.hidden, self.dtype, "heard"))
        scalars = scalars + dense(hidden, width, self.dtype, "mlp_back")
        vectors = vectors * jax.lax.rsqrt(1 + jnp.mean(lengths**2, axis=-1))[:, None, None]
        move = jnp.sum(vectors * nn.Dense(channels, kernel_init=_ZEROS, name="move_out")(hidden)[:, None], axis=-1)
        return _Features(points, scalars, vectors, pairs), move


class Pairwise(nn.Module):
    width: int
    hidden: int
    pair_width: int
    vectors: int
    distances: int
    depth: int
    dtype: str = "float32"
    remat: bool = False

    @nn.compact
    def __call__(
        self, points: Float[Array, "slots dim"], beliefs: Float[Array, "slots classes"], log_snr: Array, stride: Array
    ) -> tuple[Float[Array, "slots dim"], Float[Array, "slots classes"]]:
        """Better points, and a correction to the log of the beliefs. `stride` is how far the points may be off."""
        first, second = _ends(len(points))
        presence = 1 - beliefs[:, 0]
        weight = (first @ presence) * (second @ presence)
        context = nn.silu(nn.Dense(self.pair_width, name="noise_in")(noise_features(log_snr)))
        scalars = nn.Dense(self.width, name="slot_in")(3 * beliefs) + nn.Dense(self.width, name="noise")(context)
        squares = jnp.sum(((first - second) @ points) ** 2, axis=-1)
        pairs = nn.Dense(self.pair_width, name="distance_in")(3 * bumps(squares, 2 * self.distances))
        features = _Features(points, scalars, jnp.zeros((*points.shape, self.vectors)), pairs)
        block = nn.remat(_Block) if self.remat else _Block
        for index in range(self.depth):
            features, move = block(self.hidden, self.distances, self.dtype, name=f"block_{index}")(
                features, context, weight
            )
            features = features._replace(points=features.points + stride / 4 * move)
        return features.points, nn.Dense(beliefs.shape[-1], kernel_init=_ZEROS, name="class_out")(features.scalars)
