"""The forward process. A set sits in N slots y_i = (x_i, u_i), where u_i is +L if slot i holds a point and -L if not.

One Gaussian diffusion noises both. Levels of noise are given as log-SNR = ln(alpha^2 / sigma^2), and alpha^2 is the
paper's alpha-bar_t.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp

from efdm_jax.shapes import Array, Bool, Float

Points = Float[Array, "slots dim"]
Mask = Bool[Array, " slots"]
State = Float[Array, "slots dim+1"]
Padding = Callable[[Array, Points, Mask], Points]  # coordinates for the slots that hold no point

SURE = 15.0  # the evidence of a slot whose presence is known, and the bound on all other evidence
KNOWN = 2 * SURE  # that of a slot whose point is known too. Its x is then alpha times the point, with no noise.


class Noised(NamedTuple):
    state: Float[Array, "slots channels"]
    noise: Float[Array, "slots channels"]


def scales(log_snr: Array) -> tuple[Array, Array]:
    """The signal and noise scales (alpha, sigma), with alpha^2 + sigma^2 = 1."""
    return jnp.sqrt(jax.nn.sigmoid(log_snr)), jnp.sqrt(jax.nn.sigmoid(-log_snr))


def diffuse(key: Array, clean: Float[Array, "slots channels"], log_snr: Array) -> Noised:
    """Draw y_t ~ N(alpha * y_0, sigma^2 I)."""
    alpha, sigma = scales(log_snr)
    noise = jax.random.normal(key, clean.shape)
    return Noised(alpha * clean + sigma * noise, noise)


def clean_logit(epsilon: float) -> float:
    """L = logit(1 - epsilon): the paper clips the degree of presence to [epsilon, 1 - epsilon]."""
    return math.log1p(-epsilon) - math.log(epsilon)


def to_slots(points: Points, mask: Mask, padding: Points, logit: Array | float) -> State:
    """The clean state y_0 of one set."""
    present = mask[:, None]
    return jnp.concatenate([jnp.where(present, points, padding), jnp.where(present, logit, -logit)], axis=-1)


def noise_padding(key: Array, points: Points, mask: Mask) -> Points:
    """Standard normal, so that absent slots say nothing about the points."""
    return jax.random.normal(key, points.shape)


def copied_padding(key: Array, points: Points, mask: Mask) -> Points:
    """The paper's: the set's own points, drawn with replacement. An empty set has zeros."""
    rank = jax.random.randint(key, mask.shape, 0, jnp.maximum(mask.sum(), 1))
    return jnp.where(mask.any(), points[jnp.flatnonzero(mask, size=len(mask))[rank]], 0.0)


def presence_evidence(u: Array, alpha: Array, sigma: Array, logit: Array | float) -> Array:
    """The log-likelihood ratio ln p(u_t | present) - ln p(u_t | absent) = 2 alpha L u_t / sigma^2.

    It is all that u_t says, so a network that reads it serves every L.
    """
    return 2 * alpha * logit * u / sigma**2


def linear_beta_log_snr(steps: int, beta_first: float, beta_last: float) -> Float[Array, " steps"]:
    """Log-SNR at t = 1..T of the DDPM chain whose beta_t rises linearly."""
    log_alpha_bar = jnp.cumsum(jnp.log1p(-jnp.linspace(beta_first, beta_last, steps)))
    return log_alpha_bar - jnp.log(-jnp.expm1(log_alpha_bar))


def chain_log_snr(fraction: Array, steps: int, beta_first: float, beta_last: float) -> Array:
    """Map [0, 1] to the levels of that chain, from t = T down to t = 1, with an equal share for each."""
    index = jnp.minimum(fraction * steps, steps - 1).astype(jnp.int32)
    return linear_beta_log_snr(steps, beta_first, beta_last)[steps - 1 - index]


def logistic_log_snr(fraction: Array, low: Array | float, high: float, centre: float, width: float) -> Array:
    """Map [0, 1] to [low, high] by the quantiles of a logistic law, cut off at both ends."""
    first, last = (jax.nn.sigmoid((end - centre) / width) for end in (low, high))
    return jnp.clip(centre + width * jax.scipy.special.logit(first + fraction * (last - first)), low, high)
