"""Sets as points and a mask: the error of the points, and what the jump processes do with them."""

import jax
import jax.numpy as jnp

from efdm_jax.diffusion.jumps import Deletion, time_at
from efdm_jax.field.process import diffuse, scales
from efdm_jax.methods.protocol import DataSummary, Frames, Sample
from efdm_jax.sets import PointSets
from efdm_jax.shapes import Array, Float


def without_padding(clean: PointSets) -> Float[Array, "slots dim"]:
    return jnp.where(clean.mask[:, None], clean.points, 0.0)


def velocity_error(
    estimate: Array, clean: Array, mask: Array, size: Array, log_snr: Array, hidden_signal: float
) -> Array:
    """The squared error of v = (alpha x_t - x_0) / sigma, summed over the points.

    While the noise hides even the set's centre, errors are large but move no sample, and would drown the rest.
    """
    error = jnp.where(mask[:, None], estimate - clean, 0.0) / scales(log_snr)[1]
    signal = jnp.exp(log_snr) * (size + 1)
    return signal / (signal + hidden_signal) * jnp.sum(error**2) / clean.shape[-1]


def _diffused(key: Array, points: Array, log_snrs: Array) -> Array:
    return jax.vmap(lambda log_snr: diffuse(key, points, log_snr).state)(log_snrs)


def shuffled(key: Array, clean: PointSets) -> Float[Array, "slots dim"]:
    """The points in random order and then zeros, so that any first n of them are a uniform subset."""
    return without_padding(clean)[jnp.argsort(jnp.where(clean.mask, jax.random.uniform(key, clean.mask.shape), 2))]


def size_at_noise(key: Array, summary: DataSummary, deletion: Deletion) -> Array:
    """Draw the size at t = 1 of a training set that is not empty."""
    size_key, deletion_key = jax.random.split(key)
    return deletion.survivors(deletion_key, 1.0, jax.random.choice(size_key, deletion.sizes, p=summary.size_law[1:]))


def grown_sample(
    key: Array, summary: DataSummary, end: tuple[Array, Array], frames: tuple[Array, ...] | None
) -> Sample:
    """From the last (points, size) of a jump process and, for a path, the (log-SNRs, points, sizes) before it.

    A jump process cannot reach the empty set, so a sample is emptied as often as training sets are empty.
    """
    (points, size), slots = end, jnp.arange(summary.slots)
    filled = ~jax.random.bernoulli(key, summary.size_law[0])
    path = None
    if frames is not None:
        log_snrs, states, sizes = frames
        existence = filled & (slots < jnp.append(sizes, size)[:, None])
        path = Frames(jnp.append(log_snrs, jnp.inf), jnp.concatenate([states, points[None]]), existence.astype(float))
    return Sample(PointSets(points, filled & (slots < size)), path)


def jump_forward(key: Array, clean: PointSets, log_snrs: Array, deletion: Deletion) -> Frames:
    """All frames share the noise and the times of the deletions."""
    order_key, noise_key, wait_key = jax.random.split(key, 3)
    size = clean.mask.sum()
    arrivals = jnp.cumsum(jax.random.exponential(wait_key, clean.mask.shape))
    deleted = jnp.searchsorted(arrivals, deletion.expected(time_at(log_snrs), jnp.maximum(size, 1)))
    existence = jnp.arange(len(clean.mask)) < jnp.maximum(size - deleted, jnp.minimum(size, 1))[:, None]
    return Frames(log_snrs, _diffused(noise_key, shuffled(order_key, clean), log_snrs), existence.astype(float))
