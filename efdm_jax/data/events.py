"""From a table with one row per event to point sets."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np
import polars as pl

from efdm_jax.data.collection import Collection, split_rows
from efdm_jax.data.columns import guess_coords
from efdm_jax.data.dates import read_days, time_as_text
from efdm_jax.data.periods import period_of, recorded_periods
from efdm_jax.data.tables import find_files, read_columns, read_header
from efdm_jax.errors import EfdmError, unknown

_MISSING = ["", "na", "n/a", "null", "none"]


def read_events(
    patterns: Sequence[str],
    coords: Sequence[str] = (),
    set_column: str = "",
    time_column: str = "",
    every: str = "",
    dates: str = "auto",
    empty: str = "auto",
) -> Collection:
    """Group the rows by `set_column`, or by the day, week or month of `time_column`."""
    files = find_files(patterns)
    header = read_header(files[0])
    key = _key_column(files[0], header, set_column, time_column, every)
    guessed = not coords
    coords = guess_coords([column for column in header if column != key]) if guessed else tuple(coords)
    if len({key, *coords}) <= len(coords):
        raise EfdmError(f"A column is used twice among {', '.join([key, *coords])}. Name each only once.")
    if "set" in coords:
        raise EfdmError("A coordinate cannot be named 'set', since samples are numbered in that column. Rename it.")

    labels, numbers, blanks = [], [], []
    for path in files:
        table = read_columns(path, [key, *coords])
        labels.append(time_as_text(table[key]) if time_column else table[key].cast(pl.String))
        values, blank = zip(
            *(_numbers(f"{path}: column {name!r}", table[name], guessed) for name in coords), strict=True
        )
        numbers.append(np.stack(values, axis=-1))
        blanks.append(np.stack(blank, axis=-1))
    label, points, blank_cells = pl.concat(labels), np.concatenate(numbers), np.concatenate(blanks)

    found = Collection([], coords, rows=len(label))
    if guessed:
        found.notes.append(f"The coordinates are taken to be {', '.join(coords)} (--coords sets this).")
    if time_column:
        group, notes = read_days(label, key, dates)
        found.notes += notes
    else:
        group = label.set(label == "", None).rank("dense").cast(pl.Float64).to_numpy()
    grouped, readable = ~np.isnan(group), np.isfinite(points).all(axis=1)
    group = np.nan_to_num(group).astype(np.int64)
    # A set whose only row has no coordinates is how an empty set is written.
    marker = (
        np.zeros_like(grouped) if time_column else grouped & blank_cells.all(axis=1) & (np.bincount(group)[group] == 1)
    )
    missing, usable = blank_cells.any(axis=1), grouped & readable
    found.count_dropped("no readable date" if time_column else "no set label", np.sum(~grouped))
    found.count_dropped("missing coordinate", np.sum(grouped & missing & ~marker))
    found.count_dropped("coordinate is not a finite number", np.sum(grouped & ~readable & ~missing))

    if time_column:
        group = period_of(group, every)
        groups, notes = recorded_periods(group[usable], every, empty)
        found.notes += notes
    else:
        groups = np.unique(group[usable | marker])
    if not len(groups):
        reasons = "".join(f"; {count:,} with {reason}" for reason, count in found.dropped.items())
        raise EfdmError(f"No usable row in {', '.join(patterns)} ({found.rows:,} rows{reasons}). Check the columns.")
    index = np.searchsorted(groups, group[usable])
    found.sets = split_rows(points[usable][np.argsort(index, kind="stable")], np.bincount(index, minlength=len(groups)))
    return found


def _key_column(path: Path, header: list[str], set_column: str, time_column: str, every: str) -> str:
    if set_column and time_column:
        raise EfdmError("Give either --set or --time, not both.")
    if bool(time_column) != bool(every):
        raise EfdmError("--time=COLUMN and --every=day|week|month go together. Give both.")
    key = set_column or time_column
    if not key and "set" not in header:
        raise EfdmError(
            "Say how the rows form sets: --set=COLUMN, or --time=COLUMN --every=day|week|month. "
            f"The columns are: {', '.join(header)}."
        )
    if key and key not in header:
        raise EfdmError(f"{path}: {unknown('column', key, header)}")
    return key or "set"


def _numbers(where: str, column: pl.Series, guessed: bool) -> tuple[np.ndarray, np.ndarray]:
    """The column as floats, NaN where it has no number, and which of its cells are blank."""
    if column.dtype.is_numeric():
        return column.cast(pl.Float64).to_numpy(), column.is_null().to_numpy()
    if column.dtype.is_nested() or column.dtype in (pl.Binary, pl.Object):
        raise EfdmError(f"{where} holds {column.dtype}, not numbers. Name others with --coords.")
    text = column.cast(pl.String).str.strip_chars()
    values = text.cast(pl.Float64, strict=False)
    blank = text.str.to_lowercase().is_in(_MISSING).fill_null(True)
    words = text.filter(values.is_null() & ~blank)
    if len(words) > values.count():
        remedy = "Name the coordinate columns with --coords=a,b." if guessed else "Write numbers as in -85.75."
        raise EfdmError(f"{where} holds text such as {words[0]!r}, not numbers. {remedy}")
    return values.to_numpy(), blank.to_numpy()
