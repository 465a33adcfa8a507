"""A simple point process whose denoiser is known exactly, for the network to correct.

In the reference process a set draws a fill rate from a discrete law, each slot is present with that probability, and
the points are independent draws from a Gaussian mixture. It knows the sizes and the pooled density, and nothing of
how they depend on each other or how points interact.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from scipy.special import gammaln, softmax


class Reference(NamedTuple):
    fill_rates: Float[Array, " rates"]
    fill_weights: Float[Array, " rates"]
    size_factors: Float[Array, " sizes"]  # reweigh sizes 0..N where binomials are too broad; else empty
    weights: Float[Array, " components"]
    means: Float[Array, "components dim"]
    variances: Float[Array, "components dim"]

    @property
    def mean_fill(self) -> Array:
        return jnp.dot(self.fill_rates, self.fill_weights)


def _log_binomials(reference: Reference, slots: int) -> np.ndarray:
    sizes, rates = np.arange(slots + 1)[:, None], np.asarray(reference.fill_rates, float).clip(max=1 - 1e-9)
    ways = gammaln(slots + 1) - gammaln(sizes + 1) - gammaln(slots - sizes + 1)
    return ways + sizes * np.log(rates) + (slots - sizes) * np.log1p(-rates)


def rates_given_size(reference: Reference, slots: int) -> np.ndarray:
    """(sizes 0..N, rates): the posterior of the fill rate."""
    return softmax(_log_binomials(reference, slots) + np.log(np.asarray(reference.fill_weights, float)), axis=1)


def tilted_weights(reference: Reference, tilts: np.ndarray, features: Any) -> Any:
    """The weights of the fill rates, given the features of covariates. Host arrays stay on the host."""
    xp = jnp if isinstance(features, jax.Array) else np
    logits = xp.log(reference.fill_weights) + tilts[0] + (features[..., None] * tilts[1:]).sum(axis=-2)
    odds = xp.exp(logits - logits.max(axis=-1, keepdims=True)) + 1e-15
    return odds / odds.sum(axis=-1, keepdims=True)


def size_law(reference: Reference, slots: int) -> Any:
    """The chance of each size 0..N. None is zero. The weights of the rates may be traced."""
    law = (np.exp(_log_binomials(reference, slots)) * reference.fill_weights).sum(axis=-1).clip(1e-12)
    law = law * np.asarray(reference.size_factors) if len(reference.size_factors) else law
    return law / law.sum()


def presence_log_odds(reference: Reference, evidence: Float[Array, " slots"]) -> Float[Array, " slots"]:
    """The log-odds that each slot is present, given the evidence of all the other slots.

    Adding the slot's own evidence gives its posterior log-odds.
    """
    rate, own, against = reference.fill_rates, jax.nn.sigmoid(evidence), jax.nn.sigmoid(-evidence)

    def likelihood(rate: Array) -> Float[Array, "rates slots"]:
        return rate[:, None] * own + (1 - rate[:, None]) * against

    posterior = jax.nn.softmax(jnp.log(reference.fill_weights) + jnp.log(likelihood(rate)).sum(axis=-1))
    if len(reference.size_factors):
        rate, posterior = _reweigh_sizes(reference, posterior, rate[:, None] * own / likelihood(rate))
    present, absent = jnp.stack([posterior * rate, posterior * (1 - rate)]) @ (1 / likelihood(rate))
    return jnp.log(present) - jnp.log(absent)


def _reweigh_sizes(
    reference: Reference, posterior: Float[Array, " rates"], presence: Float[Array, "rates slots"]
) -> tuple[Array, Array]:
    """Rates and their posterior once each size is weighted by its factor. This step is approximate.

    Given a rate the size is taken to be normal, and the rate is then tilted so as to give the reweighted mean.
    """
    sizes = jnp.arange(len(reference.size_factors), dtype=float)
    mean, variance = presence.sum(axis=-1), (presence * (1 - presence)).sum(axis=-1) + 0.05
    law = jax.nn.softmax(-((sizes - mean[:, None]) ** 2) / (2 * variance[:, None]))
    mass = law @ reference.size_factors
    shift = law @ (reference.size_factors * sizes) / mass - law @ sizes
    odds = reference.fill_rates * jnp.exp(jnp.clip(shift / variance, -4, 4))
    rate = jnp.minimum(odds / (odds + 1 - reference.fill_rates), 1 - 1e-7)
    return rate, posterior * mass / (posterior @ mass)


def responsibilities(
    reference: Reference, x: Float[Array, "dim slots"], alpha: Array, sigma: Array
) -> tuple[Float[Array, "components slots"], Float[Array, " slots"]]:
    """For each noisy point, the posterior over the components, and the log-density less its constant."""
    variance = alpha**2 * reference.variances + sigma**2
    logits = (jnp.log(reference.weights) - 0.5 * jnp.log(variance).sum(axis=-1))[:, None]
    # Axis by axis: expanding the square into a matrix product would cancel badly in float32 at low noise.
    for axis, values in enumerate(x):
        logits = logits - (values - alpha * reference.means[:, axis, None]) ** 2 * (0.5 / variance[:, axis, None])
    top = logits.max(axis=0)
    odds = jnp.exp(logits - top)
    total = odds.sum(axis=0)
    return odds * (1 / total), top + jnp.log(total)


def component_lines(reference: Reference, alpha: Array, sigma: Array) -> Float[Array, "2*dim+1 components"]:
    """Columns (a_k, b_k, 1), where E[x_0 | x_t, component k] = a_k + b_k * x_t."""
    variance = alpha**2 * reference.variances + sigma**2
    offset, gain = reference.means * sigma**2 / variance, alpha * reference.variances / variance
    return jnp.concatenate([offset, gain, jnp.ones_like(gain[:, :1])], axis=-1).T
