"""The region in which a user has seen all points: a box, or polygons."""

import dataclasses
import os
from collections.abc import Sequence
from typing import Any

import numpy as np

from efdm_jax.data.cleaning import outside_box
from efdm_jax.data.geography import Seam
from efdm_jax.data.window import Window
from efdm_jax.libraries import shapely

_CELLS = 128  # along each side of the grid on which polygons become boxes


@dataclasses.dataclass(frozen=True)
class SeenRegion:
    """Its methods take and give coordinates that run on past any seam."""

    coords: tuple[str, ...]
    degrees: tuple[int, int] | None
    seam: Seam | None
    box: tuple[float, ...] = ()
    polygons: Window | None = None

    @classmethod
    def of(cls, source: Any, coords: tuple[str, ...], degrees: Any, seam: Seam | None, crs: str) -> "SeenRegion":
        """`source` is all minima and then all maxima, anything that a window can be, or None for everywhere."""
        if source is None:
            source = np.repeat([-np.inf, np.inf], len(coords))
        if isinstance(source, Sequence | np.ndarray) and not isinstance(source, str | os.PathLike):
            return cls(coords, degrees, seam, box=tuple(source))
        return cls(coords, degrees, seam, polygons=Window.of(source, coords, crs, "region"))

    @property
    def identity(self) -> Any:
        return self.polygons.text if self.polygons else self.box

    def holds(self, points: np.ndarray) -> np.ndarray:
        if self.polygons:
            return self.polygons.holds(self.seam.as_written(points) if self.seam else points)
        return ~outside_box(points, self.box, self.coords, self.degrees, "--region")

    def boxes(self, extent: np.ndarray) -> np.ndarray:
        """(2, boxes, dim): lows and highs of boxes that make it up without overlap, as far as (2, dim) reaches."""
        if self.polygons:
            return self._strips(self.polygons, extent)
        box = np.reshape(self.box, (2, 1, -1)).astype(float)
        if not self.degrees or not np.isfinite(sides := box[:, 0, self.degrees[0]]).all():
            return box
        sides[1] += 360 * (sides[0] > sides[1])
        if np.ptp(sides) < 360:  # of its images round the globe, the one nearest the data
            sides += 360 * np.rint((extent[:, self.degrees[0]].mean() - sides.mean()) / 360)
        return box

    def _strips(self, polygons: Window, extent: np.ndarray) -> np.ndarray:
        corners = np.tile(extent[0], (shapely.get_num_coordinates(polygons.shape), 1))
        corners[:, polygons.axes] = shapely.get_coordinates(polygons.shape)
        corners = (self.seam.joined(corners) if self.seam else corners).clip(*extent)[:, polygons.axes]
        edges = np.linspace(corners.min(axis=0), corners.max(axis=0), _CELLS + 1).T
        centres = np.tile(extent[0], (_CELLS, _CELLS, 1))
        centres[..., polygons.axes] = np.stack(np.meshgrid(*(edges[:, 1:] + edges[:, :-1]) / 2), axis=-1)
        cells = self.holds(centres.reshape(_CELLS**2, -1)).reshape(_CELLS, _CELLS)
        bands = np.flatnonzero(np.append(True, (cells[1:] != cells[:-1]).any(axis=1)))
        band, ends = np.nonzero(np.diff(np.pad(cells[bands], ((0, 0), (1, 1)))))
        rows = np.append(bands, _CELLS)[np.stack([band[::2], band[::2] + 1])]
        boxes = np.tile([[[-np.inf]], [[np.inf]]], (1, len(band) // 2, len(self.coords)))
        boxes[..., polygons.axes] = np.stack([edges[0][ends.reshape(-1, 2).T], edges[1][rows]], axis=-1)
        return boxes
