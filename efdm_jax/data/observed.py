"""The points from which a set is to be completed."""

from __future__ import annotations

import logging
import os
import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from efdm_jax.data.collection import Collection
from efdm_jax.data.events import ReadOptions
from efdm_jax.errors import EfdmError
from efdm_jax.libraries import pl
from efdm_jax.sets import as_set_list
from efdm_jax.tables.attributes import Column
from efdm_jax.tables.columns import geographic_axes
from efdm_jax.tables.dates import DAY
from efdm_jax.tables.formats import open_tables
from efdm_jax.tables.formats.frames import frame_table, is_frame
from efdm_jax.tables.numbers import NumberReader
from efdm_jax.tables.periods import first_day, period_of
from efdm_jax.tables.places import named_as, with_places
from efdm_jax.tables.table import Table, cells_as_text, find_files, from_text
from efdm_jax.tables.times import TimeReader

log = logging.getLogger(__name__)


def read_observed(source: Any, coords: Sequence[str], marks: Sequence[Column], options: Any) -> np.ndarray:
    """Rows of coordinates and then marks, NaN where a mark is not given. `options` is the run's `config.data`."""
    if options.keep < 1:
        log.warning("The model knows sets thinned by --keep=%g, so thin the observed points alike.", options.keep)
    if is_frame(source):
        return _rows(frame_table(source), coords, marks, options)
    if isinstance(source, str | os.PathLike):
        opened = [open_tables(path, coords, "")[0] for path in find_files([str(Path(source))])]
        return np.vstack([_rows(table, coords, marks, options) for tables in opened for table in tables])
    try:
        points = as_set_list([source, np.empty((0, len(coords)))])[0]
    except EfdmError as error:
        raise EfdmError(
            f"The observed points must be a file, a frame, or numbers of shape (n, {len(coords)})."
        ) from error
    if not np.isfinite(points).all():
        raise EfdmError("An observed coordinate is NaN or infinite. Remove that point.")
    return np.hstack([points, np.full((len(points), len(marks)), np.nan)])


def checked_until(until: float | str, values: np.ndarray, marks: Sequence[Column]) -> float:
    """As hours since the start of the period. `values` are the marks of the observed points."""
    at, clock = next((at, mark) for at, mark in enumerate(marks) if mark.days)
    match = re.fullmatch(r"(\d+(?:\.\d*)?)|(\d+):([0-5]\d)", str(until).strip())
    hour = np.nan if not match else float(match[1]) if match[1] else int(match[2]) + int(match[3]) / 60
    if not 0 <= hour < 24 * clock.days:
        raise EfdmError(f"--until is {until!r}, but must be hours below {24 * clock.days}, as in 12 or 12:30.")
    if np.isnan(values[:, at]).any():
        raise EfdmError(f"With --until, each observed point needs its time. Give that column, or {clock.name!r}.")
    if (late := values[:, at] > hour).any():
        raise EfdmError(f"{late.sum():,} observed point(s) come after hour {hour:g}. Remove them, or raise --until.")
    return hour


def _rows(table: Table, coords: Sequence[str], marks: Sequence[Column], options: Any) -> np.ndarray:
    if not table.made_from and len(coords) > 1 and not all(map(table.matches, coords)):
        table = with_places(table, [name for name in table.titled if table.names.count(name) == 1]) or table
    table = named_as(table, coords)
    wanted = [*coords, *(name for name in (*(mark.name for mark in marks), "set") if table.matches(name))]
    pieces = list(table.read([table.position(name) for name in wanted]))
    if not sum(len(piece[0]) for piece in pieces):
        return np.empty((0, len(coords) + len(marks)))
    cells = {name: pl.concat(parts) for name, *parts in zip(wanted, *pieces, strict=True)}
    if "set" in cells and cells["set"].n_unique() > 1:
        raise EfdmError(f"{table.source} holds {cells['set'].n_unique():,} sets. Give the observed points of one.")

    reader = NumberReader(table.source, "auto", table.separator, geographic_axes(coords) is not None)
    points, blank = reader.read({name: cells[name] for name in coords})
    if len(points) == 1 and blank.all():  # how an empty set is written
        return np.empty((0, len(coords) + len(marks)))
    if (unreadable := ~np.isfinite(points).all(axis=1)).any():
        raise EfdmError(
            f"{table.source} has {unreadable.sum():,} row(s) with a coordinate that is no number. Mend them."
        )
    values = [_mark(mark, cells[mark.name], reader) if mark.name in cells else points[:, 0] * np.nan for mark in marks]
    for at, mark in enumerate(marks):
        if (
            mark.days
            and mark.name not in cells
            and all(map(table.matches, keys := ReadOptions.of(options).keys(table)))
        ):
            values[at] = _hours(table, keys, options)
    return np.column_stack([points, *values])


def _hours(table: Table, keys: list[str], options: Any) -> np.ndarray:
    """From the column of times that the model was trained on."""
    times = TimeReader(options.time, options.dates, options.timezone, options.every)
    for piece in table.read([table.position(key) for key in keys]):
        times.add(piece)
    seconds = times.seconds(Collection([], (), 0))
    starts = first_day(period_of(np.nan_to_num(seconds // DAY).astype(np.int64), options.every), options.every)
    if len(periods := np.unique(starts[~np.isnan(seconds)])) > 1:
        raise EfdmError(
            f"{table.source} has rows of {len(periods):,} {options.every}s. Give the observed points of one."
        )
    return np.where(times.timed | (options.every != "day"), (seconds - starts.astype(np.int64) * DAY) / 3600, np.nan)


def _mark(mark: Column, cells: pl.Series, reader: NumberReader) -> np.ndarray:
    if mark.levels:
        return np.array([np.nan if cell is None else mark.value_of(from_text(cell)) for cell in cells_as_text(cells)])
    values, blank = (part[:, 0] for part in reader.for_other_columns().read({mark.name: cells}))
    if (wrong := ~np.isfinite(values) & ~blank).any():
        raise EfdmError(f"{mark.name} is a number, so it cannot be {cells[int(wrong.argmax())]!r}.")
    return values
