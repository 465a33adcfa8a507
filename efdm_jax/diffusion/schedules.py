"""Noise levels for training and for sampling."""

import math

import jax
import jax.numpy as jnp

from efdm_jax.shapes import Array, Float


def tapered_log_snr(fraction: Array, low: float, high: float, knee: float, taper: float) -> Array:
    """Map [0, 1] to [low, high], with density 1 below `knee` and `taper` above it.

    Below the knee only the size is being settled, which the reference process already does well.
    """
    below, above = knee - low, (high - knee) * taper
    return jnp.interp(fraction, jnp.array([0.0, below / (below + above), 1.0]), jnp.array([low, knee, high]))


def angular_grid(
    steps: int, size: Array, low: float, high: float, sharp: float | None = None
) -> Float[Array, " steps"]:
    """Log-SNRs that are about even in angle, with a share that is even in log-SNR for the set's centre and fine detail.

    The first is where the centre of `size` points begins to show. With more steps, both ends move out to the limits.
    Where the map is `sharp`, that share is most, and twelve steps end at that level.
    """
    first = jnp.maximum(-jnp.log((size + 1) * (steps / 4) ** 2), low)
    last = high - 2 * math.log(15 / steps) if sharp is None else sharp + 3 * math.log(steps / 12)
    levels = jnp.linspace(first, min(high, last), 64)
    fine = 0 if sharp is None else jax.nn.softplus(levels + 2) / 4
    spacing = levels / 20 + fine - jnp.arctan(jnp.exp(-levels / 2) / 0.7)
    return jnp.interp(jnp.linspace(spacing[0], spacing[-1], steps), spacing, levels)
