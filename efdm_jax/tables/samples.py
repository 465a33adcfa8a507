"""Sets as a table: a column `set`, the coordinates, any marks and covariates.

An empty set is one row with empty coordinates.
"""

from __future__ import annotations

import itertools
import logging
from collections.abc import Iterable, Iterator, Sequence, Sized
from pathlib import Path
from typing import NamedTuple, TypeVar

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
from efdm_jax.threads import one_ahead

log = logging.getLogger(__name__)

Rows = TypeVar("Rows", bound=Sized)


class Generated(NamedTuple):
    """Consecutive sets. They travel in such blocks, since work for each set by itself would hold a GPU back."""

    rows: np.ndarray  # of one set after another: the coordinates of a point, and then its marks
    sizes: np.ndarray
    covariates: np.ndarray  # (sets, covariates)

    @classmethod
    def of(cls, sets: Sequence[np.ndarray], covariates: np.ndarray | None = None) -> Generated:
        sizes = np.fromiter(map(len, sets), np.int64, len(sets))
        return cls(np.concatenate(sets), sizes, np.empty((len(sets), 0)) if covariates is None else covariates)

    @classmethod
    def joined(cls, blocks: Iterable[Generated]) -> Generated:
        return cls(*map(np.concatenate, zip(*blocks, strict=True)))

    @property
    def sets(self) -> list[np.ndarray]:
        return [self.rows[start:end] for start, end in itertools.pairwise([0, *np.cumsum(self.sizes).tolist()])]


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


def as_table(block: Generated, coords: Sequence[str], extras: Sequence[Column], first: int = 0) -> pl.DataFrame:
    """`extras` are the marks and then the covariates."""
    rows, lines = block.rows, np.maximum(block.sizes, 1)
    if not block.sizes.all():
        rows = np.insert(rows, np.cumsum(block.sizes)[block.sizes == 0], np.nan, axis=0)
    cells = [*rows.T, *block.covariates.T.repeat(lines, axis=1)]
    columns = [column.written(values) for column, values in zip((*map(Column, coords), *extras), cells, strict=True)]
    return pl.DataFrame([pl.Series("set", np.arange(first, first + len(lines)).repeat(lines)), *columns])


def write_samples(path: Path, sets: Iterable[np.ndarray], coords: Sequence[str], crs: str = "") -> None:
    write_generated(path, map(Generated.of, _runs(sets)), coords, (), crs)


def write_generated(
    path: Path, blocks: Iterable[Generated], coords: Sequence[str], extras: Sequence[Column], crs: str
) -> None:
    """The sets are taken as they come, so their number does not bear on the memory, save for `extras` in .npz."""
    if path.suffix.lower() != ".npz" or extras:
        write_tables(path, one_ahead(_tables(blocks, coords, extras)), coords, extras, crs)
        return
    check_output(path, coords)
    with replacing(path) as scratch:
        write_npz(scratch, (points for block in one_ahead(blocks) for points in block.sets), coords)


def _tables(blocks: Iterable[Generated], coords: Sequence[str], extras: Sequence[Column]) -> Iterator[pl.DataFrame]:
    first = 0
    for block in blocks:
        yield as_table(block, coords, extras, first)
        first += len(block.sizes)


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
    return (pl.concat(run, rechunk=True) for run in _runs(tables))


def _runs(parts: Iterable[Rows]) -> Iterator[list[Rows]]:
    """Consecutive parts with about `PIECE_ROWS` rows in all."""
    rows, run = 0, []
    for part in parts:
        run.append(part)
        if (rows := rows + len(part) + 1) >= PIECE_ROWS:
            yield run
            rows, run = 0, []
    if run:
        yield run
