"""Parquet, and GeoParquet."""

from __future__ import annotations

import contextlib
import io
import itertools
import json
import os
from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

from efdm_jax.errors import EfdmError
from efdm_jax.libraries import pl, require, shapely
from efdm_jax.tables.crs import DEGREES, as_projjson, crs_name
from efdm_jax.tables.formats.archives import Member
from efdm_jax.tables.places import Layer, split_geometry
from efdm_jax.tables.table import PIECE_ROWS, Piece, Table

_GEOMETRY = "geometry"
_GEOMETRIES = ("Geometry", "Geography")  # types of Parquet itself, which GeoParquet 2 uses


def parquet_layer(member: Member) -> Layer:
    with _opened(member) as file:
        names, rows, pairs = file.schema_arrow.names, file.metadata.num_rows, file.metadata.metadata or {}
        types = {column.path: json.loads(column.logical_type.to_json()) for column in file.schema}
        geo = json.loads(pairs.get(b"geo", '{"columns": {}}'))
        shapes = geo["columns"] or {name: one for name, one in types.items() if one["Type"] in _GEOMETRIES}
        name = geo.get("primary_column", next(iter(shapes), None))
        about = shapes.get(name, {})
    if about.get("encoding", "WKB").lower() not in ("wkb", "point", "multipoint"):
        raise EfdmError(f"{member.name} holds a native {about['encoding']}. Keep only points, or save a window as WKB.")

    def read(positions: Sequence[int]) -> Iterator[Piece]:
        with _opened(member) as file:
            for batch in file.iter_batches(PIECE_ROWS, columns=list({names[at] for at in positions})):
                yield [pl.Series(getattr(batch[names[at]], "storage", batch[names[at]])) for at in positions]

    table = Table(member.name, [name.strip() for name in names], rows, read)
    return Layer(table, names.index(name) if name in names else None, crs_name(about.get("crs", DEGREES)))


@contextlib.contextmanager
def _opened(member: Member) -> Iterator[Any]:
    arrow, parquet = require("pyarrow"), require("pyarrow.parquet", "pyarrow")
    try:
        with member.open() if member.path else io.BytesIO(member.whole()) as file:
            yield parquet.ParquetFile(file)
    except (arrow.ArrowException, OSError, KeyError, json.JSONDecodeError) as error:
        raise EfdmError(f"{member.name} cannot be read as Parquet: {str(error).splitlines()[0]}") from error


def write_geoparquet(path: Path, tables: Iterator[pl.DataFrame], coords: Sequence[str], crs: str) -> None:
    def with_wkb(table: pl.DataFrame) -> pl.DataFrame:
        shapes, others = split_geometry(table, coords)
        return others.with_columns(pl.Series(_GEOMETRY, shapely.to_wkb(shapes).tolist(), pl.Binary))

    column = {"encoding": "WKB", "geometry_types": ["Point"], "crs": as_projjson(crs)}
    geo = {"version": "1.1.0", "primary_column": _GEOMETRY, "columns": {_GEOMETRY: column}}
    write_parquet(path, map(with_wkb, tables), {"geo": json.dumps(geo)})


def write_parquet(path: Path, tables: Iterator[pl.DataFrame], metadata: dict[str, str] | None = None) -> None:
    """Coordinates do not compress, and trying would cost more than all the rest."""
    pieces = (table.to_arrow(compat_level=pl.CompatLevel.oldest()) for table in tables)
    first = next(pieces)
    labels = [field.name for field in first.schema if "string" in str(field.type)]
    options: dict[str, Any] = {"compression": "none", "use_dictionary": labels, "write_statistics": False}
    options |= {
        "column_encoding": {"set": "DELTA_BINARY_PACKED"},
        "write_batch_size": 2**16,
        "max_rows_per_page": 2**16,
    }
    schema = first.schema.with_metadata(metadata or {})
    with (
        require("pyarrow").OSFile(str(path), "wb") as file,
        require("pyarrow.parquet", "pyarrow").ParquetWriter(file, schema, **options) as writer,
        ThreadPoolExecutor(1) as disk,
    ):
        flushes = [disk.submit(os.fsync, file.fileno())]
        for piece in itertools.chain([first], pieces):
            writer.write_table(piece)
            if flushes[-1].done():  # the disk then works beside us, and not on all of it at the end
                flushes.append(disk.submit(os.fsync, file.fileno()))
        for flush in flushes:
            flush.result()  # the system reports a failed write only once
