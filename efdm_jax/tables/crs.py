"""Coordinate systems, each under one name: an authority's code, or else its WKT."""

import functools
import re
from typing import Any

import numpy as np

from efdm_jax.libraries import pyproj, shapely

DEGREES = "EPSG:4326"
_EDGE_POINTS = 400  # along the extent of a shape, since its straight edges bend in another system


def _parsed(crs: Any) -> Any:
    try:
        return pyproj.CRS.from_user_input(crs)
    except pyproj.exceptions.CRSError:
        return None


def crs_name(crs: Any) -> str:
    """From a code, WKT or PROJJSON. Longitude always comes first here, so CRS84 is EPSG:4326. Other text is kept."""
    if not crs or (isinstance(crs, str) and crs == DEGREES):
        return crs or ""
    if (system := _parsed(re.sub("^srid:", "EPSG:", crs) if isinstance(crs, str) else crs)) is None:
        return str(crs)
    if system.equals(DEGREES, ignore_axis_order=True):
        return DEGREES
    code = system.to_authority(min_confidence=90)
    return ":".join(code) if code else system.to_wkt()


@functools.cache
def in_degrees(crs: str) -> bool:
    if crs in ("", DEGREES):
        return bool(crs)
    system = _parsed(crs)
    return system is not None and system.is_geographic and system.axis_info[0].unit_name.lower().startswith("degree")


def title(crs: str) -> str:
    return crs if len(crs) < 40 or _parsed(crs) is None else _parsed(crs).name


def as_projjson(crs: str) -> dict[str, Any] | None:
    return system.to_json_dict() if crs and (system := _parsed(crs)) else None


def could_be_degrees(x: np.ndarray, y: np.ndarray) -> bool:
    """A few may be off the globe, unless the others reach up to its edge, as pixels that run on past it do."""
    x, y = np.abs([x, y])[:, np.isfinite(x) & np.isfinite(y)]
    inside = (x <= 360) & (y <= 90)
    return bool(inside.all() or (inside.mean() > 0.95 and y[inside].max() < 80 and x[inside].max() < 340))


def look_like_degrees(x: np.ndarray, y: np.ndarray, presumed: bool = False) -> bool:
    """A picture, a plot or a pitch has its origin at a corner or in the middle. An area on Earth lies far from 0,0."""
    places = np.array([x, y])[:, np.isfinite(x) & np.isfinite(y) & ((x != 0) | (y != 0))]
    if not places.size or not could_be_degrees(x, y):
        return presumed and not places.size
    low, high = np.quantile(places, [0.02, 0.98], axis=1)
    if presumed:
        return not ((low >= 0) & (low < 0.25 * high)).all()
    fine, finer = (np.mean(np.abs(places - places.round(digits)) > 1e-9) > 0.4 for digits in (1, 3))
    return bool(fine and (np.maximum(low, -high) > (0.5 if finer else 5) * (high - low)).any())


def transformed(shape: Any, source: str, target: str) -> Any:
    """None if there is no way from the one system to the other, or the shape lies beyond their reach."""
    try:
        move = pyproj.Transformer.from_crs(source, target, always_xy=True).transform
    except pyproj.exceptions.ProjError:
        return None
    extent = np.ptp(np.reshape(shape.bounds, (2, 2)), axis=0).max()
    moved = shapely.transform(shapely.segmentize(shape, extent / _EDGE_POINTS), move, interleaved=False)
    return shapely.make_valid(moved, method="structure") if np.isfinite(shapely.get_coordinates(moved)).all() else None
