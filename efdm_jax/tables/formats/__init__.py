"""From a file to its tables. The content says what format it is, not the name."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np

from efdm_jax.errors import EfdmError
from efdm_jax.libraries import pl, shapely
from efdm_jax.tables.formats.archives import Member, members
from efdm_jax.tables.formats.arrays import npz_table
from efdm_jax.tables.formats.delimited import delimited_table
from efdm_jax.tables.formats.geojson import json_layer
from efdm_jax.tables.formats.gis import SIDECARS, gis_layers, gis_suffix
from efdm_jax.tables.formats.parquet import parquet_layer
from efdm_jax.tables.formats.quakeml import quakeml_table
from efdm_jax.tables.formats.sheets import sheet_tables
from efdm_jax.tables.places import Layer, shapes_of, with_geometry
from efdm_jax.tables.table import NOT_DATA, Table, cells_as_text

_OLD_EXCEL = b"\xd0\xcf\x11\xe0"


def open_tables(path: Path, wanted: Sequence[str], encoding: str) -> tuple[list[Table], list[str]]:
    """The tables in a file, with a header that holds the `wanted` names if there is one, and what is no table."""
    tables, unread = [], []
    found = members(path)
    for member in _without_sidecars(found):
        if len(found) > 1 and (NOT_DATA.search(member.name) or not member.size or _markup(member) == "other"):
            unread.append(member.name)
        else:
            tables += _tables(member, found, wanted, encoding)
    if not tables:
        raise EfdmError(f"{path} is empty. A table needs a header and one row per event.")
    return tables, unread


def open_shapes(path: Path) -> list[tuple[str, np.ndarray, str | None]]:
    """Each layer of geometries in a file, with its name and its coordinate system, or None for GeoJSON's default."""
    found, layers = members(path), []
    for member in _without_sidecars(found):
        for table, position, crs, _ in _layers(member, found, ""):
            if position is not None and table.rows:
                cells = pl.concat([one for [one] in table.read([position])])
                if shapely.is_geometry(shapes := shapes_of(cells)).sum() < cells_as_text(cells).count():
                    raise EfdmError(f"{table.source} has a shape that cannot be read. Are its rings closed?")
                layers.append((table.source, shapes, crs))
    return layers


def _without_sidecars(found: list[Member]) -> list[Member]:
    stems = {member.name.lower().removesuffix(".shp") for member in found if member.name.lower().endswith(".shp")}
    sidecars = {stem + ending for stem in stems for ending in (*SIDECARS, ".shp.xml")}
    return [member for member in found if member.name.lower() not in sidecars]


def _markup(member: Member) -> str:
    start = member.start(2048).translate(None, b"\xef\xbb\xbf\xff\xfe\x00\x1e \t\r\n").lower()
    if start.startswith((b"<?xml", b"<kml", b"<q:", b"<quakeml")):
        return "kml" if b"<kml" in start else "quakeml" if b"quakeml" in start else "other"
    return "json" if start.startswith((b"{", b"[{", b"[]")) else ""


def _layers(member: Member, siblings: list[Member], encoding: str) -> list[Layer]:
    if (start := member.start(16)).startswith(b"PAR1"):
        return [parquet_layer(member)]
    if (markup := _markup(member)) == "json":
        return [json_layer(member, encoding)]
    suffix = ".kml" if markup == "kml" else gis_suffix(start)
    return gis_layers(member, suffix, siblings, encoding) if suffix else []


def _tables(member: Member, siblings: list[Member], wanted: Sequence[str], encoding: str) -> list[Table]:
    if layers := _layers(member, siblings, encoding):
        return [layer.table if layer.geometry is None else with_geometry(*layer) for layer in layers]
    if member.kind == "npz" or member.start(8).startswith(b"\x93NUMPY"):
        return [npz_table(member)]
    if member.kind == "workbook" or member.start(8).startswith(_OLD_EXCEL):
        return sheet_tables(member, wanted)
    if (markup := _markup(member)) == "other":
        raise EfdmError(f"{member.name} is XML, but neither KML nor QuakeML. Export it as a table.")
    return [quakeml_table(member) if markup else delimited_table(member, wanted, encoding)]
