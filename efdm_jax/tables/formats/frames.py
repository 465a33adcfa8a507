"""pandas and GeoPandas frames, in and out. Neither package is imported unless the caller asks for a frame."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import Any

from efdm_jax.libraries import pl, require, shapely
from efdm_jax.tables.crs import crs_name
from efdm_jax.tables.formats.arrays import array_column
from efdm_jax.tables.places import split_geometry, with_geometry
from efdm_jax.tables.table import PIECE_ROWS, Piece, Table, whole_table

_SOURCE = "The frame"


def is_frame(value: Any) -> bool:
    return hasattr(value, "columns")


def frame_table(frame: Any) -> Table:
    if isinstance(frame, pl.DataFrame):
        return whole_table(_SOURCE, frame.to_dict())
    if any(name is not None and name not in frame.columns for name in frame.index.names):
        frame = frame.reset_index()
    geometry = getattr(frame, "active_geometry_name", None)

    def read(positions: Sequence[int]) -> Iterator[Piece]:
        for start in range(0, len(frame), PIECE_ROWS):
            yield [_column(frame.iloc[start : start + PIECE_ROWS, position]) for position in positions]

    names = [".".join(filter(None, map(str, name))) if isinstance(name, tuple) else str(name) for name in frame.columns]
    table = Table(_SOURCE, list(map(str.strip, names)), len(frame), read)
    return with_geometry(table, list(frame.columns).index(geometry), crs_name(frame.crs)) if geometry else table


def _column(values: Any) -> pl.Series:
    if values.dtype.name == "geometry":
        return pl.Series(shapely.to_wkb(values.to_numpy()).tolist(), dtype=pl.Binary)
    array = values.to_numpy()
    return array_column(array if array.dtype.kind in "fiuM" else values.to_numpy(object, na_value=None))


def as_frame(table: pl.DataFrame, coords: Sequence[str], crs: str, geometry: bool) -> Any:
    library = require("geopandas" if geometry else "pandas")
    shapes, table = split_geometry(table, coords) if geometry else (None, table)
    columns = {column.name: column.to_numpy() for column in table.iter_columns()}
    return library.GeoDataFrame(columns, geometry=shapes, crs=crs or None) if geometry else library.DataFrame(columns)
