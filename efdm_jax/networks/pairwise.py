"""A network over the points of a set and their pairs, equivariant to rotations, reflections and permutations.

Points have scalar and vector features, and each unordered pair has scalar ones. Every block moves the points, so the
next one reads the distances of a cleaner set. Lengths are in units of the usual gap between neighbours.
"""

from typing import Any, NamedTuple

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np

from efdm_jax.networks.precision import dense, exact
from efdm_jax.shapes import Array, Float

_ZEROS = nn.initializers.zeros


def bumps(squares: Float[Array, "*shape"], count: int) -> Float[Array, "*shape count"]:
    """Features of squared distances. They are finest around 1, and flat far away."""
    return 1 / (1 + 2 * ((count / 0.75) / (1 + squares[..., None]) - jnp.arange(count)) ** 2) - 0.1


def noise_features(log_snr: Array) -> Float[Array, " 16"]:
    return jnp.tanh((log_snr - jnp.linspace(-5.0, 10.0, 16)) / 2)


def normed(features: Array) -> Array:
    return features * jax.lax.rsqrt(jnp.mean(features**2, axis=-1, keepdims=True) + 1e-3)


class Hints(NamedTuple):
    """What is known beside the noisy set."""

    context: Float[Array, " context"]
    pinned: Float[Array, " slots"]  # 1 for a point that is where it belongs
    last: "Features"  # of the pass before, at a higher noise level
    recalled: Float[Array, " slots"]  # 1 for a slot that was in that pass


class Features(NamedTuple):
    points: Float[Array, "slots dim"]
    scalars: Float[Array, "slots width"]
    vectors: Float[Array, "slots dim vectors"]
    pairs: Float[Array, "pairs pair_width"]


def _ends(slots: int) -> tuple[np.ndarray, np.ndarray]:
    """Two (pairs, slots) matrices that pick each pair's ends. Products with them are faster than gather and scatter."""
    first, second = np.triu_indices(slots, 1)
    return np.eye(slots, dtype=np.float32)[first], np.eye(slots, dtype=np.float32)[second]


@exact()
def _apart(points: Float[Array, "slots dim"]) -> Float[Array, "pairs dim"]:
    first, second = _ends(len(points))
    return (first - second) @ points


class _Block(nn.Module):
    hidden: int
    distances: int
    dtype: str

    @nn.compact
    def __call__(self, features: Features, context: Array, weight: Array) -> tuple[Features, Array]:
        """The new features, and a move for each point."""
        points, scalars, vectors, pairs = features
        width, channels, pair_width = scalars.shape[-1], vectors.shape[-1], pairs.shape[-1]
        first, second = _ends(len(points))
        apart = _apart(points)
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
        return Features(points, scalars, vectors, pairs), move


class Pooled(nn.Module):
    """Sums over the set, of scalars and of vectors such as a dipole moment."""

    @nn.compact
    def __call__(
        self, features: Features, presence: Array
    ) -> tuple[Float[Array, " sums"], Float[Array, "dim vectors"]]:
        points, scalars, vectors, _ = features
        shares, size = presence / (presence.sum() + 1e-3), vectors.shape[-1]
        charges, gains, *plain = jnp.split(nn.Dense(4 * size, name="parts")(normed(scalars)), 4, axis=-1)
        parts = (points - shares @ points)[..., None] * charges[:, None] + vectors * gains[:, None]
        moments = jnp.tensordot(presence, parts, 1) / 4
        lengths = jnp.sqrt(jnp.sum(moments**2, axis=0) + 0.01)
        return jnp.concatenate([lengths, presence @ jnp.hstack(plain) / 8]), moments


class Readout(nn.Module):
    """Numbers for the whole set, from the features with which `Pairwise` ends."""

    count: int

    @nn.compact
    def __call__(self, features: Features, presence: Array) -> Float[Array, " count"]:
        hidden = nn.silu(nn.Dense(64, name="sums_in")(Pooled()(features, presence)[0]))
        return nn.Dense(self.count, kernel_init=_ZEROS, name="set_out")(hidden)


class Pairwise(nn.Module):
    width: int
    hidden: int
    pair_width: int
    vectors: int
    distances: int
    depth: int
    dtype: str = "float32"
    remat: bool = False

    @nn.nowrap
    def blank(self, slots: int, dim: int) -> Features:
        shapes = (
            (slots, dim),
            (slots, self.width),
            (slots, dim, self.vectors),
            (slots * (slots - 1) // 2, self.pair_width),
        )
        return Features(*map(jnp.zeros, shapes))

    @nn.compact
    def __call__(
        self,
        points: Float[Array, "slots dim"],
        beliefs: Float[Array, "slots classes"],
        log_snr: Array,
        stride: Array,
        hints: Hints | None = None,
    ) -> tuple[Any, Float[Array, "slots classes"]]:
        """Better points, and a correction to the log of the beliefs. `stride` is how far the points may be off.

        With `hints`, the points come as part of the last `Features`.
        """
        first, second = _ends(len(points))
        presence = 1 - beliefs[:, 0]
        weight = (first @ presence) * (second @ presence)
        context = nn.Dense(self.pair_width, name="noise_in")(noise_features(log_snr))
        if hints:
            context += nn.Dense(self.pair_width, kernel_init=_ZEROS, name="context_in")(hints.context)
        context = nn.silu(context)
        scalars = nn.Dense(self.width, name="slot_in")(3 * beliefs) + nn.Dense(self.width, name="noise")(context)
        squares = jnp.sum(_apart(points) ** 2, axis=-1)
        pairs = nn.Dense(self.pair_width, name="distance_in")(3 * bumps(squares, 2 * self.distances))
        features = Features(points, scalars, jnp.zeros((*points.shape, self.vectors)), pairs)
        if hints:
            features, stride = self._hinted(features, hints, stride), stride * (1 - hints.pinned[:, None])
        block = nn.remat(_Block) if self.remat else _Block
        for index in range(self.depth):
            if hints and index == self.depth // 2:
                features = self._with_sums(features, presence)
            features, move = block(self.hidden, self.distances, self.dtype, name=f"block_{index}")(
                features, context, weight
            )
            features = features._replace(points=features.points + stride / 4 * move)
        correction = nn.Dense(beliefs.shape[-1], kernel_init=_ZEROS, name="class_out")(features.scalars)
        return features if hints else features.points, correction

    def _hinted(self, features: Features, hints: Hints, stride: Array) -> Features:
        (points, scalars, _, pairs), (first, second) = features, _ends(len(features.points))
        last, recalled, pinned = hints.last, hints.recalled[:, None], hints.pinned[:, None]
        squares = jnp.sum(_apart(last.points) ** 2, axis=-1)
        of_pairs = jnp.hstack([normed(last.pairs), bumps(squares, self.distances)])
        of_pairs = jnp.hstack(
            [of_pairs * (first @ recalled) * (second @ recalled), (first @ pinned) * (second @ pinned)]
        )
        of_slots = jnp.hstack([normed(last.scalars) * recalled, recalled, 3 * pinned])
        shift = (last.points - points) / stride
        shift = (shift - recalled.T @ shift / (recalled.sum() + 1e-3)) * recalled
        towards = self.param("towards", _ZEROS, (self.vectors,))
        return Features(
            points,
            scalars + _added(self.width, "last_slots")(of_slots) + _added(self.width, "asked_in")(hints.context),
            shift[..., None] * jax.lax.rsqrt(1 + jnp.mean(shift**2)) * towards,
            pairs + _added(self.pair_width, "last_pairs")(of_pairs),
        )

    def _with_sums(self, features: Features, presence: Array) -> Features:
        (sums, moments), (points, scalars, vectors, pairs) = Pooled()(features, presence), features
        along = (points - presence @ points / (presence.sum() + 1e-3)) @ moments / 2, (vectors * moments).sum(axis=1)
        scalars += _added(self.width, "sums_in")(sums) + _added(self.width, "along_in")(jnp.hstack(along))
        return Features(points, scalars, vectors + moments * self.param("spread", _ZEROS, (self.vectors,)), pairs)


def _added(width: int, name: str) -> nn.Dense:
    return nn.Dense(width, use_bias=False, kernel_init=_ZEROS, name=name)
