"""Columns that say how the coordinates of each row are meant: its hemispheres, its UTM zone or its EPSG code."""

from __future__ import annotations

import re

import numpy as np

from efdm_jax.data.collection import Collection
from efdm_jax.data.rows import HEMISPHERES, SYSTEMS, Rows
from efdm_jax.errors import EfdmError
from efdm_jax.libraries import pl, pyproj
from efdm_jax.tables.columns import geographic_axes
from efdm_jax.tables.crs import DEGREES

_ZONE = re.compile(r"(?i)(?:utm)?[\s_]*(?:zone)?[\s_]*(\d\d?)\s*([C-X]?)")


def into_one_plane(rows: Rows, found: Collection) -> None:
    """The points are changed in place."""
    degrees = geographic_axes(found.coords)
    for name, cells in rows.beside.items():
        if degrees and HEMISPHERES.fullmatch(name) and not re.search("band|letter", name):
            letters = cells.str.to_uppercase().str.extract(r"^([NSEW])(ORTH|OUTH|AST|EST)?$")
            for axis, letter in zip(degrees, "WS", strict=True):
                if (far := (letters == letter).fill_null(False).to_numpy()).any():
                    rows.points[far, axis] = -np.abs(rows.points[far, axis])
                    found.notes.append(f"{found.coords[axis]} is negative where {name} says {letter}.")
        elif not degrees and SYSTEMS.fullmatch(name) and len(found.coords) > 1:
            if (cells := _with_band(cells, rows)).drop_nulls().n_unique() > 1:
                _to_degrees(rows.points, name, cells, found)
            degrees = geographic_axes(found.coords)


def _with_band(zones: pl.Series, rows: Rows) -> pl.Series:
    """A zone's letter may have a column of its own. M is a southern band, as S need not be."""
    for name in filter(HEMISPHERES.fullmatch, rows.beside) if zones.str.contains(r"^\d\d?$").all() else ():
        if (letters := rows.beside[name].str.to_uppercase()).str.contains("^([C-X]|NORTH|SOUTH)$").all():
            return zones + letters.str.head(1).replace({} if re.search("band|letter", name) else {"S": "M"})
    return zones


def _to_degrees(points: np.ndarray, name: str, cells: pl.Series, found: Collection) -> None:
    labels = cells.drop_nulls().unique().sort().to_list()
    if (
        "zone" in name
        and "utm" not in name
        and not (all(map(_ZONE.fullmatch, labels)) and 1e5 < np.nanmedian(points[:, :2], axis=0).min() < 9e5)
    ):
        return  # zones of some other kind
    axes = [1, 0] if re.search(r"(?i)north|(?<![a-z])y(?![a-z])", found.coords[0]) else [0, 1]
    placed = np.isfinite(points[:, :2]).all(axis=1)
    for label in [*labels, *[None] * bool((cells.is_null().to_numpy() & placed).any())]:
        own = np.flatnonzero(cells.eq_missing(label).to_numpy() & placed)
        try:
            move = pyproj.Transformer.from_crs(_system(label or "", labels), DEGREES, always_xy=True).transform
            points[own[:, None], axes] = np.column_stack(
                move(points[own, axes[0]], points[own, axes[1]], errcheck=True)
            ).round(8)
        except pyproj.exceptions.ProjError as error:
            raise EfdmError(
                f"By column {name!r}, the rows lie in different zones or coordinate systems, so they cannot share a "
                f"plane, and {label or 'a blank'} does not say which. Write EPSG codes there, or convert the points."
            ) from error
    found.coords, found.crs = (*(("longitude", "latitude")[axis] for axis in axes), *found.coords[2:]), DEGREES
    found.notes.append(
        f"By column {name!r} the rows lie in {len(labels)} systems, so all were moved to WGS 84 degrees."
    )


def _system(label: str, labels: list[str]) -> str:
    """A zone needs its hemisphere. S may be the south or a northern band, so only an N beside it settles that."""
    if not (zone := _ZONE.fullmatch(label)):
        return f"EPSG:{label}" if label.isdecimal() else label
    band, bands = zone[2].upper(), {one[-1].upper() for one in labels}
    if not band or (band == "S" and bands == {"S"}) or not 1 <= int(zone[1]) <= 60:
        return ""
    south = band < "N" or (band == "S" and bands == {"N", "S"})
    return f"EPSG:{(32700 if south else 32600) + int(zone[1])}"
