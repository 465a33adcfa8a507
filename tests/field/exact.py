"""A process with a closed form: a set is one of two kinds, each with its own fill rate and Gaussian."""

import jax
import jax.numpy as jnp
import numpy as np
from scipy import stats

from efdm_jax import field

SLOTS = 24
SHARES, FILLS, MEANS, DEVIATION = np.array([0.6, 0.4]), np.array([0.25, 0.5]), np.array([-0.2, 0.2]), 0.7


def denoise(x, evidence, log_snr):
    (alpha, sigma), x, logpdf = field.scales(log_snr), x[:, 0], jax.scipy.stats.norm.logpdf
    variance, means = (alpha * DEVIATION) ** 2 + sigma**2, MEANS[:, None]
    fit = logpdf(x, alpha * means, variance**0.5) - logpdf(x)
    fit = jnp.where(evidence == field.KNOWN, logpdf(x / alpha, means, DEVIATION), fit)
    present, absent = np.log(FILLS)[:, None] + evidence + fit, np.log1p(-FILLS)[:, None]
    either = jnp.logaddexp(present, absent)
    kind = jax.nn.log_softmax(np.log(SHARES) + either.sum(axis=1))[:, None]
    places = means + alpha * DEVIATION**2 / variance * (x - alpha * means)
    log_odds = jax.nn.logsumexp(kind + present - either, axis=0) - jax.nn.logsumexp(kind + absent - either, axis=0)
    return jnp.sum(jax.nn.softmax(kind + present - either, axis=0) * places, axis=0)[:, None], log_odds


GRID = np.linspace(-6, 6, 4001)
SIZES = np.arange(SLOTS + 1)


def expected(gain=lambda x: 0 * x, of_size=0 * SIZES, known=()):
    """The mean and the deviation of the number of new points, and the mean of their sum, under a tilted law."""
    known, sizes = np.ravel(known), SIZES[: SLOTS + 1 - len(known)]
    densities = stats.norm.pdf(GRID, MEANS[:, None], DEVIATION) * np.exp(gain(GRID)) * (GRID[1] - GRID[0])
    mass = densities.sum(axis=1)
    kinds = SHARES * np.prod(FILLS[:, None] * stats.norm.pdf(known, MEANS[:, None], DEVIATION), axis=1)
    law = kinds[:, None] * stats.binom.pmf(sizes, sizes[-1], FILLS[:, None]) * mass[:, None] ** sizes
    law *= np.exp(of_size[len(known) :])
    law /= law.sum()
    size = law.sum(axis=0) @ sizes
    return size, np.sqrt(law.sum(axis=0) @ (sizes - size) ** 2), (densities @ GRID / mass) @ law @ sizes


def log_janossy(points):
    size, places = len(points), stats.norm.pdf(np.ravel(points), MEANS[:, None], DEVIATION).prod(axis=1)
    return np.log(np.sum(SHARES * stats.binom.pmf(size, SLOTS, FILLS) * places)) + np.log(np.arange(1, size + 1)).sum()
