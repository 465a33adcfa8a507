"""A simple point process whose denoiser is known exactly, for the network to correct.

In the reference process a set draws a fill rate from a discrete law, each slot is present with that probability, and
the points are independent draws from a Gaussian mixture. It knows the sizes and the pooled density, and nothing of
how they depend on each other or how points interact.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float


class Reference(NamedTuple):
    fill_rates: Float[Array, " rates"]
    fill_weights: Float[Array, " rates"]
    weights: Float[Array, " components"]
    means: Float[Array, "components dim"]
    variances: Float[Array, "components dim"]


def presence_log_odds(reference: Reference, evidence: Float[Array, " slots"]) -> Float[Array, " slots"]:
    """The log-odds that each slot is present, given the evidence of all the other slots.

    Adding the slot's own evidence gives its posterior log-odds.
    """
    rate = reference.fill_rates
    likelihood = rate[:, None] * jax.nn.sigmoid(evidence) + (1 - rate[:, None]) * jax.nn.sigmoid(-evidence)
    posterior = jax.nn.softmax(jnp.log(reference.fill_weights) + jnp.log(likelihood).sum(axis=-1))
    present, absent = jnp.stack([posterior * rate, posterior * (1 - rate)]) @ (1 / likelihood)
    return jnp.log(present) - jnp.log(absent)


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
