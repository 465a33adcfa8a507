"""The area in which points can lie: reading it, and bringing back the generated points that stray from it."""

import dataclasses
import logging
import os
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from efdm_jax.errors import EfdmError
from efdm_jax.libraries import shapely
from efdm_jax.tables.crs import DEGREES, could_be_degrees, crs_name, in_degrees, title, transformed
from efdm_jax.tables.formats import open_shapes
from efdm_jax.tables.places import geometry_columns

log = logging.getLogger(__name__)


_REFLECTIONS = (1.0, 0.5, 2.0, 0.2, 4.0, 0.05, 16.0)  # how far inside, over how far outside, in the order tried
_REFUGES = 20_000


@dataclasses.dataclass(frozen=True)
class Window:
    text: str  # GeoJSON
    shape: Any  # shapely polygons, in the coordinates as they are written
    axes: list[int]  # of the points, for the shape's x and y

    @classmethod
    def of(cls, source: Any, coords: Sequence[str], target: str = "", role: str = "window") -> "Window":
        """`source` is a file, a GeoPandas frame or series, or a shapely geometry. It goes to the system `target`."""
        name, parts, crs = _read(source, role)
        parts = [part for part in parts if part is not None]
        while any(hasattr(part, "geoms") for part in parts):
            parts = list(shapely.get_parts(parts))
        for part in parts:
            if part.geom_type != "Polygon":
                raise EfdmError(f"{name} holds a {part.geom_type}, but a {role} is made of polygons. Keep only those.")
            if not part.is_valid:
                raise EfdmError(f"{name} has a polygon that is not valid: {shapely.is_valid_reason(part)}. Mend it.")
        shape = shapely.force_2d(shapely.union_all(parts))
        if not shape.area:
            raise EfdmError(f"{name} has no area. Give one or more polygons.")
        if crs is None:  # GeoJSON is meant to be in degrees, but is often written in the points' own coordinates
            crs = DEGREES if could_be_degrees(*shapely.get_coordinates(shape).T) and not in_degrees(target) else ""
        if crs and target and crs != target:
            if (shape := transformed(shape, crs, target)) is None:
                raise EfdmError(f"{name} cannot be moved from {title(crs)} to {title(target)}. Check its system.")
            log.info("The %s was transformed from %s to %s, that of the points.", role, title(crs), title(target))
        return cls.from_text(shapely.to_geojson(shape), coords)

    @classmethod
    def from_text(cls, text: str, coords: Sequence[str]) -> "Window":
        return cls(text, shapely.from_geojson(text), [list(coords).index(axis) for axis in geometry_columns(coords)])

    def holds(self, points: np.ndarray) -> np.ndarray:
        """The edge counts as inside."""
        shapely.prepare(self.shape)
        return shapely.intersects_xy(self.shape, points[:, self.axes])

    def confine(self, points: np.ndarray, snap: Callable[[np.ndarray], np.ndarray]) -> np.ndarray:
        """Mirror each stray in the nearest edge, which gives back what a smooth density spills over it.

        None is dropped, so sizes stay as they are. `snap` rounds as the data was.
        """
        points, strays = points.copy(), np.flatnonzero(~self.holds(points))
        if not len(strays):
            return points
        outside = points[strays][:, self.axes]
        edge = shapely.get_coordinates(shapely.shortest_line(self.shape, shapely.points(outside)))[::2]
        for reach in _REFLECTIONS:
            moved = points[strays]
            moved[:, self.axes] = edge + reach * (edge - outside)
            points[strays] = moved = snap(moved)
            left = ~self.holds(moved)
            strays, edge, outside = strays[left], edge[left], outside[left]
            if not len(strays):
                return points
        # By a sliver or a sharp corner, no image need be inside.
        places, (low, high) = np.tile(points[strays[0]], (_REFUGES, 1)), np.reshape(self.shape.bounds, (2, 2))
        places[:, self.axes] = np.random.default_rng(0).uniform(low, high, (_REFUGES, 2))
        inner = shapely.get_coordinates(shapely.point_on_surface(shapely.get_parts(self.shape)))[:_REFUGES]
        places[: len(inner), self.axes] = inner
        places = snap(places)
        places = places[self.holds(places)][:, self.axes]
        places = places if len(places) else inner
        points[strays[:, None], self.axes] = [places[((places - one) ** 2).sum(axis=1).argmin()] for one in edge]
        return points


def _read(source: Any, role: str) -> tuple[str, list[Any], str | None]:
    """A name, the shapes, and their coordinate system: empty if they have none, and None if a file does not say."""
    if isinstance(source, shapely.Geometry):
        return f"The {role}", [source], ""
    if not isinstance(source, str | os.PathLike):
        if not hasattr(source, "geometry"):
            raise EfdmError(f"A {role} is a file, a GeoPandas frame or a shapely polygon, but this is {source!r}.")
        return f"The {role}", list(source.geometry), crs_name(source.crs)
    if not (path := Path(source).expanduser()).exists():
        raise EfdmError(f"The {role} {path} cannot be read, as there is no such file.")
    layers = open_shapes(path)
    layers = [layer for layer in layers if (shapely.get_dimensions(layer[1]) == 2).any()] or layers[:1]
    if not layers:
        raise EfdmError(f"The {role} {path} cannot be read as polygons. Give GeoJSON, a shapefile, .gpkg or .fgb.")
    if len(layers) > 1:
        raise EfdmError(f"The {role} could be {' or '.join(name for name, _, _ in layers)}. Save one by itself.")
    return layers[0][0], list(layers[0][1]), layers[0][2] or None
