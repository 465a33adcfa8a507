"""A simple point process whose denoiser is known exactly, for the network to correct.

In the reference process a set draws a fill rate from a discrete law, each slot is present with that probability, and
the points are independent draws from a Gaussian mixture. It knows the sizes and the pooled density, and nothing of
how they depend on each other or how points interact.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy.special import gammaln, softmax

from efdm_jax.shapes import Array, Float

NEAREST_COMPONENTS = 3  # for each slot, those that are looked at in detail
FEW_COMPONENTS = 16  # those of a smooth map
_SHARPEST = 10.5  # twelve steps that go further overshoot
_SITE_BLUR = 3.0  # in deviations of a site
_NONE = np.empty(0, np.float32)


class Reference(NamedTuple):
    fill_rates: Float[Array, " rates"]
    fill_weights: Float[Array, " rates"]
    size_factors: Float[Array, " sizes"]  # reweigh sizes 0..N where binomials are too broad; else empty
    weights: Float[Array, " components"]
    means: Float[Array, "components dim"]
    variances: Float[Array, "components dim"]
    parts: Any = _NONE  # (components, parts, 1 + 2 dim): the weights, means and variances of a finer mixture
    class_weights: Any = _NONE  # (classes, components): a set may take one of these in the place of `weights`
    class_sizes: Any = _NONE  # (classes, 3): the share of the sets, and the mean and deviation of their ln(1 + size)
    invariants: Any = _NONE  # see networks/invariants.py

    @property
    def mean_fill(self) -> Array:
        return jnp.dot(self.fill_rates, self.fill_weights)


def sharp_level(reference: Reference, follows_events: bool = False) -> float | None:
    """The log-SNR by which points have found their sites, or their places on a detailed map. A smooth map has none."""
    means, variances = np.asarray(reference.means), np.asarray(reference.variances)
    if len(means) > 1 and not np.ptp(variances):
        gaps = np.sort(np.linalg.norm(means - means[:, None], axis=-1))[:, 1]
        return min(-2 * float(np.log(np.median(gaps) / 5 + 1e-9)), _SHARPEST)
    return _SHARPEST if len(means) > FEW_COMPONENTS or follows_events else None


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
    exact = {"precision": "highest"} if xp is jnp else {}
    logits = xp.log(reference.fill_weights) + tilts[0] + xp.matmul(features[..., : len(tilts) - 1], tilts[1:], **exact)
    odds = xp.exp(logits - logits.max(axis=-1, keepdims=True)) + 1e-15
    return odds / odds.sum(axis=-1, keepdims=True)


def size_law(reference: Reference, slots: int) -> Any:
    """The chance of each size 0..N. None is zero. The weights of the rates may be traced."""
    law = (np.exp(_log_binomials(reference, slots)) * reference.fill_weights).sum(axis=-1).clip(1e-12)
    law = law * np.asarray(reference.size_factors) if len(reference.size_factors) else law
    return law / law.sum()


def presence_log_odds(
    reference: Reference, evidence: Float[Array, " slots"], absent: int = 0
) -> Float[Array, " slots"]:
    """The log-odds that each slot is present, given the evidence of all the others, and so many more that are `absent`.

    Adding the slot's own evidence gives its posterior log-odds.
    """
    rate, own, against = jnp.asarray(reference.fill_rates), jax.nn.sigmoid(evidence), jax.nn.sigmoid(-evidence)
    prior = jnp.log(reference.fill_weights) + absent * jnp.log1p(-rate.clip(max=1 - 1e-7))

    def likelihood(rate: Array) -> Float[Array, "rates slots"]:
        return rate[:, None] * own + (1 - rate[:, None]) * against

    posterior = jax.nn.softmax(prior + jnp.log(likelihood(rate)).sum(axis=-1))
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
    factors = reference.size_factors[: presence.shape[1] + 1]
    sizes = jnp.arange(len(factors), dtype=float)
    mean, variance = presence.sum(axis=-1), (presence * (1 - presence)).sum(axis=-1) + 0.05
    law = jax.nn.softmax(-((sizes - mean[:, None]) ** 2) / (2 * variance[:, None]))
    mass = law @ factors
    shift = law @ (factors * sizes) / mass - law @ sizes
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
    top = jax.lax.stop_gradient(logits.max(axis=0))
    odds = jnp.exp(logits - top)
    total = odds.sum(axis=0)
    return odds * (1 / total), top + jnp.log(total)


def component_lines(reference: Reference, alpha: Array, sigma: Array) -> Float[Array, "2*dim+1 components"]:
    """Columns (a_k, b_k, 1), where E[x_0 | x_t, component k] = a_k + b_k * x_t."""
    variance = alpha**2 * reference.variances + sigma**2
    offset, gain = reference.means * sigma**2 / variance, alpha * reference.variances / variance
    return jnp.concatenate([offset, gain, jnp.ones_like(gain[:, :1])], axis=-1).T


def _class_evidence(reference: Reference, affinity: Array, weight: Array, size: Array) -> tuple[Any, Array, Array]:
    """Each latent class's weights and likelihood of each slot, over the pooled ones; and its log-posterior."""
    ratios, (share, mean, deviation) = reference.class_weights / reference.weights, reference.class_sizes.T
    likelihood = ratios @ affinity
    prior = jnp.log(share / deviation) - 0.5 * ((jnp.log1p(size) - mean) / deviation) ** 2
    return ratios, likelihood, prior + jnp.log(likelihood) @ weight


def in_class(reference: Reference, affinity: Array, weight: Array, size: Array) -> tuple[Array, Array, Array]:
    """Given what all slots say of the latent class: the weights, `responsibilities`, and the gain in log-density."""
    ratios, likelihood, evidence = _class_evidence(reference, affinity, weight, size)
    posterior = jax.nn.softmax(evidence)
    scaled = posterior[:, None] / likelihood
    return posterior @ reference.class_weights, affinity * (ratios.T @ scaled), -jnp.log(scaled.sum(axis=0))


def detail(
    reference: Reference, x: Array, alpha: Array, sigma: Array, affinity: Array, log_density: Array, factors: Any = None
) -> tuple[Float[Array, "2*dim+1 slots"], Float[Array, " slots"]]:
    """How a slot's line and log-density change when parts take the place of its nearest components.

    The cost depends on the parts of one component, and not on how many there are in all. `factors` are those by which
    the weights of the components were multiplied, for each slot. Any components past the table of parts have none.
    """
    dim, lines, left, parts = len(x), component_lines(reference, alpha, sigma), affinity, reference.parts
    table = parts.swapaxes(1, 2).copy()
    table[:, 0] /= table[:, 0].sum(axis=1, keepdims=True)
    index, nearest = np.arange(len(left), dtype=np.float32)[:, None], []
    for _ in range(min(NEAREST_COMPONENTS, len(table))):  # XLA's argmax is slow on a CPU
        some = left[: len(table)]
        nearest.append(jnp.where(some >= some.max(axis=0), index[: len(table)], 0).max(axis=0))
        left = jnp.where(index == nearest[-1], -1e-30, left)
    chosen = jnp.stack(nearest, axis=-1).astype(int)
    odds, *columns = (jnp.asarray(column)[chosen] for column in table.swapaxes(0, 1))
    weights = jnp.asarray(reference.weights)[chosen]
    if factors is not None:
        weights *= jnp.take_along_axis(factors.T, chosen, axis=1)
    odds, *columns = (one.reshape(len(chosen), -1) for one in (odds * weights[..., None], *columns))  # (slots, parts)
    centres, roots = columns[:dim], [jax.lax.rsqrt(alpha**2 * variance + sigma**2) for variance in columns[dim:]]
    axes = zip(x, centres, roots, strict=True)
    distance = sum(((at[:, None] - alpha * centre) * root) ** 2 for at, centre, root in axes)
    odds = functools.reduce(jnp.multiply, roots, odds * jnp.exp((-0.5 * distance - log_density[:, None]).clip(-70, 40)))
    total, pulls = odds.sum(axis=1), [odds * (sigma * root) ** 2 for root in roots]
    offsets = [(pull * centre).sum(axis=1) for pull, centre in zip(pulls, centres, strict=True)]
    gains = [(odds - pull).sum(axis=1) / alpha for pull in pulls]
    mixed = lines @ left + jnp.stack([*offsets, *gains, total])
    return mixed / mixed[-1] - lines @ affinity, jnp.log(mixed[-1])


def draw_sites(key: Array, reference: Reference, x: Float[Array, "dim slots"], weight: Array) -> Array:
    """Where each component is a site: the one that each finished point stands for, in the set's one latent class.

    The nearest would not do. A station that was moved by a few metres is two sites that no noise level tells apart,
    and they would be drawn equally often, and side by side. A step of Gibbs sampling gives them their weights.
    """
    noise_key, class_key, site_key = jax.random.split(key, 3)
    means, deviation = jnp.asarray(reference.means), jnp.sqrt(reference.variances[0, 0])
    nearest = means[((x - means[..., None]) ** 2).sum(axis=1).argmin(axis=0)]
    blurred = nearest + _SITE_BLUR * deviation * jax.random.normal(noise_key, nearest.shape)
    odds, _ = responsibilities(reference, blurred.T, jnp.ones(()), deviation * (_SITE_BLUR**2 - 1) ** 0.5)
    if len(reference.class_weights):
        ratios, _, evidence = _class_evidence(reference, odds, weight, weight.sum())
        odds *= jnp.asarray(ratios)[jax.random.categorical(class_key, evidence), :, None]
    below = jnp.cumsum(odds, axis=0)
    return means[(below <= below[-1] * jax.random.uniform(site_key, weight.shape))[:-1].sum(0)].T
