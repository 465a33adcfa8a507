"""The network's inputs in the default recipe: a noisy state, and what the reference process makes of it."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from efdm_jax.diffusion.reference import (
    Reference,
    component_lines,
    detail,
    in_class,
    presence_log_odds,
    responsibilities,
)
from efdm_jax.diffusion.regions import Known, left_open
from efdm_jax.field.process import KNOWN, SURE, scales
from efdm_jax.methods.protocol import DataSummary
from efdm_jax.networks.precision import exact
from efdm_jax.networks.protocol import Anchors, NetworkInput
from efdm_jax.shapes import Array, Float

_CLEAREST = 12.0  # the most that a slot's place says of its presence, in log-odds


class Located(NamedTuple):
    """What the pooled density makes of each slot by itself."""

    x: Float[Array, "dim slots"]
    log_snr: Array
    affinity: Float[Array, "components slots"]
    log_density: Float[Array, " slots"]
    detail: Array
    clean: Array | None  # how many slots have no noise


@exact()
def locate(reference: Reference, x: Float[Array, "dim slots"], log_snr: Array, known: Known | None = None) -> Located:
    """A slot that is not known has only the density that the region leaves."""
    (alpha, sigma), factors = scales(log_snr), None
    affinity, log_density = responsibilities(reference, x, alpha, sigma)
    if known is not None:
        factors = jnp.where(known.mask, 1.0, _open_shares(reference, known)[:, None])
        mass = (affinity := affinity * factors).sum(axis=0)
        affinity, log_density = affinity * (1 / mass), log_density + jnp.log(mass)
    finer, gain = jnp.zeros(()), jnp.zeros(())
    if len(reference.parts):
        finer, gain = detail(reference, x, alpha, sigma, affinity, log_density, factors)
    return Located(x, log_snr, affinity, log_density + gain, finer, None if known is None else known.mask.sum())


@exact()
def pooled_estimate(reference: Reference, x: Float[Array, "dim slots"], log_snr: Array) -> Array:
    """E[point | x], were the points independent draws from the mixture."""
    lines = component_lines(reference, *scales(log_snr)) @ responsibilities(reference, x, *scales(log_snr))[0]
    return lines[: len(x)] + lines[len(x) : -1] * x


@exact()
def reference_log_odds(summary: DataSummary, located: Located, evidence: Array, opening: float, by_marks: Any) -> Array:
    """That each slot is present, by its existence, place and marks and the law of sizes. `Room` has `opening`."""
    by_place = (located.log_density + by_marks + 0.5 * (located.x**2).sum(axis=0)).clip(-_CLEAREST, _CLEAREST)
    sure = jnp.abs(evidence) >= SURE
    own = jnp.where(sure, KNOWN * jnp.sign(evidence), evidence + by_place - jnp.log(opening))
    return own + ~sure * presence_log_odds(summary.reference, own, summary.slots - len(own))


@exact()
def weighted_input(
    summary: DataSummary, located: Located, weight: Array, size: Array, doubt: Array, trust: Array | float = 1.0
) -> NetworkInput:
    """The input for slots that count by `weight`, in a set that is expected to end with `size` points, give or take.

    What is learned of a size counts by `trust`. Or else sets of a size that is in doubt blur the shape that it brings.
    """
    x, log_snr = located.x, located.log_snr
    alpha, sigma = scales(log_snr)
    # Many slots together show a set's centre long before any one of them shows its own place.
    power = jnp.sum(weight**2) + 1e-3
    centre = alpha * (x @ weight) / (1 + alpha**2 * power)
    clarity = alpha**2 * power / (1 + alpha**2 * power)

    mean_size = summary.reference.mean_fill * summary.slots
    sizes = jnp.stack([4 * size / summary.slots - 2, jnp.log((size + 1) / (mean_size + 1))])
    angles = jnp.concatenate([log_snr * jnp.array([0.25, 0.5]), 2 * sizes, 4 * sizes])
    shares = jnp.where(np.arange(len(angles)) < 2, 1.0, trust)
    context = [
        jnp.stack([log_snr / 8, alpha, clarity, doubt / (size + 1)]),
        sizes,
        trust * size_hats(size, summary.size_knots),
        jnp.sin(angles) * shares,
        jnp.cos(angles) * shares,
        centre,
        _spread(x, weight, alpha, sigma, located.clean),
        summary.context,
    ]
    anchors, invariants = _anchors(summary.reference, located, weight, size), summary.reference.invariants
    return NetworkInput(x, alpha, sigma, weight, centre, jnp.concatenate(context), anchors, None, invariants)


def _open_shares(reference: Reference, known: Known) -> Float[Array, " components"]:
    return left_open(known.region, jnp.transpose(reference.means), jnp.sqrt(reference.variances).T)[0]


@exact()
def known_features(reference: Reference, known: Known | None) -> Float[Array, " 4*dim+3"]:
    """How many points are known, their moments, and those of the density that is left. All are zero for no region."""
    if known is None:
        return jnp.zeros(4 * reference.means.shape[1] + 3)
    count, left = known.mask.sum(), reference.weights * _open_shares(reference, known)
    share = known.mask / (count + 1e-3)
    mean = share @ known.points
    spread = jnp.sqrt(share @ (known.points - mean) ** 2)
    change = left / left.sum() - reference.weights
    amounts = jnp.stack([jnp.ones(()), jnp.log1p(count) / 2, 2 * (1 - left.sum())])
    moments = [mean, spread, change @ reference.means, change @ reference.means**2]
    return (known.region.until > 0) * jnp.concatenate([amounts, *moments])


def size_hats(size: Array, knots: np.ndarray) -> Float[Array, " knots"]:
    """Hat functions of the size, which let the shape change abruptly with it."""
    ranks = jnp.arange(len(knots), dtype=float)
    return 3 * jax.nn.relu(1 - jnp.abs(jnp.interp(size, knots, ranks) - ranks))


def _spread(x: Float[Array, "dim slots"], weight: Array, alpha: Array, sigma: Array, clean: Array | None) -> Array:
    """The set's covariance less the identity, as an estimate and as the evidence on which a choice of shape hangs."""
    total = weight.sum() + 1e-3
    offsets = x - (x @ weight / total)[:, None]
    usual = total if clean is None else total - clean * sigma**2
    excess = alpha**2 * ((offsets * weight) @ offsets.T - usual * jnp.eye(len(x)))[np.triu_indices(len(x))]
    return jnp.arcsinh(jnp.concatenate([excess / (2 * sigma**4 + alpha**4 * total + 1e-3), excess / 2]))


def _anchors(reference: Reference, located: Located, weight: Array, size: Array) -> Anchors:
    weights, affinity, gain = reference.weights, located.affinity, jnp.zeros(())
    if len(reference.class_weights):
        weights, affinity, gain = in_class(reference, affinity, weight, size)
    counts, expected = affinity @ weight, (weight.sum() + 1e-3) * weights
    features = [
        reference.means,
        jnp.stack([jnp.log1p(counts), jnp.log((counts + 0.3) / (expected + 0.3))], axis=-1),
        0.25 * jnp.log(reference.variances).mean(axis=-1, keepdims=True) + 1,
    ]
    lines = component_lines(reference, *scales(located.log_snr))
    return Anchors(
        weights,
        jnp.concatenate(features, axis=-1),
        lines,
        affinity,
        located.log_density + gain,
        jnp.broadcast_to(located.detail, (len(lines), len(weight))),
    )
