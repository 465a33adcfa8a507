"""GeoJSON points, in and out. Properties are the other columns."""

from __future__ import annotations

import dataclasses
import json
import re
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from efdm_jax.errors import EfdmError
from efdm_jax.libraries import pl, shapely
from efdm_jax.tables.crs import DEGREES, crs_name, in_degrees
from efdm_jax.tables.formats.archives import Member
from efdm_jax.tables.formats.text import whole_text
from efdm_jax.tables.places import GEOGRAPHIC, PLANAR, geometry_columns
from efdm_jax.tables.table import Table, whole_table

_OURS = "efdm_jax"  # a foreign member, which keeps the names and the order of the coordinates


def geojson_table(member: Member, encoding: str) -> Table:
    try:
        head, features = _features(whole_text(member, encoding))
        crs = _crs(head)
        plain = GEOGRAPHIC if not crs or in_degrees(crs) else PLANAR
        ours = head.get(_OURS, {})
        axes = ours.get("geometry", plain)
        rows = [row for index, one in enumerate(features) for row in _rows(one, axes, member.name, index)]
        coords = tuple(map(str, ours.get("coords", axes[:2])))
    except (json.JSONDecodeError, KeyError, TypeError, AttributeError, RecursionError) as error:
        raise EfdmError(f"{member.name} is not a whole GeoJSON collection of features: {error!r}.") from error
    names = dict.fromkeys([*axes[:2], *(name for row in rows for name in row)])
    columns = {name: pl.Series([_text(row.get(name)) for row in rows], dtype=pl.String) for name in names}
    return dataclasses.replace(whole_table(member.name, columns, coords, crs), made_from=() if ours else ("geometry",))


def geojson_shapes(member: Member) -> tuple[np.ndarray, str]:
    """Of any kind, and their coordinate system if the file names it."""
    try:
        head, features = _features(whole_text(member))
        shapes = [json.dumps(shape) for one in features if (shape := one.get("geometry", one))]
        return shapely.from_geojson(np.array(shapes, object)), _crs(head)
    except (ValueError, TypeError, AttributeError, RecursionError, shapely.errors.ShapelyError) as error:
        raise EfdmError(f"{member.name} cannot be read as GeoJSON polygons: {error}.") from error


def _features(text: str) -> tuple[Any, list[Any]]:
    """The first document, which says what holds for all, and the features of all."""
    documents = list(_documents(text))
    return documents[0], [one for document in documents for one in document.get("features", [document])]


def _crs(document: dict[str, Any]) -> str:
    about = (document.get("crs") or {}).get("properties") or {}
    return crs_name(about.get("name") or about.get("code"))


def _documents(text: str) -> Iterator[Any]:
    """One collection, or a feature on each line."""
    decoder, gap, at = json.JSONDecoder(), re.compile(r"[^\s\x1e]"), 0
    while start := gap.search(text, at):
        document, at = decoder.raw_decode(text, start.start())
        yield document


def _rows(feature: dict[str, Any], axes: Sequence[str], source: str, index: int) -> list[dict[str, Any]]:
    geometry = feature["geometry"] or {"type": "Point", "coordinates": []}
    if geometry["type"] not in ("Point", "MultiPoint"):
        raise EfdmError(f"{source}: feature {index + 1} is a {geometry['type']}. Keep only points, or use centroids.")
    places = [geometry["coordinates"]] if geometry["type"] == "Point" else geometry["coordinates"]
    shared = (feature.get("properties") or {}) | dict.fromkeys(axes[:2])
    return [shared | dict(zip(axes, place, strict=False)) for place in places or [[]]]


def _text(value: Any) -> str | None:
    return None if value is None else str(value).removesuffix(".0" if isinstance(value, float) else "")


def write_geojson(path: Path, pieces: Iterator[pl.DataFrame], coords: Sequence[str], crs: str) -> None:
    axes = geometry_columns(coords)
    head: dict[str, Any] = {"type": "FeatureCollection", _OURS: {"geometry": axes, "coords": list(coords)}}
    if crs not in ("", DEGREES):
        head["crs"] = {"type": "name", "properties": {"name": crs}}
    with path.open("w", encoding="utf-8") as file:
        file.write(json.dumps(head)[:-1] + ', "features": [')
        for index, row in enumerate(row for piece in pieces for row in piece.iter_rows(named=True)):
            place = [row.pop(axis) for axis in axes]
            geometry = None if None in place else {"type": "Point", "coordinates": place}
            feature = {"type": "Feature", "geometry": geometry, "properties": row}
            file.write(f"{',' if index else ''}\n{json.dumps(feature)}")
        file.write("\n]}\n")
