"""The network's inputs in the default recipe: a noisy state, and what the reference process makes of it."""

import jax
import jax.numpy as jnp
import numpy as np

from efdm_jax.diffusion.reference import (
    Reference,
    component_lines,
    detail,
    in_regime,
    presence_log_odds,
    responsibilities,
)
from efdm_jax.diffusion.regions import Known, left_open
from efdm_jax.field.process import presence_evidence, scales
from efdm_jax.methods.protocol import DataSummary
from efdm_jax.networks.precision import exact
from efdm_jax.networks.protocol import Anchors, NetworkInput
from efdm_jax.shapes import Array, Float


@exact()
def existence_input(
    summary: DataSummary, state: Float[Array, "slots dim+1"], log_snr: Array, logit: float, copies: bool
) -> tuple[NetworkInput, Float[Array, " slots"]]:
    """The input, and the reference's log-odds of presence. If absent slots hold `copies`, all slots are looked at."""
    alpha, sigma = scales(log_snr)
    evidence = presence_evidence(state[:, -1], alpha, sigma, logit)
    log_odds = evidence + presence_log_odds(summary.reference, evidence)
    presence = jax.nn.sigmoid(log_odds)
    weight = jnp.ones_like(presence) if copies else presence
    size, doubt = presence.sum(), jnp.sum(presence * (1 - presence))
    return weighted_input(summary, state[:, :-1].T, log_snr, weight, size, doubt), log_odds


@exact()
def weighted_input(
    summary: DataSummary,
    x: Float[Array, "dim slots"],
    log_snr: Array,
    weight: Array,
    size: Array,
    doubt: Array,
    known: Known | None = None,
) -> NetworkInput:
    """The input for slots that count by `weight`, in a set that is expected to end with `size` points, give or take."""
    alpha, sigma = scales(log_snr)
    clean, factors = None, None
    if known is not None:
        x, clean = jnp.where(known.mask, alpha * known.points.T, x), known.mask.sum()
        factors = jnp.where(known.mask, 1.0, _open_shares(summary.reference, known)[:, None])
    # Many slots together show a set's centre long before any one of them shows its own place.
    power = jnp.sum(weight**2) + 1e-3
    centre = alpha * (x @ weight) / (1 + alpha**2 * power)
    clarity = alpha**2 * power / (1 + alpha**2 * power)

    mean_size = summary.reference.mean_fill * summary.slots
    sizes = jnp.stack([4 * size / summary.slots - 2, jnp.log((size + 1) / (mean_size + 1))])
    angles = jnp.concatenate([log_snr * jnp.array([0.25, 0.5]), 2 * sizes, 4 * sizes])
    context = [
        jnp.stack([log_snr / 8, alpha, clarity, doubt / (size + 1)]),
        sizes,
        size_hats(size, summary.size_knots),
        jnp.sin(angles),
        jnp.cos(angles),
        centre,
        _spread(x, weight, alpha, sigma, clean),
        summary.context,
    ]
    anchors = _anchors(summary.reference, x, weight, size, alpha, sigma, factors)
    invariants = summary.reference.invariants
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


def _anchors(
    reference: Reference,
    x: Float[Array, "dim slots"],
    weight: Array,
    size: Array,
    alpha: Array,
    sigma: Array,
    factors: Array | None,
) -> Anchors:
    """`factors` multiply the weights of the components, for each slot."""
    affinity, log_density = responsibilities(reference, x, alpha, sigma)
    if factors is not None:
        mass = (affinity := affinity * factors).sum(axis=0)
        affinity, log_density = affinity * (1 / mass), log_density + jnp.log(mass)
    weights, finer, gain = reference.weights, jnp.zeros(()), jnp.zeros(())
    if len(reference.parts):
        finer, gain = detail(reference, x, alpha, sigma, affinity, log_density, factors)
    elif len(reference.regime_weights):
        weights, affinity, gain = in_regime(reference, affinity, weight, size)
    counts, expected = affinity @ weight, (weight.sum() + 1e-3) * weights
    features = [
        reference.means,
        jnp.stack([jnp.log1p(counts), jnp.log((counts + 0.3) / (expected + 0.3))], axis=-1),
        0.25 * jnp.log(reference.variances).mean(axis=-1, keepdims=True) + 1,
    ]
    lines = component_lines(reference, alpha, sigma)
    return Anchors(
        weights,
        jnp.concatenate(features, axis=-1),
        lines,
        affinity,
        log_density + gain,
        jnp.broadcast_to(finer, (len(lines), len(weight))),
    )
