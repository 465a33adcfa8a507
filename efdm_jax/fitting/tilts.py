"""How covariates move the law of sizes: a regression for the weights of the reference's fill rates."""

import numpy as np
import scipy  # it loads `stats` on first use, which spares sampling the wait
from scipy import special

_RIDGES = (0.003, 0.03, 0.3, 3.0, 30.0, 3000.0)
_FOLDS, _HATS = 4, 8
_MOST_SETS = 5000
_CLEARLY_WORSE = 2.0  # nats


def fit_size_tilts(
    features: np.ndarray, sizes: np.ndarray, slots: int, rates: np.ndarray, weights: np.ndarray
) -> np.ndarray:
    """(1 + features, rates): the logits of the rates gain the first row, and the features times the others.

    Each row is smooth in the rank of the rate, so that it shifts and widens the law. Cross-validation picks the ridge.
    """
    design = np.column_stack([np.ones(len(sizes)), features])[:_MOST_SETS]
    likelihood = np.maximum(scipy.stats.binom.pmf(sizes[:_MOST_SETS, None], slots, rates), 1e-30)
    rank = ((rates[:, None] > rates) @ weights + (rates[:, None] >= rates) @ weights) / 2
    score = special.ndtri(rank.clip(2e-3, 1 - 2e-3))
    hats = np.maximum(1 - np.abs(rank * (_HATS - 1) - np.arange(_HATS)[:, None]), 0)
    basis = np.vstack([2 * score, score**2 / 2, hats / 2])
    penalised = (np.arange(design.shape[1]) > 0)[:, None] + 1e-4

    def cost(flat: np.ndarray, design: np.ndarray, likelihood: np.ndarray, ridge: float) -> tuple[float, np.ndarray]:
        terms = flat.reshape(-1, len(basis))
        prior = special.softmax(np.log(weights) + design @ terms @ basis, axis=1)
        joint = prior * likelihood
        chance = joint.sum(axis=1, keepdims=True)
        gradient = design.T @ ((prior - joint / chance) @ basis.T) + ridge * penalised * terms
        return -np.log(chance).sum() + ridge * np.sum(penalised * terms**2) / 2, gradient.ravel()

    def fitted(rows: np.ndarray, ridge: float) -> np.ndarray:
        start, data = np.zeros(design.shape[1] * len(basis)), (design[rows], likelihood[rows], ridge)
        return scipy.optimize.minimize(cost, start, data, "L-BFGS-B", jac=True, options={"maxiter": 150}).x

    def held_out(ridge: float) -> float:
        return sum(
            cost(fitted(fold != k, ridge), design[fold == k], likelihood[fold == k], 0)[0] for k in range(_FOLDS)
        )

    fold = np.arange(len(design)) % _FOLDS
    # From the strongest down, until the fit gets worse: weak ridges on many features take longest.
    ridge, lowest = _RIDGES[-1], np.inf
    for weaker in reversed(_RIDGES):
        if (score := held_out(weaker)) > lowest + _CLEARLY_WORSE:
            break
        ridge, lowest = (weaker, score) if score < lowest else (ridge, lowest)
    return (fitted(fold >= 0, ridge).reshape(-1, len(basis)) @ basis).astype(np.float32)
