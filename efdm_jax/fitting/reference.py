"""Simple summaries of the training sets, fitted once before training: the law of sizes and the pooled density."""

import itertools
import warnings
from collections.abc import Iterable
from typing import Any

import numpy as np
import scipy  # it loads `stats` on first use, which spares sampling the wait
from scipy.spatial import KDTree

from efdm_jax.diffusion.reference import FEW_COMPONENTS, Reference
from efdm_jax.fitting.detail import fit_detail
from efdm_jax.fitting.invariants import fit_invariants
from efdm_jax.fitting.latent_classes import fit_latent_classes
from efdm_jax.sets import SetList

_FILL_RATES, _TAIL_RATES = 48, 16
_SETS_PER_KNOT, _MOST_KNOTS = 100, 96
MIXTURE_POINTS, _TRIAL_POINTS = 30_000, 8000
_WORTHWHILE_NATS = 0.03
_POINTS_PER_COMPONENT = 60
_LEAST_DEVIATION = 1e-3
_SITE_DEVIATION = 3e-3


def fit_reference(
    rng: np.random.Generator,
    sets: SetList,
    sizes: np.ndarray,
    beyond: np.ndarray,
    sites: np.ndarray,
    options: Any,
    frugal: bool = True,
) -> Reference:
    """To standardised sets, which may have more points than their `sizes`. `options` is `config.reference`.

    `beyond` has the chance of each size 0..N that is past the largest of those, and is otherwise zero.
    """
    pooled = np.concatenate(sets)
    mixture, more = fit_mixture(rng, pooled, options.components, sites, frugal), {}
    if options.get("detail") and len(sites) and mixture[1] is sites:
        nearest = KDTree(sites)
        counts = np.stack([np.bincount(nearest.query(points)[1], minlength=len(sites)) for points in sets])
        more["class_weights"], more["class_sizes"] = fit_latent_classes(rng, counts, sizes)
    elif options.get("detail") and len(mixture[0]) > FEW_COMPONENTS:
        mixture, more["parts"] = fit_detail(rng, sets, mixture, _LEAST_DEVIATION**2) or (mixture, np.empty(0))
    if options.get("detail"):
        more["invariants"] = fit_invariants(sets)
    arrays = dict(zip(Reference._fields, (*fit_sizes(sizes, beyond), *mixture), strict=False)) | more
    return Reference(**{name: np.asarray(array, np.float32) for name, array in arrays.items()})  # type: ignore[arg-type]


def fit_sizes(sizes: np.ndarray, beyond: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The fill rates, their weights, and the factors of the sizes."""
    slots, tail = len(beyond) - 1, np.flatnonzero(beyond)
    rates, weights = fit_fill_rates(sizes, slots)
    if len(tail):
        part = (_TAIL_RATES * np.log(tail / tail[0]) / np.log((tail[-1] + 1) / tail[0])).astype(int)
        mass, total = (np.bincount(part, one)[np.unique(part)] for one in (beyond[tail], beyond[tail] * tail))
        rates = np.append(rates, total / mass / (slots + 0.5))
        weights = np.append(weights * (1 - mass.sum()), mass)
    return rates, weights, size_factors(sizes, beyond, rates, weights)


def fit_fill_rates(sizes: np.ndarray, slots: int) -> tuple[np.ndarray, np.ndarray]:
    """Rates and weights of a mixture of Binomial(slots, rate) laws, by EM from quantiles of the sizes."""
    values, counts = np.unique(sizes, return_counts=True)
    # Half the rates start where most sets are; the other half cover the tails.
    ranks = np.linspace(0, 1, _FILL_RATES // 2)
    start = np.concatenate([np.quantile(sizes, ranks), np.quantile(values, ranks)])
    edge = 1e-3 / slots
    rates, weights = np.clip(start / slots, edge, 1 - edge), np.full(len(start), 1 / len(start))
    for _ in range(100):
        joint = scipy.stats.binom.logpmf(values[:, None], slots, rates) + np.log(weights)
        share = np.exp(joint - joint.max(axis=1, keepdims=True))
        share *= (counts / share.sum(axis=1))[:, None]
        mass = share.sum(axis=0) + 1e-9
        rates, weights = np.clip(values @ share / mass / slots, edge, 1 - edge), mass / mass.sum()
    return rates, weights


def size_factors(sizes: np.ndarray, beyond: np.ndarray, rates: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Factors that move the binomial mixture towards the observed sizes, as far as leaving one out supports.

    Sizes that are sharper than a binomial, such as always 30 or 90, need this. For others the result is empty.
    """
    slots = len(beyond) - 1
    mixture = np.maximum(scipy.stats.binom.pmf(np.arange(slots + 1)[:, None], slots, rates) @ weights, 1e-12)
    counts = np.bincount(sizes, minlength=slots + 1)
    trust = np.linspace(0, 0.999, 38)[:, None]
    others = (counts[sizes] - 1) / max(len(sizes) - 1, 1)
    gain = np.log(1 - trust + trust * others / mixture[sizes]).mean(axis=1)
    best = trust[gain.argmax()]
    factors = 1 - best + best * (counts / len(sizes) * (1 - beyond.sum()) + beyond) / mixture
    return factors if gain.max() > _WORTHWHILE_NATS else np.empty(0)


def size_knots(sizes: np.ndarray) -> np.ndarray:
    """Too fine a grid of sizes would let a network tell single training sets apart."""
    count = int(np.clip(len(sizes) // _SETS_PER_KNOT, 2, _MOST_KNOTS))
    return np.union1d(np.quantile(sizes, np.linspace(0, 1, count)).round(), [sizes.max() + 1])


def fit_mixture(
    rng: np.random.Generator, points: np.ndarray, components: int, sites: np.ndarray, frugal: bool = True
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Weights, means and per-axis variances of a Gaussian mixture. A few fixed sites each get a narrow component."""
    if 0 < len(sites) <= 2 * components:
        counts = np.bincount(KDTree(sites).query(points)[1], minlength=len(sites)) + 1e-3
        return counts / counts.sum(), sites, np.full(sites.shape, _SITE_DEVIATION**2)
    points = rng.choice(points, min(len(points), MIXTURE_POINTS), replace=False)
    components = min(components, max(len(points) // _POINTS_PER_COMPONENT, 1))
    mixture = _few_if_enough(rng, points, components) if frugal else None
    mixture = mixture or _gaussian_mixture(rng, points, components)
    return mixture.weights_, mixture.means_, mixture.covariances_


def _few_if_enough(rng: np.random.Generator, points: np.ndarray, components: int) -> Any:
    """Components cost time in every step, so many are used only if they beat a few on points held out."""
    mixture = _gaussian_mixture(rng, points[:_TRIAL_POINTS], min(components, FEW_COMPONENTS))
    if components <= FEW_COMPONENTS:
        return mixture
    held_out, rest = np.split(points, [len(points) // 10])
    few, many = (_gaussian_mixture(rng, rest[:_TRIAL_POINTS], count) for count in (FEW_COMPONENTS, components // 2))
    return None if many.score(held_out) > few.score(held_out) + _WORTHWHILE_NATS else mixture


def _gaussian_mixture(rng: np.random.Generator, points: np.ndarray, components: int) -> Any:
    from sklearn.exceptions import ConvergenceWarning  # slow to import, and not needed for sampling
    from sklearn.mixture import GaussianMixture

    mixture = GaussianMixture(
        components,
        covariance_type="diag",
        reg_covar=_LEAST_DEVIATION**2,
        max_iter=40,
        init_params="random_from_data",
        random_state=int(rng.integers(2**31)),
    )
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ConvergenceWarning)  # the network corrects a rough fit
        return mixture.fit(points)


def finest_scale(sets: Iterable[np.ndarray], reference: Reference) -> float:
    """A noise level too small to matter: well below both the gaps between neighbours and the sharp components."""
    gaps = [KDTree(points).query(points, k=2)[0][:, 1] for points in itertools.islice(sets, 500) if len(points) > 1]
    gap = np.concatenate([np.ones(1), *gaps])
    variances, parts = np.asarray(reference.variances), reference.parts
    variances = parts[parts[..., 0] > 0][:, -variances.shape[1] :] if len(parts) else variances
    finest = min(np.quantile(gap[gap > 0], 0.25), np.quantile(np.sqrt(variances), 0.1))
    return float(np.clip(finest / 2, _LEAST_DEVIATION, 0.03))
