"""From a file to its tables. The content says what format it is, not the name."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np

from efdm_jax.errors import EfdmError
from efdm_jax.tables.formats.archives import Member, members
from efdm_jax.tables.formats.arrays import npz_table
from efdm_jax.tables.formats.delimited import delimited_table
from efdm_jax.tables.formats.geojson import geojson_shapes, geojson_table
from efdm_jax.tables.formats.gis import SIDECARS, gis_layers, gis_suffix
from efdm_jax.tables.formats.parquet import parquet_layer
from efdm_jax.tables.formats.sheets import sheet_tables
from efdm_jax.tables.places import Layer, shapes_of, with_geometry
from efdm_jax.tables.table import Table

_OLD_EXCEL = b"\xd0\xcf\x11\xe0"
_NOT_DATA = (".md", ".pdf", ".html", ".xml", ".doc", ".docx", ".png", ".jpg")


def open_tables(path: Path, wanted: Sequence[str], encoding: str) -> tuple[list[Table], list[str]]:
    """The tables in a file, with a header that holds the `wanted` names if there is one, and what is no table."""
    tables, unread = [], []
    found = members(path)
    for member in _without_sidecars(found):
        if len(found) > 1 and (member.name.lower().endswith(_NOT_DATA) or not member.size):
            unread.append(member.name)
        else:
            tables += _tables(member, found, wanted, encoding)
    if not tables:
        raise EfdmError(f"{path} is empty. A table needs a header and one row per event.")
    return tables, unread


def open_shapes(path: Path) -> list[tuple[str, np.ndarray, str]]:
    """Each layer of geometries in a file, with its name and its coordinate system."""
    found, layers = members(path), []
    for member in _without_sidecars(found):
        if _is_json(member):
            layers.append((member.name, *geojson_shapes(member)))
        for table, position, crs in _layers(member, found, ""):
            if position is not None and table.rows:
                layers.append((table.source, np.concatenate([shapes_of(one) for [one] in table.read([position])]), crs))
    return layers


def _without_sidecars(found: list[Member]) -> list[Member]:
    stems = {member.name.lower().removesuffix(".shp") for member in found if member.name.lower().endswith(".shp")}
    sidecars = {stem + ending for stem in stems for ending in (*SIDECARS, ".shp.xml")}
    return [member for member in found if member.name.lower() not in sidecars]


def _is_json(member: Member) -> bool:
    return member.start(64).lstrip(b"\xef\xbb\xbf\xff\xfe\x00\x1e \t\r\n").startswith(b"{")


def _layers(member: Member, siblings: list[Member], encoding: str) -> list[Layer]:
    if (start := member.start(16)).startswith(b"PAR1"):
        return [parquet_layer(member)]
    return gis_layers(member, siblings, encoding) if gis_suffix(start) else []


def _tables(member: Member, siblings: list[Member], wanted: Sequence[str], encoding: str) -> list[Table]:
    if layers := _layers(member, siblings, encoding):
        return [table if at is None else with_geometry(table, at, crs) for table, at, crs in layers]
    if member.kind == "npz":
        return [npz_table(member)]
    if member.kind == "workbook" or member.start(8).startswith(_OLD_EXCEL):
        return sheet_tables(member, wanted)
    return [geojson_table(member, encoding) if _is_json(member) else delimited_table(member, wanted, encoding)]
