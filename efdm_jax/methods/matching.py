"""A training target with less noise and the same mean, since a set does not tell which point a noisy slot came from.

Given the clean set and the noisy slots, the true matching is one draw from the posterior over matchings. Swaps by
Metropolis's rule keep that law, so the mean point that they bring to a slot is unbiased, however few they are.
"""

import jax
import jax.numpy as jnp
import numpy as np

from efdm_jax.field.process import scales
from efdm_jax.networks.patches import curve_order
from efdm_jax.shapes import Array, Bool, Float

_CURVES = (0.0, 1 / 6, 1 / 3)  # their shifts. No seam is in all of them.
_FURTHEST = 128  # along a curve
_GOLDEN = 0.381966


def matched_points(
    key: Array,
    clean: Float[Array, "slots dim"],
    state: Float[Array, "slots dim"],
    free: Bool[Array, " slots"],
    log_snr: Array,
    rounds: int,
    axes: int | None = None,
) -> Float[Array, "slots dim"]:
    """In each round `free` slots pair off with others nearby on the first `axes`, and may swap their clean points."""
    (alpha, sigma), x, slots = scales(log_snr), state.T, np.arange(len(free))
    orders = jnp.stack([curve_order(x[:axes], free, shift) for shift in _CURVES])
    # The strides are even in the logarithm, in a well-mixed order. An exclusive or makes the pairs mutual.
    strides = free.sum().clip(2, _FURTHEST) ** (np.arange(rounds, dtype=np.float32) * _GOLDEN % 1)
    curves = np.arange(rounds) % len(_CURVES)
    places = jnp.argsort(orders)[curves] ^ strides.astype(jnp.int32)[:, None]
    partners = jnp.where(free & (places < free.sum()), orders[curves[:, None], places], slots)
    bars = jnp.log(jax.random.uniform(key, (len(free), rounds))).T  # the same in any number of slots

    def swap(carry: tuple[Array, Array], inputs: tuple[Array, Array]) -> tuple[tuple[Array, Array], None]:
        (held, total), (partner, bar) = carry, inputs
        offered = held[:, partner]
        gain = alpha / sigma**2 * ((x - x[:, partner]) * (offered - held)).sum(axis=0)
        held = jnp.where(gain > bar[jnp.minimum(slots, partner)], offered, held)
        return (held, total + held), None

    (_, total), _ = jax.lax.scan(swap, (clean.T, jnp.zeros_like(x)), (partners, bars))
    return total.T / rounds
