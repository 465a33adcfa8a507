"""What lies past the largest value seen: a generalised Pareto tail, or nothing where the data shows a hard limit."""

from typing import Any, NamedTuple

import numpy as np

_TOP_SHARE, _FEWEST, _MOST = 0.2, 4, 300  # of the values, those to which the tail is fitted
_PRIOR_SHAPE, _PRIOR_DEVIATION = 0.1, 0.5
_ABRUPT = -0.6  # a uniform law ends with the shape -1, and the top of a normal sample has about -0.25
_SHAPES = (-0.5, 0.8)  # with which a tail goes on
_MANY_TIES, _SOME_TIES = 10, 4


class Tail(NamedTuple):
    start: float
    scale: float
    shape: float
    hard: bool  # the values pile up on the largest, or are still dense there

    def _from(self, value: float) -> tuple[float, float]:
        shape = float(np.clip(self.shape, *_SHAPES)) or 1e-6
        return max(self.scale + shape * (value - self.start), self.scale / 4), shape

    def survival(self, value: float, further: Any) -> Any:
        """Of what passes `value`, the share that passes `further` too."""
        scale, shape = self._from(value)
        return np.maximum(1 + shape * (further - value) / scale, 0) ** (-1 / shape)

    def quantile(self, value: float, share: Any) -> Any:
        """The inverse of `survival`."""
        scale, shape = self._from(value)
        return value + scale * (share**-shape - 1) / shape


def fit_tail(values: np.ndarray, step: float) -> Tail:
    """To the largest `values`, which are multiples of `step` unless that is 0, by penalised maximum likelihood."""
    distinct, counts = np.unique(values, return_counts=True)
    piled = len(counts) == 1 or counts[-1] >= _MANY_TIES or (counts[-1] >= _SOME_TIES and counts[-1] > counts[-2])
    # Ties are spread evenly over their cell.
    ranks = np.arange(len(values))[-int(np.clip(_TOP_SHARE * len(values), _FEWEST, _MOST)) - 1 :] + 0.5
    cell = np.searchsorted(counts.cumsum(), ranks)
    top = distinct[cell] + step * (0.5 - (counts.cumsum()[cell] - ranks) / counts[cell])
    if not len(excess := (top - top[0])[top > top[0]]):
        return Tail(float(top[0]), 0.0, -1.0, True)
    # For each ratio of shape to scale, the best shape has a closed form.
    bounded = (np.geomspace(1 / (len(excess) + 1), 0.99, 60) - 1) / excess[-1]
    ratios = np.concatenate([bounded, np.geomspace(0.01 / excess[-1], 30 / np.median(excess), 100)])
    shapes = np.log1p(ratios[:, None] * excess).mean(axis=1)
    fits = -len(excess) * (np.log(shapes / ratios) + shapes) - ((shapes - _PRIOR_SHAPE) / _PRIOR_DEVIATION) ** 2 / 2
    best = fits.argmax()
    shape = float(shapes[best])
    return Tail(float(top[0]), shape / float(ratios[best]), shape, bool(piled or shape < _ABRUPT))


def chances_past_largest(sizes: np.ndarray, slots: int) -> np.ndarray:
    """Of the sizes 0..slots. One more set passes the largest of n with the chance 1 / (n + 1), whatever their law."""
    chances, largest = np.zeros(slots + 1), int(sizes.max())
    if largest < slots and not (tail := fit_tail(sizes, 1)).hard:
        masses = -np.diff(tail.survival(largest + 0.5, np.arange(largest, slots + 1) + 0.5))
        chances[largest + 1 :] = masses / masses.sum() / (len(sizes) + 1)
    return chances
