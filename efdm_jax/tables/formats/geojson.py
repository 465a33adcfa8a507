"""JSON records, and GeoJSON in and out. A feature is a record with a geometry, which shapely reads."""

from __future__ import annotations

import json
import re
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

from efdm_jax.errors import EfdmError
from efdm_jax.libraries import pl
from efdm_jax.tables.crs import DEGREES, crs_name
from efdm_jax.tables.formats.archives import Member
from efdm_jax.tables.formats.text import whole_text
from efdm_jax.tables.places import Layer, geometry_columns
from efdm_jax.tables.table import from_records

_OURS = "efdm_jax"  # a foreign member, which keeps the names and the order of the coordinates
_SHAPE = "\0"  # the name of a feature's geometry, which no property has
_GEOJSON_TYPES = ("Feature", "Point", "MultiPoint", "LineString", "MultiLineString", "Polygon", "MultiPolygon")


def json_layer(member: Member, encoding: str) -> Layer:
    try:
        head, *others = documents = list(_documents(whole_text(member, encoding)))
        rows = [_flat(one) for one in (documents if others else _records(head))]
        head = head if isinstance(head, dict) else {}
        about = (head["crs"].get("properties") or {}) if isinstance(head.get("crs"), dict) else {}
        ours = head.get(_OURS, {})
        axes, coords = tuple(ours.get("geometry", ())), tuple(ours.get("coords", ()))
    except (ValueError, TypeError, AttributeError, RecursionError) as error:
        raise EfdmError(f"{member.name} cannot be read as GeoJSON or JSON records: {error}.") from error
    table, crs = from_records(member.name, rows), crs_name(about.get("name") or about.get("code"))
    position = table.names.index(_SHAPE) if _SHAPE in table.names else None
    table.names, table.coords = ["geometry" if name == _SHAPE else name for name in table.names], coords
    return Layer(table, position, crs or None, axes)


def _records(document: Any) -> list[Any]:
    """A list of them, perhaps within an object, or columns as pandas writes them."""
    if isinstance(document, list) or document.get("type") in _GEOJSON_TYPES:
        return document if isinstance(document, list) else [document]
    if {"columns", "data"} <= document.keys():
        return [dict(zip(document["columns"], row, strict=True)) for row in document["data"]]
    flat = _flat(document)
    if lists := [one for one in flat.values() if isinstance(one, list) and one and isinstance(one[0], dict)]:
        return document.get("features") or max(lists, key=len)
    if not all(isinstance(one, list | dict) for one in document.values()):
        return [document]
    columns = [one.values() if isinstance(one, dict) else one for one in document.values()]
    return [dict(zip(document, row, strict=True)) for row in zip(*columns, strict=True)]


def _flat(record: dict[str, Any], prefix: str = "") -> dict[str, Any]:
    """Members of members are named as in location.lat."""
    feature = {"geometry", "properties"} <= record.keys() or record.get("type") == "Feature"
    if feature or (record.get("type") in _GEOJSON_TYPES and "coordinates" in record):
        shape = record.get("geometry") if feature else record
        shape = shape and re.sub(r'"(-?[\d.]+)"', r"\1", json.dumps(shape))  # numbers may be in quotes
        own = {"id": record["id"]} if "id" in record else {}
        return own | _flat(record.get("properties") or {}) | {prefix[:-1] or _SHAPE: shape}
    flat: dict[str, Any] = {}
    for name, value in record.items():
        flat |= _flat(value, f"{prefix}{name}.") if isinstance(value, dict) else {prefix + name: value}
    return flat


def _documents(text: str) -> Iterator[Any]:
    """One, or a record on each line."""
    decoder, gap, at = json.JSONDecoder(), re.compile(r"[^\s\x1e]"), 0
    while start := gap.search(text, at):
        document, at = decoder.raw_decode(text, start.start())
        yield document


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
