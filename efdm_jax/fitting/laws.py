"""The distribution function of a mark that is a number. It holds no value that fewer than ten sets share."""

import numpy as np
from scipy.special import ndtr

from efdm_jax.fitting.rounding import SHARED, roundest, sets_with, to_multiples
from efdm_jax.fitting.space import rounding_step
from efdm_jax.fitting.tails import Tail, fit_tail

_LEVELS = ndtr(np.linspace(-4.5, 4.5, 1023))
_TAIL_SHARES = np.geomspace(1, 1e-5, 48)[1:]  # of those past the last knot of the body
_GROUP = 4  # rare values, whose mean is a knot
_GRADES = 12  # a scale of so few steps is stored whole, as the labels of a category are
_HALF = 0.499  # of a step: the cell of a value, within which all rounds to it
_SPACINGS = 6  # between the largest values, within which a hard limit lies past them
_FURTHEST = (4, 8)  # times the span of the top values, past them: the mean of a very heavy tail hangs on its end
_BOUNDED, _USUAL_LIMITS = -0.2, (1.0, 100.0)  # a tail of this shape has an end, which shares and percentages round


def step_of(values: np.ndarray) -> float:
    """A round number of which all are multiples, or 0."""
    if not (step := rounding_step(np.append(values, 0))):
        return 0.0
    digits = str(round(step * 1e6))
    return step if digits.rstrip("0") in ("1", "2", "5", "25") else 10.0 ** (len(digits) - len(digits.rstrip("0")) - 6)


def number_law(values: np.ndarray, owners: np.ndarray, step: float, limits: tuple[float, float]) -> np.ndarray:
    """(2, knots): values, and the shares up to them. `owners` are the rows' sets, and `limits` are known beforehand.

    A common value keeps its share, on its cell of the grid. Rare ones are smoothed, and each open end has a tail.
    """
    distinct, index, counts = np.unique(values, return_inverse=True, return_counts=True)
    kept = (sets_with(index, owners, len(distinct)) >= SHARED) | (np.ptp(distinct) <= _GRADES * step)
    below, groups = counts.cumsum(), _groups(kept)
    means, ranks = distinct[groups].mean(axis=1), (below - counts / 2)[groups].mean(axis=1)
    chosen = np.unique(np.searchsorted(ranks, _LEVELS * len(values)).clip(max=len(ranks) - 1))[: len(ranks)]
    knots = np.concatenate([distinct[kept] - _HALF * step, distinct[kept] + _HALF * step, means[chosen]])
    ranks = np.concatenate([(below - counts)[kept], below[kept], ranks[chosen]])
    knots, ranks = np.sort(knots), np.sort(ranks)

    if set(distinct[:3]) == {0, 1}:
        limits = 0, 1
    sides = [
        _past(side * values, side * knot, step, side * limit, whole)
        for side, knot, limit, whole in zip((-1, 1), knots[[0, -1]], limits, kept[[0, -1]], strict=True)
    ]
    (lower, lower_shares), (upper, upper_shares) = sides
    before, after = (0.5 * (len(one) > 0) for one in (lower, upper))  # so the largest of n has the share n / (n + 1)
    shares = (ranks + before) / (len(values) + before + after)
    shares = np.concatenate([shares[0] * lower_shares[::-1], shares, 1 - (1 - shares[-1]) * upper_shares])
    return np.stack([np.concatenate([-lower[::-1], knots, upper]), shares])


def _groups(kept: np.ndarray) -> np.ndarray:
    """(groups, members) of neighbouring rare values. The outermost are left to the tails, if there are enough."""
    at, size = np.arange(len(kept)), _GROUP if kept.any() else min(_GROUP, len(kept))
    run = at - np.maximum.accumulate(np.where(kept, at, -1))  # how many rare ones in a row end here
    groups = at[(run > 0) & (run % size == 0), None] - np.arange(size)
    inner = (groups.min(axis=1) >= size) & (groups.max(axis=1) < len(kept) - size)
    return groups[inner] if len(groups) > 8 else groups


def _past(values: np.ndarray, knot: float, step: float, limit: float, whole: bool) -> tuple[np.ndarray, np.ndarray]:
    """The knots above the last, and the shares of its tail that pass them. If `whole`, the largest value has a knot."""
    tail, largest = fit_tail(values, step), values.max()
    if whole and (tail.hard or largest + step > limit or largest == 0):
        return np.empty(0), np.empty(0)
    limit = min(limit, _limit(values, tail))
    if step and np.isfinite(limit):
        limit = to_multiples(limit + 1e-6 * step, step, np.floor) + _HALF * step
    if tail.hard:
        return np.array([limit]), np.zeros(1)
    cut = tail.survival(knot, limit)
    knots = tail.quantile(knot, cut + (1 - cut) * _TAIL_SHARES).clip(max=limit)
    return knots, np.append(_TAIL_SHARES[:-1], 0)


def _limit(values: np.ndarray, tail: Tail) -> float:
    """No tail goes across zero."""
    largest = float(values.max())
    if tail.hard:
        spacing = (largest - tail.start) / max(int(np.sum(values > tail.start)), 1)
        return roundest(largest, largest + _SPACINGS * max(spacing, 0))
    furthest = roundest(*(largest + (largest - tail.start) * times for times in _FURTHEST))
    return min(one for one in (furthest, 0.0, *_USUAL_LIMITS * (tail.shape < _BOUNDED)) if one >= largest)
