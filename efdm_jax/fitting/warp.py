"""A rising, piecewise linear map of one axis that brings far points within reach of a diffusion from unit noise.

Wide empty stretches are closed, so each town keeps its shape. What is still far out is then drawn in logarithmically.
"""

import numpy as np

from efdm_jax.fitting.rounding import round_step, to_multiples

_QUANTILES, _MOST_GAPS, _ROUNDS = 4096, 64, 40
# These four are in standard deviations of the result.
_WIDE, _SEAM = 4.0, 0.02  # a gap that is closed; and what is left of it, beside a margin of a half on each side
_FAR, _FENCE = 8.0, 5.0  # a value for which the tails are drawn in; and from where


def fit_warp(values: np.ndarray) -> np.ndarray:
    """(2, knots): values, and how far each is moved. There are none for most data. No knot is one of the values."""
    values = np.sort(values)
    sample = values[((np.arange(_QUANTILES) + 0.5) / _QUANTILES * len(values)).astype(int)]
    if sample[0] == sample[-1]:
        return np.empty((2, 0))
    closing = _closing(values, sample)
    closed, ends = moved(sample, *closing), moved(values[[0, -1]], *closing)
    drawing = _drawing_in(closed, ends)
    knots = np.union1d(closing[0], moved(drawing[0], closing.sum(axis=0), -closing[1]))
    shifts = moved(moved(knots, *closing), *drawing) - knots
    return np.stack([knots, shifts - (moved(np.median(sample), knots, shifts) - np.median(sample))])


def moved(values: np.ndarray, knots: np.ndarray, shifts: np.ndarray) -> np.ndarray:
    return values + np.interp(values, knots, shifts) if len(knots) else values


def _closing(values: np.ndarray, sample: np.ndarray) -> np.ndarray:
    gaps = np.diff(values)
    widest = np.sort(np.argpartition(-gaps, min(_MOST_GAPS, len(gaps) - 1))[:_MOST_GAPS])
    starts, widths, least = values[widest], gaps[widest], 4 * np.median(gaps[gaps > 0])
    passed, unit = np.searchsorted(starts, sample), np.inf
    for _ in range(_ROUNDS):  # the deviation, once no gap is wider than that
        unit = max(np.std(sample - np.append(0, np.cumsum((widths - unit).clip(0)))[passed]), least)
    starts, widths = starts[widths > _WIDE * unit], widths[widths > _WIDE * unit]
    knots = to_multiples(np.column_stack([starts + unit / 2, starts + widths - unit / 2]), round_step(unit / 2))
    cuts = np.cumsum(knots[:, 1] - knots[:, 0] - _SEAM * unit)
    return np.stack([knots.ravel(), -np.append(0, cuts.repeat(2))[:-1]])


def _drawing_in(sample: np.ndarray, ends: np.ndarray) -> np.ndarray:
    mean, unit = sample.mean(), sample.std()
    for _ in range(_ROUNDS):
        beyond = (np.abs(sample - mean) - _FENCE * unit).clip(0)
        drawn = sample - np.sign(sample - mean) * (beyond - unit / 2 * np.log1p(2 * beyond / unit))
        mean, unit = drawn.mean(), drawn.std()
    knots, shifts = [], []
    for side, reach in zip((-1, 1), np.abs(ends - mean) / unit, strict=True):
        if reach > _FAR:
            logs = np.log(2) * np.arange(np.log2(2 * (reach - _FENCE)) + 3)[::side]
            knots += list(mean + side * unit * (_FENCE + np.expm1(logs) / 2))
            shifts += list(side * unit * (logs - np.expm1(logs)) / 2)
    return np.array([knots, shifts])
