"""Sets as a table: a column `set`, the coordinates, any marks and covariates.

An empty set is one row with empty coordinates.
"""

from __future__ import annotations

import logging
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from efdm_jax.errors import EfdmError
from efdm_jax.libraries import pl
from efdm_jax.tables.attributes import Column
from efdm_jax.tables.columns import geographic_axes
from efdm_jax.tables.files import replacing
from efdm_jax.tables.formats.arrays import write_npz, write_npz_columns
from efdm_jax.tables.formats.geojson import write_geojson
from efdm_jax.tables.formats.gis import gis_ending, pyogrio, write_gis
from efdm_jax.tables.formats.parquet import write_geoparquet, write_parquet
from efdm_jax.tables.places import geometry_columns
from efdm_jax.tables.table import PIECE_ROWS, as_text

log = logging.getLogger(__name__)


class GeneratedSet(NamedTuple):
    rows: np.ndarray  # the coordinates of one set's points, and then their marks
    covariates: np.ndarray


def check_output(path: Path, coords: Sequence[str] = ("x", "y")) -> None:
    suffix, gis = path.suffix.lower(), gis_ending(path)
    if not (gis or suffix in (".csv", ".parquet", ".geoparquet", ".geojson", ".npz")) or path.is_dir():
        raise EfdmError(
            f"Samples cannot be written to {path}. Name a file that ends in .gpkg, .fgb, .shp, .shp.zip, .geoparquet, "
            ".geojson, .npz, .csv or .parquet."
        )
    if gis or suffix.startswith(".geo"):
        geometry_columns(coords)
    if gis:
        pyogrio()


def as_table(
    sets: Sequence[GeneratedSet], coords: Sequence[str], extras: Sequence[Column], first: int = 0
) -> pl.DataFrame:
    """`extras` are the marks and then the covariates."""
    rows = [one.rows if len(one.rows) else np.full((1, one.rows.shape[1]), np.nan) for one in sets]
    index = np.repeat(np.arange(len(rows)), [len(points) for points in rows])
    cells = [*np.concatenate(rows).T, *np.stack([one.covariates for one in sets])[index].T]
    columns = [column.written(values) for column, values in zip((*map(Column, coords), *extras), cells, strict=True)]
    return pl.DataFrame([pl.Series("set", first + index), *columns])


def write_samples(path: Path, sets: Iterable[np.ndarray], coords: Sequence[str], crs: str = "") -> None:
    write_generated(path, (GeneratedSet(points, np.empty(0)) for points in sets), coords, (), crs)


def write_generated(
    path: Path, sets: Iterable[GeneratedSet], coords: Sequence[str], extras: Sequence[Column], crs: str
) -> None:
    """The sets are taken as they come, so their number does not bear on the memory, save for `extras` in .npz."""
    if path.suffix.lower() != ".npz" or extras:
        write_tables(
            path, (as_table(piece, coords, extras, first) for first, piece in _pieces(sets)), coords, extras, crs
        )
        return
    check_output(path, coords)
    with replacing(path) as scratch:
        write_npz(scratch, (one.rows for one in sets), coords)


def write_tables(
    path: Path, tables: Iterator[pl.DataFrame], coords: Sequence[str], extras: Sequence[Column], crs: str
) -> None:
    check_output(path, coords)
    suffix = path.suffix.lower()
    if gis_ending(path):
        write_gis(path, tables, coords, crs)
        return
    with replacing(path) as scratch:
        if suffix == ".npz":
            write_npz_columns(scratch, pl.concat(tables), coords)
        elif suffix == ".geojson":
            if not crs and not geographic_axes(coords):
                log.warning("Other programs will take %s and %s for longitude and latitude.", *coords[:2])
            write_geojson(scratch, tables, coords, crs)
        elif suffix == ".geoparquet":
            write_geoparquet(scratch, tables, coords, crs)
        elif suffix == ".parquet":
            write_parquet(scratch, tables)
        else:
            with scratch.open("wb") as file:
                for index, table in enumerate(tables):
                    guards = [{level: as_text(level) for level in column.levels} for column in extras]
                    guarded = [
                        table[one.name].replace(guard) for one, guard in zip(extras, guards, strict=True) if guard
                    ]
                    table.with_columns(guarded).rename(as_text).write_csv(file, include_header=index == 0)


def in_pieces(tables: Iterable[pl.DataFrame]) -> Iterator[pl.DataFrame]:
    """Small tables, joined into those of a size that is written well."""
    piece: list[pl.DataFrame] = []
    for table in tables:
        piece.append(table)
        if sum(map(len, piece)) >= PIECE_ROWS:
            yield pl.concat(piece, rechunk=True)
            piece = []
    if piece:
        yield pl.concat(piece, rechunk=True)


def _pieces(sets: Iterable[GeneratedSet]) -> Iterator[tuple[int, list[GeneratedSet]]]:
    """Runs of sets, each with the number of its first."""
    first, rows, piece = 0, 0, []
    for one in sets:
        piece.append(one)
        if (rows := rows + len(one.rows) + 1) >= PIECE_ROWS:
            yield first, piece
            first, rows, piece = first + len(piece), 0, []
    if piece:
        yield first, piece
