"""Sets as a table: a column `set`, then the coordinates. An empty set is one row with empty coordinates."""

import logging
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path

import numpy as np
import polars as pl

from efdm_jax.data.columns import geographic_axes
from efdm_jax.data.events import Reading, read_events
from efdm_jax.data.formats.arrays import write_npz
from efdm_jax.data.formats.geojson import geometry_columns, write_geojson
from efdm_jax.data.formats.parquet import write_parquet
from efdm_jax.data.tables import PIECE_ROWS, as_text
from efdm_jax.errors import EfdmError
from efdm_jax.files import replacing
from efdm_jax.sets import SetList

log = logging.getLogger(__name__)


def check_output(path: Path, coords: Sequence[str] = ("x", "y")) -> None:
    if path.suffix.lower() not in (".csv", ".parquet", ".geojson", ".npz") or path.is_dir():
        raise EfdmError(
            f"Samples cannot be written to {path}. Name a file that ends in .geojson, .npz, .csv or .parquet."
        )
    if path.suffix.lower() == ".geojson":
        geometry_columns(coords)


def as_table(sets: SetList, coords: Sequence[str], first: int = 0) -> pl.DataFrame:
    rows = [points if len(points) else np.full((1, len(coords)), np.nan) for points in sets]
    columns = {"set": np.repeat(first + np.arange(len(rows)), [len(points) for points in rows])}
    return pl.DataFrame(columns | dict(zip(coords, np.concatenate(rows).T, strict=True)), nan_to_null=True)


def write_samples(path: Path, sets: Iterable[np.ndarray], coords: Sequence[str], crs: str = "") -> None:
    """The sets are taken as they come, so their number does not bear on the memory."""
    check_output(path, coords)
    suffix = path.suffix.lower()
    tables = (as_table(piece, coords, first) for first, piece in _pieces(sets))
    with replacing(path) as scratch:
        if suffix == ".npz":
            write_npz(scratch, sets, coords)
        elif suffix == ".geojson":
            if not crs and not geographic_axes(coords):
                log.warning("Other programs will take %s and %s for longitude and latitude.", *coords[:2])
            write_geojson(scratch, tables, coords, crs)
        elif suffix == ".parquet":
            write_parquet(scratch, tables)
        else:
            with scratch.open("wb") as file:
                for index, table in enumerate(tables):
                    table.rename(as_text).write_csv(file, include_header=index == 0)


def _pieces(sets: Iterable[np.ndarray]) -> Iterator[tuple[int, SetList]]:
    """Runs of sets, each with the number of its first."""
    first, rows, piece = 0, 0, []
    for points in sets:
        piece.append(points)
        if (rows := rows + len(points) + 1) >= PIECE_ROWS:
            yield first, piece
            first, rows, piece = first + len(piece), 0, []
    if piece:
        yield first, piece


def read_samples(path: Path, coords: Sequence[str]) -> SetList:
    found = read_events([str(path)], Reading(coords, "set", screened=False))
    if found.dropped:
        reasons = ", ".join(f"{reason}: {count:,}" for reason, count in found.dropped.items())
        raise EfdmError(f"{path} has rows that cannot be scored ({reasons}). Mend or remove them.")
    return found.sets
