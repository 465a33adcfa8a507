"""pandas and GeoPandas frames, in and out. Neither package is imported unless the caller asks for a frame."""

import importlib
from collections.abc import Iterator, Sequence
from typing import Any

import polars as pl

from efdm_jax.errors import EfdmError
from efdm_jax.tables.formats.arrays import array_column
from efdm_jax.tables.formats.geojson import geometry_columns
from efdm_jax.tables.table import PIECE_ROWS, Piece, Table, whole_table

_SOURCE = "The frame"


def is_frame(value: Any) -> bool:
    return hasattr(value, "columns")


def frame_table(frame: Any) -> Table:
    if isinstance(frame, pl.DataFrame):
        return whole_table(_SOURCE, frame.to_dict())
    if any(name is not None and name not in frame.columns for name in frame.index.names):
        frame = frame.reset_index()
    coords: tuple[str, ...] = ()
    crs = ""
    if name := getattr(frame, "active_geometry_name", None):
        shapes = frame.geometry
        if others := set(shapes.geom_type.dropna()) - {"Point"}:
            raise EfdmError(f"The frame's geometry holds a {min(others)}. Keep only points, or use centroids.")
        coords = ("longitude", "latitude") if shapes.crs and shapes.crs.is_geographic else ("x", "y")
        crs = shapes.crs.to_string() if shapes.crs else ""
        frame = frame.drop(columns=name).assign(**{coords[0]: shapes.x.to_numpy(), coords[1]: shapes.y.to_numpy()})

    def read(positions: Sequence[int]) -> Iterator[Piece]:
        for start in range(0, len(frame), PIECE_ROWS):
            yield [_column(frame.iloc[start : start + PIECE_ROWS, position]) for position in positions]

    return Table(_SOURCE, [str(name).strip() for name in frame.columns], len(frame), read, coords, crs)


def _column(values: Any) -> pl.Series:
    array = values.to_numpy()
    if array.dtype.kind in "fiuM":
        return array_column(array)
    cells = zip(array, values.isna(), strict=True)
    return pl.Series([None if blank else str(cell) for cell, blank in cells], dtype=pl.String)


def as_frame(table: pl.DataFrame, coords: Sequence[str], crs: str, geometry: bool) -> Any:
    package = "geopandas" if geometry else "pandas"
    try:
        library = importlib.import_module(package)
    except ImportError as error:
        raise EfdmError(f"This needs {package}. Run: pip install {package}") from error
    columns = {column.name: column.to_numpy() for column in table.iter_columns()}
    if not geometry:
        return library.DataFrame(columns)
    x, y = geometry_columns(coords)
    points = library.points_from_xy(columns.pop(x), columns.pop(y))
    points[table[x].is_null().to_numpy()] = None
    return library.GeoDataFrame(columns, geometry=points, crs=crs or None)
