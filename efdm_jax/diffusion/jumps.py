"""The jump diffusion of TDDM (Campbell et al. 2023): while the points diffuse, they are deleted until one is left.

Time t runs from 0 (data) to 1 (noise). n is the size of a set at time t and m its clean size. Both lie in 1..N, so an
array over sizes holds size m at index m - 1.
"""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.stats import poisson
from jax.typing import ArrayLike

from efdm_jax.shapes import Array, Float

ONSET = 0.1  # the time after which deletion is fast
_SLOW_RATE = 0.1
_MOST_BIRTHS = 10.0  # in units of the fast rate
_BETA_START, _BETA_SLOPE = 0.1, 19.9
_NODES, _WEIGHTS = np.polynomial.laguerre.laggauss(16)


def beta(time: Array) -> Array:
    return _BETA_START + _BETA_SLOPE * time


def log_snr_at(time: ArrayLike) -> Array:
    """alpha^2 = exp(-integral of beta)."""
    return -jnp.log(jnp.expm1(_BETA_START * time + _BETA_SLOPE / 2 * time**2))


def time_at(log_snr: ArrayLike) -> Array:
    integral = jax.nn.softplus(-jnp.asarray(log_snr))
    return 2 * integral / (_BETA_START + jnp.sqrt(_BETA_START**2 + 2 * _BETA_SLOPE * integral))


def uniform_times(steps: int) -> np.ndarray:
    """1, 1 - delta, ..., delta. Each is one division of integers, so no rounding carries t = 0.1 past the onset."""
    return np.arange(steps, 0, -1) / steps


def time_along(fraction: Array, jump_share: float, bend: float, late: Array) -> Array:
    """From t = 1 at 0, through the fast deletions, densest at their onset. Past their share it is `late`."""
    return jnp.where(fraction < jump_share, ONSET + (1 - ONSET) * (1 - fraction / jump_share).clip(0) ** bend, late)


def fast_rate(size: ArrayLike, margin: float) -> Array:
    """h: the rate at which the mean number of deletions ends `margin` standard deviations above size - 1."""
    return jnp.asarray((margin / 2 + (size - 1 + margin**2 / 4) ** 0.5) ** 2 / (1 - ONSET))


def log_transition(size: ArrayLike, clean_size: ArrayLike, expected: ArrayLike) -> Array:
    """ln P(n | m) for n = max(m - Poisson(expected), 1)."""
    clean_size = jnp.asarray(clean_size)
    return jnp.where(size == 1, _log_tail(clean_size - 1, expected), poisson.logpmf(clean_size - size, expected))


def _log_tail(count: Array, mean: ArrayLike) -> Array:
    """ln P(Poisson(mean) >= count), by Gauss-Laguerre quadrature of the smaller side of the gamma integral.

    JAX's `gammainc` underflows where this is needed, and its loops take longer to compile than the network.
    """
    count, mean = jnp.broadcast_arrays(count, mean)
    step = jnp.where(mean < count, -1, 1) / (jnp.abs(count - mean) + 4 * jnp.sqrt(mean) + 1e-20)
    shift = jnp.tensordot(_NODES, step, 0)
    integral = jnp.tensordot(_WEIGHTS * np.exp(_NODES), jnp.exp(count * shift - mean * jnp.expm1(shift)), 1)
    side = poisson.logpmf(count, mean) + jnp.log(count * jnp.abs(step) * integral)
    return jnp.where(count <= 0, 0.0, jnp.where(mean < count, side, jnp.log1p(-jnp.exp(side))))


@dataclasses.dataclass(frozen=True)
class Deletion:
    """How fast points are deleted. The fast rate suits N in TDDM, and with `per_size` (TDDMv) each set's own size."""

    slots: int
    margin: float
    per_size: bool

    @property
    def sizes(self) -> Array:
        return jnp.arange(1, self.slots + 1)

    def _fast(self, clean_size: ArrayLike) -> Array:
        return fast_rate(clean_size if self.per_size else self.slots, self.margin)

    def rate(self, time: ArrayLike, clean_size: ArrayLike) -> Array:
        """lambda(t)."""
        return _SLOW_RATE + self._fast(clean_size) * jnp.greater(time, ONSET)

    def expected(self, time: ArrayLike, clean_size: ArrayLike) -> Array:
        """Lambda(t), the integral of lambda: the mean number of deletions, were there no last point."""
        return self._fast(clean_size) * jnp.maximum(time - ONSET, 0) + _SLOW_RATE * time

    def survivors(self, key: Array, time: ArrayLike, clean_size: Array) -> Array:
        """Draw n given m, by the inverse distribution function: `jax.random.poisson` is slow to compile."""
        at_least = jnp.cumsum(poisson.pmf(self.sizes - 1, self.expected(time, clean_size))) < jax.random.uniform(key)
        return jnp.maximum(clean_size - at_least.sum(), 1)

    def log_likelihood(self, size: ArrayLike, time: ArrayLike) -> Float[Array, " sizes"]:
        """ln P_t(n | m) for each m."""
        return log_transition(size, self.sizes, self.expected(time, self.sizes))

    def rate_back(self, size: ArrayLike, time: ArrayLike, clean_size: Array) -> Array:
        """The rate of births, were m known: lambda(t) P_t(n + 1 | m) / P_t(n | m)."""
        expected = self.expected(time, clean_size)
        from_one = jnp.exp(poisson.logpmf(clean_size - 2, expected) - _log_tail(clean_size - 1, expected))
        return self.rate(time, clean_size) * jnp.where(size == 1, from_one, (clean_size - size) / expected)

    def heads_loss(self, size_logits: Array, birth: Array, size: Array, time: Array, clean_size: Array) -> Array:
        """The cross-entropy of the clean size, and the loss of a `birth` as often as such sets give one.

        The cap tames times when deletion has hardly begun.
        """
        births = jnp.minimum(self.rate_back(size, time, clean_size) / self.rate(1.0, self.slots), _MOST_BIRTHS)
        return births * birth - jax.nn.log_softmax(size_logits)[clean_size - 1]

    def grown(self, key: Array, size: Array, time: Array, earlier: Array, clean_size: Array) -> Array:
        """The size at an `earlier` time. Given the clean size, its law after a step of any length is known."""
        return jax.random.choice(key, self.sizes, p=self.bridge(size, time, earlier, clean_size))

    def birth_rate(self, size_logits: Float[Array, " sizes"], size: ArrayLike, time: ArrayLike) -> Array:
        """R: the mean of `rate_back` over the clean sizes that are still possible."""
        return jax.nn.softmax(size_logits, where=self.sizes >= size) @ self.rate_back(size, time, self.sizes)

    def bridge(self, size: Array, time: Array, earlier: Array, clean_size: Array) -> Float[Array, " sizes"]:
        """The law of the size at an `earlier` time, given n at `time`, and m."""
        before = self.expected(earlier, clean_size)
        between = self.expected(time, clean_size) - before
        return jax.nn.softmax(
            log_transition(self.sizes, clean_size, before) + log_transition(size, self.sizes, between)
        )
