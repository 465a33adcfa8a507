"""What the classifier sees of a set: numbers that each have a name, so that it can say what it went by."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree
from scipy.spatial.distance import pdist

from efdm_jax.sets import SetList

_NEIGHBOURS = 6
_MOST_POINTS, _MOST_PAIRED, _MOST_MAPPED = 256, 96, 30_000  # of one set, of one set, and of the map
_REGIONS = 16
_TINY = 1e-12
_SUMMARIES = ("the mean", "the spread", "the lowest", "the lowest tenth", "the median", "the top tenth", "the highest")
_RANKS = np.array([0, 0.1, 0.5, 0.9, 1])
_PAIR_RANKS = (2, 10, 30, 50, 70, 90)
_OF_A_POINT = [
    *(("spacing", f"distance to the {rank} neighbour") for rank in ("nearest", "second", "third", "sixth")),
    *(("spacing", f"ratio of the distances to the nearest and the {rank} neighbour") for rank in ("second", "fourth")),
    *(("local order", f"alignment of the nearest and the {rank} neighbour") for rank in ("second", "third")),
    ("local order", "roundness of a point's neighbourhood"),
    ("local order", "lopsidedness of a point's neighbourhood"),
    ("stray points", "distance to the points of other real sets"),
]
_GAP_RANKS, _LAGS, _RUNS = (2, 10, 25, 50, 75, 90, 100), (1, 2, 4), (1, 4, 16)
_OF_A_LINE = [f"the gap that {rank}% are within" for rank in _GAP_RANKS]
_OF_A_LINE += [f"the rank correlation of gaps {lag} apart" for lag in _LAGS]
_OF_A_LINE += [f"the variation of the length of {run} gap(s) in a row" for run in _RUNS]
_OF_AN_AXIS = [("position", "centre"), ("shape", "spread"), ("shape", "skew"), ("shape", "kurtosis")]
_OF_AN_AXIS += [("outline", "lowest point"), ("outline", "highest point")]


class Feature(NamedTuple):
    family: str
    name: str


class Features:
    """The `mapped` sets say where real points lie. They must be on neither side of the test."""

    def __init__(self, mapped: SetList) -> None:
        rng = np.random.default_rng(0)
        pooled = rng.permutation(np.concatenate(mapped))[:_MOST_MAPPED]
        centres = pooled[:_REGIONS]
        for _ in range(10):  # k-means; the regions need only be compact
            region = KDTree(centres).query(pooled[:4000])[1]
            centres = np.stack([pooled[:4000][region == one].mean(axis=0) for one in np.unique(region)])
        self._map, self._regions = KDTree(pooled), KDTree(centres)

    def names(self, axes: Sequence[str]) -> list[Feature]:
        return [
            Feature("size", "the number of points"),
            *(Feature(family, f"the {name} along {axis}") for family, name in _OF_AN_AXIS for axis in axes),
            *(Feature("shape", f"the spread along principal axis {at + 1}") for at in range(len(axes))),
            *(Feature("shape", f"the correlation of {axes[a]} and {axes[b]}") for a, b in _axis_pairs(len(axes))),
            *(Feature("distances", f"the distance that {rank}% of the pairs are within") for rank in _PAIR_RANKS),
            *(Feature("position", f"the share of points in region {at + 1}") for at in range(self._regions.n)),
            *(Feature(family, f"{summary} of the {name}") for summary in _SUMMARIES for family, name in _OF_A_POINT),
            *(Feature("gaps", name) for name in _OF_A_LINE * (len(axes) == 1)),
        ]

    def __call__(self, sets: SetList) -> np.ndarray:
        """(sets, features). What a set is too small to have is 0."""
        rng, table = np.random.default_rng(0), np.zeros((len(sets), len(self.names("?" * self._map.m))))
        for row, points in zip(table, sets, strict=True):
            if len(points):
                points = rng.permutation(points)
                shares = np.bincount(self._regions.query(points)[1], minlength=self._regions.n) / len(points)
                pairs = np.sort(pdist(points[:_MOST_PAIRED])) if len(points) > 1 else np.zeros(1)
                pairs = pairs[np.array(_PAIR_RANKS) * len(pairs) // 100]
                parts = [[len(points)], _moments(points), pairs, shares, self._local(points).ravel()]
                row[:] = np.concatenate([*parts, gap_features(points[:, 0]) if self._map.m == 1 else []])
        return table

    def _local(self, points: np.ndarray) -> np.ndarray:
        """(summaries, features of a point). In a small set the furthest neighbour stands in for those that lack."""
        centres, ranks = points[:_MOST_POINTS], np.minimum(np.arange(1, _NEIGHBOURS + 1), len(points) - 1)
        distance, index = KDTree(points).query(centres, k=ranks + 1)
        offsets = points[index] - centres[:, None]
        directions = offsets / (distance[..., None] + _TINY)
        scatter = np.linalg.eigvalsh(offsets[:, :4].swapaxes(1, 2) @ offsets[:, :4])
        table = np.column_stack(
            [
                distance[:, [0, 1, 2, 5]],
                distance[:, :1] / (distance[:, [1, 3]] + _TINY),
                np.abs((directions[:, :1] * directions[:, 1:3]).sum(axis=-1)),
                scatter[:, 0] / (scatter[:, -1] + _TINY),
                np.linalg.norm(directions[:, :4].mean(axis=1), axis=-1),
                self._map.query(centres, k=[min(3, self._map.n)])[0],
            ]
        )
        ranked = np.sort(table, axis=0)[np.rint(_RANKS * (len(table) - 1)).astype(int)]
        return np.vstack([table.mean(axis=0), table.std(axis=0), ranked])


def gap_features(times: np.ndarray) -> np.ndarray:
    """Of points on a line: their gaps, in units of the mean one, and the order of those."""
    times = np.sort(times)
    if len(gaps := np.diff(times)) < 2:
        return np.zeros(len(_OF_A_LINE))
    ranks = gaps.argsort().argsort() - (len(gaps) - 1) / 2
    order = [ranks[lag:] @ ranks[:-lag] / (ranks @ ranks) for lag in _LAGS]
    runs = (times[run:] - times[:-run] if run < len(times) else np.zeros(1) for run in _RUNS)
    sizes = np.log(np.percentile(gaps, _GAP_RANKS) / (gaps.mean() + _TINY) + 1e-6)
    return np.concatenate([sizes, order, [one.std() / (one.mean() + _TINY) for one in runs]])


def _axis_pairs(dim: int) -> list[tuple[int, int]]:
    return [(axis, axis + 1) for axis in range(dim - 1)]


def _moments(points: np.ndarray) -> np.ndarray:
    offsets = points - (centre := points.mean(axis=0))
    covariance = offsets.T @ offsets / len(points)
    spread = np.sqrt(np.diag(covariance))
    scores = offsets / (spread + _TINY)
    squares = scores * scores
    by_axis = centre, spread, (squares * scores).mean(axis=0), (squares * squares).mean(axis=0)
    principal = np.sqrt(np.linalg.eigvalsh(covariance).clip(0))[::-1]
    correlations = [np.mean(scores[:, a] * scores[:, b]) for a, b in _axis_pairs(len(centre))]
    return np.concatenate([*by_axis, points.min(axis=0), points.max(axis=0), principal, correlations])
