"""What holds only for longitude and latitude: their range, a swap of the two, and the 180th meridian."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from efdm_jax.tables.columns import geographic_axes

_POLAR = 72.0
_WIDEST_CROSSING = 30.0  # degrees without a point, at the meridian where the numbers jump


class Seam(NamedTuple):
    """Longitudes written from `start` to `start + 360` are modelled from `cut` to `cut + 360`, in one piece."""

    axis: int
    start: float
    cut: float

    def joined(self, points: np.ndarray) -> np.ndarray:
        return self._turned(points, self.cut)

    def as_written(self, points: np.ndarray) -> np.ndarray:
        return self._turned(points, self.start)

    def _turned(self, points: np.ndarray, low: float) -> np.ndarray:
        points, longitude = points.copy(), points[..., self.axis]
        turns = np.floor((longitude - low) / 360)
        points[..., self.axis] = np.where(turns != 0, np.round(longitude - 360 * turns, 12), longitude)
        return points


def off_the_globe(points: np.ndarray, axes: tuple[int, int]) -> np.ndarray:
    longitude, latitude = (points[:, axis] for axis in axes)
    return (np.abs(latitude) > 90) | (np.abs(longitude) > 360)


def judge_degrees(points: np.ndarray, coords: Sequence[str]) -> tuple[tuple[int, int] | None, list[str]]:
    """The axes of longitude and latitude, if the names and the values both say so, and warnings."""
    axes = geographic_axes(coords)
    if axes is None or not len(points):
        return None, []
    longitude, latitude = (np.abs(points[:, axis]) for axis in axes)
    names = " and ".join(coords[axis] for axis in axes)
    advice = "If so, exchange the names of the two columns."
    if np.mean(longitude <= 90) > 0.95 and np.mean((latitude > 90) & (latitude <= 180)) > 0.2:
        return None, [f"{names} look swapped: many latitudes are beyond 90 degrees. {advice}"]
    if off_the_globe(points, axes).mean() > 0.5:
        return None, [f"{names} are mostly out of range for degrees, so they are taken as plain numbers."]
    if np.median(latitude) > _POLAR > np.median(longitude):
        return axes, [f"{names} look swapped: most points lie within {90 - _POLAR:g} degrees of a pole. {advice}"]
    return axes, []


def find_seam(points: np.ndarray, axis: int) -> Seam | None:
    """Cut the circle where it is emptiest, if the data goes across the place where the numbers jump."""
    ranks = np.quantile(points[:, axis], np.linspace(0, 1, 201), method="nearest")
    across, gaps = 360 - (ranks[-1] - ranks[0]), np.diff(ranks)
    if across > _WIDEST_CROSSING or gaps.max() < 2 * max(across, 0) + _WIDEST_CROSSING:
        return None
    return Seam(axis, -180.0 if ranks[0] < 0 else 0.0, float(np.round(ranks[gaps.argmax()] + gaps.max() / 2)))
