"""The area in which points can lie: reading it, and bringing back the generated points that stray from it."""

import dataclasses
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import shapely

from efdm_jax.errors import EfdmError
from efdm_jax.tables.formats.geojson import geometry_columns

_REFLECTIONS = (1.0, 0.5, 2.0, 0.2, 4.0, 0.05, 16.0)  # how far inside, over how far outside, in the order tried
_REFUGES = 20_000


@dataclasses.dataclass(frozen=True)
class Window:
    text: str  # GeoJSON
    shape: Any  # shapely polygons, in the coordinates as they are written
    axes: list[int]  # of the points, for the shape's x and y

    @classmethod
    def of(cls, source: Any, coords: Sequence[str]) -> "Window":
        """`source` is a GeoJSON file or a shapely geometry."""
        name, parts = "The window", [source]
        if not isinstance(source, shapely.Geometry):
            name, parts = str(source), [_read(Path(source).expanduser())]
        while any(hasattr(part, "geoms") for part in parts):
            parts = list(shapely.get_parts(parts))
        for part in parts:
            if part.geom_type != "Polygon":
                raise EfdmError(f"{name} holds a {part.geom_type}, but a window is made of polygons. Keep only those.")
            if not part.is_valid:
                raise EfdmError(f"{name} has a polygon that is not valid: {shapely.is_valid_reason(part)}. Mend it.")
        shape = shapely.force_2d(shapely.union_all(parts))
        if not shape.area:
            raise EfdmError(f"{name} has no area. Give one or more polygons.")
        return cls.from_text(shapely.to_geojson(shape), coords)

    @classmethod
    def from_text(cls, text: str, coords: Sequence[str]) -> "Window":
        return cls(text, shapely.from_geojson(text), [list(coords).index(axis) for axis in geometry_columns(coords)])

    def holds(self, points: np.ndarray) -> np.ndarray:
        """The edge counts as inside."""
        shapely.prepare(self.shape)
        return shapely.intersects_xy(self.shape, points[:, self.axes])

    def confine(self, points: np.ndarray, snap: Callable[[np.ndarray], np.ndarray], refuge: np.ndarray) -> np.ndarray:
        """Mirror each stray in the nearest edge, which gives back what a smooth density spills over it.

        None is dropped, so sizes stay as they are. `snap` rounds as the data was, and `refuge` is a point inside.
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
        places, (low, high) = np.tile(refuge, (_REFUGES, 1)), np.reshape(self.shape.bounds, (2, 2))
        places[:, self.axes] = np.random.default_rng(0).uniform(low, high, (_REFUGES, 2))
        places = np.vstack([refuge, snap(places)])
        places = places[self.holds(places)][:, self.axes]
        points[strays[:, None], self.axes] = [places[((places - one) ** 2).sum(axis=1).argmin()] for one in edge]
        return points


def _read(path: Path) -> Any:
    try:
        return shapely.from_geojson(path.read_text(encoding="utf-8-sig"))
    except (OSError, ValueError, shapely.errors.ShapelyError) as error:
        raise EfdmError(f"The window {path} cannot be read as GeoJSON polygons: {error}.") from error
