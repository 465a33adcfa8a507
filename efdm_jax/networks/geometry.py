"""The geometry that the point transformer is given, or computes exactly. Slots run along the last axis.

Distances that matter at the scale of the noise are formed here in float32. A network would learn them slowly.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from efdm_jax.networks.patches import nearest
from efdm_jax.networks.precision import exact
from efdm_jax.networks.protocol import NetworkInput
from efdm_jax.shapes import Array, Bool, Float, Int

_IN_TRIANGLES = 4  # of a slot's neighbours
_RADIAL_RATES = np.array([6.0, 12.0, 24.0, 48.0], np.float32)
_MOST_MIXED_AXES = 3
_HIDDEN = -1e12  # a logit


def soft(x: Array, limit: float = 3.0) -> Array:
    return x * jax.lax.rsqrt(1 + (x / limit) ** 2)


def sine(x: Array) -> Array:
    """To about a thousandth, from two parabolas. XLA's own is not vectorised on a CPU."""
    turn = x / (2 * np.pi) - jnp.round(x / (2 * np.pi))
    rough = 8 * turn - 16 * turn * jnp.abs(turn)
    return rough + 0.225 * (rough * jnp.abs(rough) - rough)


def blurred_waves(x: Array, rates: np.ndarray, blur: Array) -> Array:
    """Sines and then cosines along a new first axis, each faded as far as the noise hides it."""
    phases, rates = (
        one.reshape(-1, *[1] * x.ndim) for one in (np.repeat([0, np.pi / 2], len(rates)), np.tile(rates, 2))
    )
    return sine(rates * x + phases.astype(np.float32)) * jnp.exp(-0.5 * (rates * blur) ** 2)


class Surroundings(NamedTuple):
    who: Int[Array, "neighbours slots"]
    found: Bool[Array, "neighbours slots"]
    edges: Float[Array, "features neighbours slots"]
    features: Float[Array, "features slots"]
    vectors: Float[Array, "vectors dim slots"]  # along which a slot may move; first, the way to each neighbour


def surroundings(inputs: NetworkInput, count: int) -> Surroundings:
    x, blur, slots = inputs.x, inputs.blur, len(inputs.weight)
    index = nearest(x, inputs.weight > 0.5, count)
    found = index >= 0
    offsets = jnp.where(found[:, None], jnp.stack([axis[index] for axis in x], axis=1) - x, 0)
    distance = jnp.sqrt((offsets**2).sum(axis=1) + blur**2 + 16.0 * ~found)
    directions, log_distance = offsets / distance[:, None], 2 * jnp.log(distance) + 2

    # For each two neighbours: the way onto their line and to their midpoint, if those are within reach of the noise.
    one, other = np.triu_indices(min(count, _IN_TRIANGLES), 1)
    start, span = offsets[one], offsets[other] - offsets[one]
    along = (start * span).sum(axis=1, keepdims=True) / ((span**2).sum(axis=1, keepdims=True) + blur**2)
    targets = jnp.concatenate([start - along * span, start + span / 2]) / blur
    close = jnp.tile(found[other], (2, 1)) / (1 + (targets**2).sum(axis=1) / 8)

    clarity = inputs.gain**4  # at high noise, who is whose neighbour is an accident
    gaps = soft(jnp.diff(distance, axis=0) / (2 * blur), 1.5)
    cosines = (directions[one] * directions[other]).sum(axis=1)
    features = clarity * jnp.concatenate([directions.reshape(-1, slots), log_distance, gaps, cosines, 2 * close])
    ranks = np.broadcast_to(np.linspace(-1, 1, count, dtype=np.float32)[:, None], found.shape)
    radial = jnp.stack([log_distance, soft((distance - distance[0]) / (2 * blur), 1.5), ranks])
    edges = jnp.concatenate([directions.swapaxes(0, 1), radial, blurred_waves(distance, _RADIAL_RATES, blur)])
    vectors = jnp.concatenate([directions, 0.5 * clarity * close[:, None] * targets])
    return Surroundings(index, found, edges, features, vectors)


@exact()
def spatial_attention(
    query: Float[Array, "heads features slots"],
    key: Float[Array, "heads features slots"],
    value: Float[Array, "heads features slots"],
    at: Float[Array, "heads dim slots"],
    origin: Float[Array, "heads dim slots"],
    gaze: Float[Array, "heads dim+2 slots"],
    weight: Float[Array, " slots"],
) -> Float[Array, "heads results slots"]:
    """Attention that falls off with the distance from a place near `origin`, in units of each head's reach.

    `gaze` shifts that place, narrows the reach, and favours finding no one. The results are the mean offset from
    `origin` to the slots attended to, the mean value, the offsets' second moments, and a log-count. Squared distances
    and moments are expanded into matrix products, so that nothing of shape (slots, slots, dim) is made.
    """
    dim, (shift, narrow, idle) = at.shape[1], jnp.split(gaze, [at.shape[1], at.shape[1] + 1], axis=1)
    look, sharpness = origin + shift, jnp.exp(soft(narrow, 2.0))
    queries = jnp.concatenate([0.5 * query * query.shape[1] ** -0.5, sharpness * look, sharpness], axis=1)
    keys = jnp.concatenate([key, at, -0.5 * (at**2).sum(axis=1, keepdims=True)], axis=1)
    prior = jnp.where(
        (weight[:, None] > 0) & ~np.eye(len(weight), dtype=bool), jnp.log(weight + 1e-30)[:, None], _HIDDEN
    )
    logits = jnp.einsum("hfk,hfq->hkq", keys, queries) + prior
    nobody = 0.5 * sharpness * (look**2).sum(axis=1, keepdims=True) + idle - 2
    top = jax.lax.stop_gradient(jnp.maximum(logits.max(axis=1, keepdims=True), nobody))

    pairs = [(a, b) for a in range(dim) for b in range(a, dim) if a == b or dim <= _MOST_MIXED_AXES]
    axes = jnp.split(at, dim, axis=1)
    moments = [jnp.ones_like(idle), at, *(axes[a] * axes[b] for a, b in pairs)]
    sums = jnp.concatenate([*moments, value], axis=1) @ jnp.exp(logits - top)
    mass, first, second, heard = jnp.split(sums, np.cumsum([1, dim, len(pairs)]), axis=1)
    scale = 1 / (mass + jnp.exp(nobody - top))
    firsts, origins = jnp.split(first, dim, axis=1), jnp.split(origin, dim, axis=1)
    spread = [
        soft(scale * (raw - firsts[a] * origins[b] - firsts[b] * origins[a] + mass * origins[a] * origins[b]))
        for raw, (a, b) in zip(jnp.split(second, len(pairs), axis=1), pairs, strict=True)
    ]
    count = soft(top - nobody - jnp.log(scale), 4.0) / 2
    return jnp.concatenate([scale * (first - mass * origin), scale * heard, *spread, count], axis=1)
