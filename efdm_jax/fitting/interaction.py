"""Whether the points of a set cluster or keep apart, beyond what any smooth or fixed density explains."""

import numpy as np
from scipy.spatial import KDTree
from scipy.special import digamma

from efdm_jax.sets import SetList

_MOST_NEIGHBOURS, _POINTS_PER_NEIGHBOUR = 20, 5
_FEWEST_POINTS = 500
_CLEAR = 0.2  # of `_evenness`


def spacing_of(sets: SetList) -> float:
    """The median distance from a point to its nearest neighbour, ties aside."""
    gaps = np.concatenate([np.ones(1), *(KDTree(one).query(one, k=2)[0][:, 1] for one in sets if len(one) > 1)])
    return float(np.median(gaps[gaps > 0]))


def interaction_of(rng: np.random.Generator, sets: SetList) -> str:
    """ "cluster", "keep apart" or nothing. The sets must differ both from a Poisson process and from their own pool."""
    sets = [points for points in sets if len(points) >= 2 * _POINTS_PER_NEIGHBOUR]
    if sum(map(len, sets)) < _FEWEST_POINTS:
        return ""
    ends = np.cumsum([len(points) for points in sets])[:-1]
    evenness, shuffled = _evenness(sets), _evenness(np.split(rng.permutation(np.concatenate(sets)), ends))
    if evenness > max(shuffled, 0) + _CLEAR:
        return "keep apart"
    return "cluster" if evenness < min(shuffled, 0) - _CLEAR else ""


def _evenness(sets: SetList) -> float:
    """The mean log of the volume within the first neighbour over that within the kth, less its Poisson value.

    The local density cancels, so a smooth trend gives about 0.
    """
    terms = []
    for points in sets:
        k = min(len(points) // _POINTS_PER_NEIGHBOUR, _MOST_NEIGHBOURS)
        first, last = KDTree(points).query(points, k=[2, k + 1])[0].T
        apart = first > 0
        terms.append(points.shape[1] * np.log(first[apart] / last[apart]) - digamma(1) + digamma(k))
    return float(np.concatenate(terms).sum() / max(sum(map(len, terms)), 1))
