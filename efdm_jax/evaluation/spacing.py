"""Ripley's L and the nearest-neighbour distribution G of sets in the plane, with the border correction.

At a radius r, only points further than r from the window's edge serve as centres. Sets are pooled by summing the
numerators and the denominators.
"""

from typing import Any, NamedTuple

import numpy as np
from scipy.spatial.distance import cdist

from efdm_jax.libraries import shapely
from efdm_jax.sets import SetList

EARTH_RADIUS = 6_371_008.8  # metres
_MOST_CENTRES = 128  # per set; more would cost time and add little
_DEALS = 999


class Counts(NamedTuple):
    """Each is (sets, radii)."""

    pairs: np.ndarray  # other points within r of a centre
    expected: np.ndarray  # centres times the density of the other points
    accompanied: np.ndarray  # centres with another point within r
    centres: np.ndarray

    def curves(self, rows: Any = slice(None)) -> dict[str, np.ndarray]:
        """NaN where there is no centre."""
        pairs, expected, accompanied, centres = (counts[rows].sum(axis=0) for counts in self)
        with np.errstate(invalid="ignore"):
            return {"L": np.sqrt(pairs / expected / np.pi), "G": accompanied / centres}


def count_neighbours(sets: SetList, window: Any, radii: np.ndarray) -> Counts:
    """`window` is a shapely polygon, and `radii` rise. Points outside the window do not count."""
    rng, edge = np.random.default_rng(0), window.boundary
    shapely.prepare(window)
    table = np.zeros((4, len(sets), len(radii)))
    for row, points in enumerate(sets):
        points = rng.permutation(points[shapely.intersects_xy(window, points)])
        if not len(points):
            continue
        centres = points[:_MOST_CENTRES]
        distances = cdist(centres, points)
        np.fill_diagonal(distances, np.inf)
        centre, other = np.nonzero(distances <= radii[-1])
        cells = centre * len(radii) + np.searchsorted(radii, distances[centre, other])
        within = np.bincount(cells, minlength=len(centres) * len(radii)).reshape(len(centres), -1)
        counted = shapely.distance(edge, shapely.points(centres))[:, None] >= radii
        within = within.cumsum(axis=1) * counted
        parts = within, counted * (len(points) - 1) / window.area, within > 0, counted
        table[:, row] = [part.sum(axis=0) * len(points) / len(centres) for part in parts]
    return Counts(*table)


def envelopes(model: Counts, real: Counts, level: float) -> dict[str, np.ndarray]:
    """(2, radii) around each of the model's curves. Were both sides alike, all of the real curves would stay inside
    at all radii at once, but for a chance of `level`.

    This is the directional quantile envelope of Myllymäki and others (2017), with the sets dealt out anew between the
    sides in the place of simulations. Where a side has no centre, the envelope is NaN.
    """
    rng, first = np.random.default_rng(0), len(real.pairs)
    pooled = [np.concatenate(both) for both in zip(real, model, strict=True)]
    deals = rng.permuted(np.tile(np.arange(len(pooled[0])) < first, (_DEALS, 1)), axis=1).astype(float)
    ours, theirs = (Counts(*((side @ counts)[None] for counts in pooled)).curves() for side in (1 - deals, deals))
    gaps = {name: np.nan_to_num(theirs[name] - ours[name]) for name in ours}
    # A floor under each scale, for radii at which nearly all deals give the same.
    scales = {
        name: np.maximum(np.quantile([-gap, gap], 0.975, axis=1), np.abs(gap).max(axis=0) / 3 + 1e-12)
        for name, gap in gaps.items()
    }
    extremes = np.max([np.maximum(-gaps[name] / down, gaps[name] / up) for name, (down, up) in scales.items()], (0, 2))
    width = np.quantile(extremes, 1 - level, method="higher")
    return {name: curve + width * scales[name] * [[-1], [1]] for name, curve in model.curves().items()}


def in_metres(degrees: np.ndarray, centre: np.ndarray) -> np.ndarray:
    """(longitude, latitude) in Lambert's equal-area projection. Within 20 degrees of `centre`, lengths err by 1.6%."""
    (turn, latitude), middle = np.radians(degrees - [centre[0], 0]).T, np.radians(centre[1])
    sine, across = np.sin(latitude), np.cos(latitude) * np.cos(turn)
    stretch = EARTH_RADIUS * np.sqrt(2 / np.maximum(1 + np.sin(middle) * sine + np.cos(middle) * across, 1e-12))
    east, north = np.cos(latitude) * np.sin(turn), np.cos(middle) * sine - np.sin(middle) * across
    return stretch[:, None] * np.column_stack([east, north])
