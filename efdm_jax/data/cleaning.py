"""Leaving out points that lie outside the user's bounds or window."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from efdm_jax.data.collection import Collection, split_rows
from efdm_jax.data.geography import Seam, find_seam
from efdm_jax.data.window import Window
from efdm_jax.errors import EfdmError
from efdm_jax.sets import sizes_of


def clean(found: Collection, bounds: Sequence[float], window: Any = "") -> None:
    """The window is a file or a shapely geometry."""
    points = found.places()
    if not len(points):
        raise EfdmError("Every set is empty, so there is nothing to learn. Check the coordinate columns.")
    if bounds:
        outside = outside_box(points, bounds, found.coords, found.degrees, "--bounds")
        _drop_some(found, "outside the bounds", outside, f"--bounds. The order is {_box_form(found.coords)},")
    if not isinstance(window, str) or window:
        found.window = Window.of(window, found.coords, found.system)
    if found.window:
        extent = ",".join(f"{value:g}" for value in found.window.shape.bounds)
        _drop_some(found, "outside the window", ~found.window.holds(found.places()), f"the window. It spans {extent},")
    points = found.places()
    if found.degrees and (seam := find_seam(points, found.degrees[0])):
        found.seam = seam
        found.sets = split_rows(seam.joined(np.concatenate(found.sets)), sizes_of(found.sets))
        found.notes.append(
            f"The data crosses the meridian at {seam.start + 360:g} degrees, so here its longitudes run on past that. "
            "Samples are written as the data was."
        )


def _drop_some(found: Collection, reason: str, outside: np.ndarray, area: str) -> None:
    if outside.all():
        points = found.places()
        extent = ",".join(f"{value:g}" for value in (*points.min(axis=0), *points.max(axis=0)))
        raise EfdmError(f"No point lies within {area} and the data spans {extent}.")
    found.drop_points(reason, outside)


def _box_form(coords: Sequence[str]) -> str:
    return ",".join(f"{end}_{name}" for end in ("min", "max") for name in coords)


def outside_box(
    points: np.ndarray, bounds: Sequence[float], coords: Sequence[str], degrees: tuple[int, int] | None, flag: str
) -> np.ndarray:
    form = _box_form(coords)
    if len(bounds) != 2 * len(coords):
        raise EfdmError(f"{flag} has {len(bounds)} numbers but needs {2 * len(coords)}: {form}.")
    low, high = np.reshape(bounds, (2, -1)).astype(float)
    shifted = points
    if degrees:  # a box may go across the 180th meridian: from 170 to -170, or to 190
        axis = degrees[0]
        high[axis] += 360 * (low[axis] > 0 > high[axis])
        shifted = Seam(axis, 0, low[axis]).joined(points) if np.isfinite(low[axis]) else points
    if not (low <= high).all():
        raise EfdmError(f"In {flag} a minimum is above its maximum. The order is {form}.")
    return ((shifted < low) | (shifted > high)).any(axis=1)
