"""Parquet, and the points of GeoParquet."""

import contextlib
import io
import json
import tempfile
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import polars as pl

from efdm_jax.errors import EfdmError
from efdm_jax.tables.formats.archives import Member
from efdm_jax.tables.table import PIECE_ROWS, Piece, Table

_WKB_POINTS = [b"\x01" + kind.to_bytes(4, "little") for kind in (1, 1001, 0x80000001)]  # in 2-D, and twice in 3-D


def parquet_table(member: Member) -> Table:
    source: Any = member.path or member.whole()
    with _reading(member.name):
        scan = pl.scan_parquet(source, glob=False)
        stored, rows = scan.collect_schema().names(), scan.select(pl.len()).collect().item()
        geo = json.loads(pl.read_parquet_metadata(member.path or io.BytesIO(source)).get("geo", "null"))
        coords, crs = _axes(geo["columns"][geo["primary_column"]]) if geo else ((), "")
    # For each column: its place in the file, and which axis of a geometry it is.
    columns: dict[str, tuple[int, int | None]] = {name: (index, None) for index, name in enumerate(stored)}
    if geo:
        index, _ = columns.pop(geo["primary_column"])
        columns |= {name: (index, axis) for axis, name in enumerate(coords)}

    def read(positions: Sequence[int]) -> Iterator[Piece]:
        chosen = [list(columns.values())[position] for position in positions]
        query = scan.select(pl.nth(index).alias(f"c{at}") for at, (index, _) in enumerate(chosen))
        with _reading(member.name):
            for piece in query.collect_batches(chunk_size=PIECE_ROWS):
                parts = zip(piece.iter_columns(), chosen, strict=True)
                yield [part if axis is None else _wkb_axis(member.name, part, axis) for part, (_, axis) in parts]

    return Table(member.name, [name.strip() for name in columns], rows, read, coords, crs)


@contextlib.contextmanager
def _reading(source: str) -> Iterator[None]:
    try:
        yield
    except (pl.exceptions.PolarsError, OSError, KeyError, json.JSONDecodeError) as error:
        raise EfdmError(f"{source} cannot be read as Parquet: {str(error).splitlines()[0]}.") from error


def _axes(column: dict[str, Any]) -> tuple[tuple[str, ...], str]:
    crs = column.get("crs", {"type": "GeographicCRS"}) or {}
    name = "{authority}:{code}".format(**crs["id"]) if "id" in crs else ""
    return ("longitude", "latitude") if crs.get("type") == "GeographicCRS" else ("x", "y"), name


def _wkb_axis(source: str, shapes: pl.Series, axis: int) -> pl.Series:
    cells = shapes.to_list()
    if any(cell is not None and not (isinstance(cell, bytes) and cell[:5] in _WKB_POINTS) for cell in cells):
        raise EfdmError(f"{source} has a geometry that is not a point in WKB. Keep only points, or use centroids.")
    blank, start = np.float64(np.nan).tobytes(), 5 + 8 * axis
    packed = b"".join(cell[start : start + 8] if cell else blank for cell in cells)
    return pl.Series(np.frombuffer(packed, "<f8"), nan_to_null=True)


def write_parquet(path: Path, tables: Iterator[pl.DataFrame]) -> None:
    """polars cannot append to a file, so the pieces are written apart and then streamed into one."""
    with tempfile.TemporaryDirectory(prefix=path.name, dir=path.parent) as folder:
        try:
            pieces: list[Path] = []
            for table in tables:
                pieces.append(Path(folder) / f"{len(pieces)}.parquet")
                table.write_parquet(pieces[-1])
            pl.scan_parquet(pieces, glob=False, low_memory=True).sink_parquet(path)
        except pl.exceptions.ComputeError as error:  # how it reports a full disk
            raise OSError(str(error).rpartition("error: ")[2]) from error
