"""NumPy's .npz. docs/your-data.md lists the layouts."""

from __future__ import annotations

import io
import shutil
import tempfile
import zipfile
import zlib
from collections.abc import Iterable, Sequence
from pathlib import Path

import numpy as np

from efdm_jax.errors import EfdmError
from efdm_jax.libraries import pl
from efdm_jax.tables.columns import axis_names
from efdm_jax.tables.formats.archives import Member
from efdm_jax.tables.limits import check_dimensions
from efdm_jax.tables.table import Table, whole_table


def npz_table(member: Member) -> Table:
    raw = member.whole()
    try:
        with np.load(io.BytesIO(raw), allow_pickle=False) as file:
            arrays = dict(file)
        return _table(member.name, arrays)
    except EfdmError:
        raise
    except (ValueError, TypeError, IndexError, EOFError, zipfile.BadZipFile, zlib.error) as error:
        raise EfdmError(
            f"{member.name} cannot be read as point sets ({error}). Save `points` (rows, dim) with `sizes` (sets,), "
            "or one (n, dim) array per set, or one plain array per column."
        ) from error


def _table(source: str, arrays: dict[str, np.ndarray]) -> Table:
    names = arrays.pop("coords") if "points" in arrays and "coords" in arrays else None
    if {"points", "mask"} <= arrays.keys():
        mask = arrays["mask"].astype(bool)
        arrays = {"points": arrays["points"][mask], "sizes": mask.sum(axis=1)}
    elif all(array.ndim == 2 for array in arrays.values()):
        sets = list(arrays.values())
        arrays = {"points": np.concatenate(sets), "sizes": np.array(list(map(len, sets)))}
    if "points" in arrays and "sizes" in arrays:
        points, sizes = arrays["points"].astype(np.float64), arrays["sizes"]
        if sizes.sum() != len(points):
            raise ValueError(f"the sizes add up to {sizes.sum()}, and there are {len(points)} points")
        points = np.insert(points, np.cumsum(sizes)[sizes == 0], np.nan, axis=0)  # a blank row is an empty set
        arrays = {"set": np.repeat(np.arange(len(sizes)), np.maximum(sizes, 1)), "points": points}

    coords: tuple[str, ...] = ()
    if "points" in arrays:
        points = arrays.pop("points")
        check_dimensions(points.shape[1])
        coords = axis_names(points.shape[1]) if names is None else tuple(map(str, names))
        arrays |= dict(zip(coords, points.T, strict=True))
    if len({array.shape for array in arrays.values()}) > 1 or any(array.ndim != 1 for array in arrays.values()):
        raise ValueError("shapes " + ", ".join(f"{name}: {array.shape}" for name, array in arrays.items()))
    return whole_table(source, {name: array_column(array) for name, array in arrays.items()}, coords)


def array_column(array: np.ndarray) -> pl.Series:
    """NaN and NaT are blank cells."""
    if array.dtype.kind == "M":
        array = array.astype("datetime64[ms]")
    return pl.Series(array.astype(str) if array.dtype.kind == "S" else array, nan_to_null=True)


def write_npz(path: Path, sets: Iterable[np.ndarray], coords: Sequence[str]) -> None:
    """An array's header holds its length, so the points wait in a file of their own until that is known."""
    sizes = []
    with tempfile.TemporaryFile(dir=path.parent) as waiting:
        for points in sets:
            waiting.write(points.astype("<f8").tobytes())
            sizes.append(len(points))
        waiting.seek(0)
        with path.open("wb") as file:
            np.savez(file, sizes=np.array(sizes), coords=np.array(list(coords)))
        with zipfile.ZipFile(path, "a") as archive, archive.open("points.npy", "w", force_zip64=True) as entry:
            header = {"descr": "<f8", "fortran_order": False, "shape": (sum(sizes), len(coords))}
            np.lib.format.write_array_header_1_0(entry, header)
            shutil.copyfileobj(waiting, entry)


def write_npz_columns(path: Path, table: pl.DataFrame, coords: Sequence[str]) -> None:
    """`points` with their `coords`, and each other column as an array of its own."""
    arrays = {"points": table[list(coords)].to_numpy(), "coords": np.array(coords)}
    for column in table.drop(coords).iter_columns():
        if column.name in arrays or column.name in ("sizes", "mask"):
            raise EfdmError(f"In an .npz file, the name {column.name!r} means something else. Choose another format.")
        arrays[column.name] = column_array(column)
    with zipfile.ZipFile(path, "w") as archive:
        for name, array in arrays.items():
            with archive.open(f"{name}.npy", "w", force_zip64=True) as entry:
                np.save(entry, array, allow_pickle=False)


def column_array(column: pl.Series) -> np.ndarray:
    return column.fill_null("").to_numpy().astype(str) if column.dtype == pl.String else column.to_numpy()
