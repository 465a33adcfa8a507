"""NumPy's .npz and .npy. docs/files.md lists the layouts."""

from __future__ import annotations

import io
import re
import shutil
import tempfile
import zipfile
import zlib
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from efdm_jax.errors import EfdmError
from efdm_jax.libraries import pl
from efdm_jax.tables.columns import axis_names, guess_coords, named_coords
from efdm_jax.tables.formats.archives import Member
from efdm_jax.tables.limits import check_dimensions
from efdm_jax.tables.table import Table, cell_text, whole_table

_PLACES = re.compile(r"(?i)points?|pos(itions?)?|coord(inate)?s?|locations?|xyz?")
_MASK = re.compile(r"(?i)(\w+_)?(masks?|valid(ity)?|pad(ding|ded)?|present|exists?|active|real)")
_LABELS = re.compile(r"(?i)type|label|kind|class|mark|species")
_SIZES = re.compile(r"(?i)(\w+_)?(size|length|len|count)s?|n|(n_|num|np)\w+|multiplicity")


def npz_table(member: Member) -> Table:
    raw = member.whole()
    try:
        file = np.load(io.BytesIO(raw), allow_pickle=False)
        return _table(member.name, {"points": file} if isinstance(file, np.ndarray) else dict(file))
    except EfdmError:
        raise
    except (ValueError, TypeError, IndexError, EOFError, zipfile.BadZipFile, zlib.error) as error:
        raise EfdmError(
            f"{member.name} cannot be read as point sets ({error}). Save `points` (rows, dim) with `sizes` (sets,), "
            "or `points` (sets, slots, dim) with a `mask`, or one (n, dim) array per set, or one array per column."
        ) from error


def _table(source: str, arrays: dict[str, np.ndarray]) -> Table:
    names = arrays.pop("coords") if "points" in arrays and "coords" in arrays else None
    grids = [name for name, array in arrays.items() if array.ndim == 2]
    if named_coords(grids) or (len(grids) == len(arrays) > 1 and any(map(_MASK.fullmatch, grids))):
        axes = guess_coords([name for name in grids if not _MASK.fullmatch(name)])  # each is (sets, slots)
        names, arrays["points"] = np.array(axes), np.stack([arrays.pop(name) for name in axes], axis=-1)
    if blocks := [name for name, array in arrays.items() if array.ndim == 3 and not _MASK.search(name)]:
        arrays = _unpadded(arrays, blocks)
    elif all(array.ndim == 2 for array in arrays.values()):
        sets = list(arrays.values())
        arrays = {"points": np.concatenate(sets), "sizes": np.array(list(map(len, sets)))}
    if numbered := "points" in arrays and "sizes" in arrays:
        sizes = arrays.pop("sizes")
        if sizes.sum() != len(arrays["points"]):
            raise ValueError(f"the sizes add up to {sizes.sum()}, and there are {len(arrays['points'])} points")
        index = np.repeat(np.arange(len(sizes)), np.maximum(sizes, 1))
        rows = np.insert(np.arange(sizes.sum()), np.cumsum(sizes)[sizes == 0], -1)  # a blank row is an empty set
        points = np.pad(arrays.pop("points").astype(float), [(0, 1), (0, 0)], constant_values=np.nan)[rows]
        picks = {len(sizes): index, sizes.sum(): rows}
        arrays = {name: one[picks[len(one)]] for name, one in arrays.items() if one.ndim == 1 and len(one) in picks}
        arrays |= {"set": index, "points": points}

    coords: tuple[str, ...] = ()
    if "points" in arrays:
        points = arrays.pop("points")
        check_dimensions(points.shape[1])
        coords = axis_names(points.shape[1]) if names is None else tuple(map(str, names))
        arrays |= dict(zip(coords, points.T, strict=True))
    if len({array.shape for array in arrays.values()}) > 1 or any(array.ndim != 1 for array in arrays.values()):
        raise ValueError("shapes " + ", ".join(f"{name}: {array.shape}" for name, array in arrays.items()))
    table = whole_table(source, {name: array_column(array) for name, array in arrays.items()}, coords)
    table.numbered = numbered
    return table


def _unpadded(arrays: dict[str, np.ndarray], blocks: list[str]) -> dict[str, np.ndarray]:
    """From (sets, slots, dim), with a mask or the sizes if there are any. Other padding is found among the rows."""
    if len(blocks := list(filter(_PLACES.fullmatch, blocks)) or blocks) > 1:
        raise ValueError(f"each of {', '.join(blocks)} could hold the points")
    points = arrays.pop(blocks[0])
    shape, mask, last = points.shape[:2], ~np.isnan(points).all(axis=-1), points[..., -1]
    if points.shape[2] > 2 and np.unique(last).tolist() == [0, 1] and (np.diff(last) <= 0).all() and last[:, 0].any():
        points, mask = points[..., :-1], last == 1  # the mask is the last feature
    blank = ~np.nan_to_num(points - points[..., :1] * (points.shape[2] > 1)).any(axis=-1)
    unmasked = mask.all() and not any(_MASK.search(name) or _SIZES.fullmatch(name) for name in arrays)
    for name, array in list(arrays.items()):
        if array.shape == shape[:1] and _SIZES.fullmatch(name):
            mask &= np.arange(shape[1]) < arrays.pop(name)[:, None]
        elif array.shape in (shape, (*shape, 1)) and _MASK.search(name):
            given = arrays.pop(name).reshape(shape) != 0
            pads = given.any() and blank[given].all() and not blank[~given].all()  # some libraries mark the padding
            mask &= ~given if pads or ("pad" in name.lower() and not blank[~given].all()) else given
        elif array.shape == shape and unmasked and np.isin(array, (0, 1)).all() and not _LABELS.search(name):
            raise ValueError(f"{name} may be a mask; if so, name it `mask`, and if not, `labels`")
    others = {name: one[mask] if one.shape == shape else one for name, one in arrays.items()}
    return others | {"points": points[mask], "sizes": mask.sum(axis=1)}


def array_column(array: np.ndarray) -> pl.Series:
    """NaN and NaT are blank cells."""
    if array.dtype.kind in "OS":
        return pl.Series(list(map(cell_text, array)), dtype=pl.String)
    return pl.Series(array.astype("datetime64[ms]") if array.dtype.kind == "M" else array, nan_to_null=True)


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
    arrays: dict[str, Any] = {"points": table[list(coords)].to_numpy(), "coords": np.array(coords)}
    for column in table.drop(coords).iter_columns():
        if column.name in arrays or column.name in ("sizes", "mask"):
            raise EfdmError(f"In an .npz file, the name {column.name!r} means something else. Choose another format.")
        arrays[column.name] = column.fill_null("").to_numpy().astype(str) if column.dtype == pl.String else column
    with zipfile.ZipFile(path, "w") as archive:
        for name, array in arrays.items():
            with archive.open(f"{name}.npy", "w", force_zip64=True) as entry:
                np.save(entry, array, allow_pickle=False)
