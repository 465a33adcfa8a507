"""Which polynomials have a sum over a set that hardly varies."""

import numpy as np
import scipy

from efdm_jax.networks.invariants import derivatives, exponents, monomials
from efdm_jax.sets import SetList, sizes_of

_MOST_SETS, _MOST_POINTS, _SETS_PER_TERM = 2000, 200_000, 8
_STEADY = 0.1  # the variance of a sum, over that for independent points


def fit_invariants(sets: SetList) -> np.ndarray:
    """Of standardised sets, as `networks.invariants.restoring` takes them. Each has slopes of mean square one."""
    dim, sets = sets[0].shape[1], [one for one in sets[:_MOST_SETS] if len(one) > 1]
    terms, sizes = len(exponents(dim)), sizes_of(sets)
    sizes = sizes[: max(np.searchsorted(sizes.cumsum(), _MOST_POINTS), _SETS_PER_TERM * terms)]
    if len(sizes) < _SETS_PER_TERM * terms:
        return np.empty((0, terms + 1))
    values = monomials(np.concatenate(sets[: len(sizes)]).T)
    mean, square = values.mean(axis=1), values @ values.T / sizes.sum()
    sums = (np.add.reduceat(values, sizes.cumsum() - sizes, axis=1) - mean[:, None] * sizes)[1:] / np.sqrt(sizes)
    independent, joint = (square - np.outer(mean, mean))[1:, 1:], sums @ sums.T / len(sizes)
    ridge = 1e-9 * np.trace(square) * np.eye(terms - 1)  # what is constant for each point comes out at one
    ratios, directions = scipy.linalg.eigh(joint + ridge, independent + ridge)
    steady = directions[:, ratios < _STEADY]
    if not steady.size:
        return np.empty((0, terms + 1))
    slopes = sum(matrix @ square @ matrix.T for matrix in derivatives(dim))[1:, 1:]  # type: ignore[index]
    variances, mixing = scipy.linalg.eigh(steady.T @ joint @ steady, steady.T @ (slopes + ridge) @ steady)
    polynomials = (steady @ mixing).T
    return np.column_stack([-polynomials @ mean[1:], polynomials, variances.clip(0)])
