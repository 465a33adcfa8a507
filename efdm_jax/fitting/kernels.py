"""Fitting how earlier events bear on a period's size and on its places, each by maximum likelihood."""

import itertools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy
from jax.flatten_util import ravel_pytree
from scipy.spatial.distance import cdist

from efdm_jax.diffusion.counts import around, log_chance
from efdm_jax.diffusion.reference import Reference
from efdm_jax.fitting.detail import pooled_log_density
from efdm_jax.fitting.history import TIERS, Rates
from efdm_jax.fitting.influence import Bands, Kernel, Past

_DEVIATIONS = np.geomspace(0.003, 0.6, 8)  # standardised, of which three are chosen
_POINTS_PER_SET, _MOST_EVENTS = 8, 6000
_ROUGHNESS, _EFFECT = 1.0, 0.2  # prior deviations: of the log weight from band to band, and of a covariate's effect


def _kernel(logs: Kernel) -> Kernel:
    return Kernel(jnp.exp(logs.base), jnp.exp(logs.bands), jax.nn.softmax(logs.terms))


def _start(levels: np.ndarray, mean: float) -> Kernel:
    bands, terms = levels.shape[1:]
    each = mean / (levels[..., 0].mean() + 1e-9) / bands
    return Kernel(np.log(mean / 2), np.full(bands, np.log(each / 2)), np.zeros(terms))


def _penalty(logs: Kernel, start: Kernel) -> Any:
    weak = sum(jnp.sum((one - other) ** 2) for one, other in zip(logs, start, strict=True)) / 200
    return jnp.sum(jnp.diff(logs.bands[:-1]) ** 2) / (2 * _ROUGHNESS**2) + weak


def _minimised(cost: Callable[..., Any], start: Any, *data: Any) -> Any:
    flat, unravel = ravel_pytree(jax.tree.map(np.float32, start))
    data = jax.device_put(jax.tree.map(np.float32, data))
    both = jax.jit(jax.value_and_grad(lambda flat, *data: cost(unravel(flat), *data)))

    def on_host(flat: np.ndarray) -> tuple[float, np.ndarray]:
        with jax.default_matmul_precision("highest"):
            value, gradient = both(flat.astype(np.float32), *data)
        return float(value), np.asarray(gradient, float)

    bounds = [(one - 15, one + 8) for one in np.asarray(flat, float)]
    found = scipy.optimize.minimize(on_host, flat, jac=True, method="L-BFGS-B", bounds=bounds, options={"maxiter": 300})
    return unravel(found.x.astype(np.float32))


def fit_rates(levels: np.ndarray, features: np.ndarray, sizes: np.ndarray) -> Rates:
    """From (periods, bands, terms). The law has heavy tails, so that one huge set does not settle the fit."""
    start = Rates(_start(levels, sizes.mean()), np.zeros(features.shape[1]), np.array([0, -2.5, -2.5, -0.5, -2, -1]))

    def cost(logs: Rates, levels: Any, features: Any, sizes: Any) -> Any:
        law = around(*logs._replace(kernel=_kernel(logs.kernel)).guess(levels, features, jnp))
        penalty = _penalty(logs.kernel, start.kernel) + jnp.sum(logs.effects**2) / (2 * _EFFECT**2)
        return penalty + logs.shape[0] ** 2 / 2 - log_chance(law, sizes).sum()

    logs = _minimised(cost, start, levels, features, sizes)
    return jax.device_get(logs._replace(kernel=_kernel(logs.kernel)))


def fit_places(
    rng: np.random.Generator,
    bands: Bands,
    reference: Reference,
    periods: Sequence[tuple[Past, np.ndarray]],
    terms: np.ndarray,
) -> tuple[Kernel, np.ndarray]:
    """From histories and the standardised sets that followed: the kernel, and the (2, tiers) shares and deviations.

    Large marks are rare in so few periods, so their `terms` stay near those that the sizes gave.
    """
    parts = [_densities(rng, bands, reference, past, points) for past, points in periods if len(points)]
    pooled, near, levels = map(np.concatenate, zip(*parts, strict=True))

    def by_scale(kernel: Kernel, pooled: Any, near: Any, levels: Any) -> tuple[Any, Any]:
        rate = kernel.rate(levels)
        return kernel.base * pooled / rate, near @ kernel.terms @ kernel.bands / rate[:, None]

    def cost(logs: tuple[Kernel, Any], *data: Any) -> Any:
        base, scales = by_scale(_kernel(logs[0]), *data)
        penalty = _penalty(logs[0], start) + jnp.sum((logs[0].terms - start.terms) ** 2) / 2
        return penalty - jnp.log(base + scales @ jax.nn.softmax(logs[1]) + 1e-12).sum()

    start = _start(levels, levels[..., 0].mean() + 1e-3)._replace(terms=np.log(terms + 1e-3))
    kernel = jax.device_get(_kernel(_minimised(cost, (start, np.zeros(len(_DEVIATIONS))), pooled, near, levels)[0]))
    base, scales = by_scale(kernel, pooled, near, levels)
    choices = map(list, itertools.combinations(range(len(_DEVIATIONS)), len(TIERS)))
    _, shares, chosen = max((*_mixed(base, scales[:, chosen]), chosen) for chosen in choices)
    return kernel, np.stack([shares, _DEVIATIONS[chosen]])


def _densities(
    rng: np.random.Generator, bands: Bands, reference: Reference, past: Past, points: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """At some points, each up to a factor: the pooled density, and that of each scale, band and term."""
    points = rng.permutation(points)[: min(_POINTS_PER_SET, 1 + int(len(points) ** 0.6))]
    chance = np.minimum(_MOST_EVENTS / 3 / np.arange(len(past.ages), 0, -1), 1) * 0.999 + 0.001
    kept = rng.random(len(chance)) < chance
    terms = bands.of(past.ages[kept])[:, :, None] * (past.terms / chance[:, None])[kept, None]
    squares, pooled = cdist(points, past.places[kept], "sqeuclidean")[:, None], pooled_log_density(reference, points)
    logs = -squares / (2 * _DEVIATIONS[:, None] ** 2) - points.shape[1] * np.log(_DEVIATIONS[:, None])
    top = np.maximum(logs.max(axis=(1, 2), initial=-np.inf), pooled)
    near = np.tensordot(np.exp((logs - top[:, None, None]).clip(-40)), terms, 1)
    return np.exp((pooled - top).clip(-40)), near, np.tile(terms.sum(axis=0), (len(points), 1, 1))


def _mixed(base: np.ndarray, scales: np.ndarray) -> tuple[float, list[float]]:
    """The log-likelihood with the best shares of these scales, by EM, and those shares."""
    shares = np.full(scales.shape[1], 1 / scales.shape[1])
    for _ in range(30):
        shares = shares * (scales / (base + scales @ shares + 1e-12)[:, None]).sum(axis=0) + 1e-3
        shares /= shares.sum()
    return float(np.log(base + scales @ shares + 1e-12).sum()), shares.tolist()
