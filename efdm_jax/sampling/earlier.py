"""The user's events, read as the run's own were, and the periods that can be forecast from them.

No period is judged by later rows, so those cannot bear on a forecast.
"""

import contextlib
import dataclasses
import logging
import os
import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from efdm_jax.data.cleaning import outside_box
from efdm_jax.data.collection import Collection, split_rows
from efdm_jax.data.coverage import doubtful_runs, is_partial, listed, refuse_doubtful
from efdm_jax.data.dataset import kept_size, thin
from efdm_jax.data.events import ReadOptions, gather, read_events, read_sample_rows
from efdm_jax.data.rows import JOINT
from efdm_jax.data.timeline import GivenTimeline, Timeline
from efdm_jax.errors import EfdmError
from efdm_jax.fitting.history import History
from efdm_jax.runs.run import Run
from efdm_jax.sets import SetList, sizes_of
from efdm_jax.tables.attributes import AS_CATEGORY, CALENDAR, Column
from efdm_jax.tables.crs import title
from efdm_jax.tables.formats import open_tables
from efdm_jax.tables.formats.frames import frame_table, is_frame
from efdm_jax.tables.periods import first_day, period_at
from efdm_jax.tables.table import find_files, folded

log = logging.getLogger(__name__)

_GRACE = 2  # periods without rows at the end of a file, beyond twice the longest lull of training


def history_of(run: Run) -> History:
    if run.history is None:
        raise EfdmError("This run has no history, so it cannot forecast. Train one with --history=K.")
    return run.history


def _read_within(run: Run, events: Any, empty: str, **changes: Any) -> Collection:
    """`events` is a frame, a file or pattern, or a list of those. `empty` takes the place of the run's `--empty`."""
    options = ReadOptions.of(run.config.data)
    unused: dict[str, Any] = {"covariates": (), "marks": (), "with_time": False, "split": "", "test_from": ""}
    found = _read(run, events, dataclasses.replace(options, empty=empty or options.empty, **unused | changes))
    if found.crs and run.crs and found.crs != run.crs:
        raise EfdmError(f"These events are in {title(found.crs)}, and the model in {title(run.crs)}. Convert them.")
    if bounds := run.config.data.bounds:
        found.drop_points(
            "outside the bounds", outside_box(found.places(), bounds, run.coords, run.degrees, "--bounds")
        )
    if run.window:
        found.drop_points("outside the window", ~run.window.holds(found.places()))
    for reason, count in found.dropped.items():
        log.warning("Left out %s of %s rows: %s.", f"{count:,}", f"{found.rows:,}", reason)
    for warning in found.warnings:
        log.warning("%s", warning)
    return found


def read_sets(run: Run, files: Sequence[str], by: str | None, empty: str) -> tuple[list[str], SetList, np.ndarray]:
    """The labels, the rows and the covariates of sets that are formed as in training, or `by` a column."""
    changes: dict[str, Any] = {"set": by, "time": "", "every": "", "empty": "auto"} if by else {}
    changes |= _mark_options(run, files, not by and bool(run.config.data.time))
    found = _read_within(
        run, files, changes.pop("empty", empty), covariates=_requests(run.covariates.columns), **changes
    )
    rng, keep = np.random.default_rng(0), run.config.data.keep
    sets = [run.joined(thin(rng, points, kept_size(len(points), keep))) for points in _with_all_marks(run, found)]
    values = np.empty((len(sets), 0)) if found.settings is None else found.settings
    labels = [str(label).replace(JOINT, ", ") for label in found.labels]
    values = _as_in_training(run.covariates.columns, found.covariates, values)
    order = np.argsort([re.sub(r"\d+", lambda digits: digits[0].zfill(20), label) for label in labels])  # 2 before 10
    return [labels[at] for at in order], [sets[at] for at in order], values[order]


def read_sample_file(run: Run, path: Path) -> SetList:
    """As `efdm sample` writes one. Without a column `set`, it is read as the data was."""
    if (run.config.data.set or run.config.data.time) and not _has(run, [str(path)], "set"):
        return read_sets(run, [str(path)], None, "")[1]
    return _with_all_marks(run, read_sample_rows(path, run.coords, _mark_options(run, [str(path)], False)["marks"]))


def _has(run: Run, files: Sequence[str], name: str) -> bool:
    tables = open_tables(find_files(files)[0], [*run.coords, name], run.config.data.encoding)[0]
    return any(table.matches(name) for table in tables)


def _mark_options(run: Run, files: Sequence[str], periods: bool) -> dict[str, Any]:
    """Those marks that the files have. In sets that are `periods`, the time comes from its own column."""
    columns = [one for one in run.point_columns if not (one.days and periods) and _has(run, files, one.name)]
    return {"marks": _requests(columns), "with_time": periods and run.marks.clock is not None}


def _with_all_marks(run: Run, found: Collection) -> SetList:
    """NaN for those that were not read."""
    places, read = np.split(np.concatenate(found.sets), [len(run.coords)], axis=1)
    names = [folded(column.name) for column in found.marks]
    values = np.full((len(places), len(run.point_columns)), np.nan)
    for at, column in enumerate(run.point_columns):
        if folded(column.name) in names:
            own = names.index(folded(column.name))
            values[:, [at]] = _as_in_training([column], [found.marks[own]], read[:, [own]])
    return split_rows(np.hstack([places, values]), sizes_of(found.sets))


def read_earlier(run: Run, events: Any, empty: str = "") -> GivenTimeline:
    (low, high), dim, marks = (
        history_of(run).extent,
        len(run.coords),
        [one for one in run.marks.columns if not one.days],
    )
    found = _read_within(run, events, empty, marks=_requests(marks), as_sets=False)
    rows = run.joined(np.concatenate(found.sets))
    places = run.space.standardise(rows[:, :dim])
    if (((places < low) | (places > high)) & (run.space.scale > 0)).any(axis=1).all():
        raise EfdmError("None of these events lies in the area that the model knows. Check the columns and units.")
    rows[:, dim:] = _as_in_training(marks, found.marks, rows[:, dim:])
    timeline = Timeline.of(dataclasses.replace(found, sets=[rows]))
    return GivenTimeline(timeline.moments, timeline.rows, empty)


def _requests(columns: Sequence[Column]) -> list[str]:
    return [one.name + AS_CATEGORY * (one.levels not in ((), CALENDAR.get(one.name))) for one in columns]


def _as_in_training(columns: Sequence[Column], read: Sequence[Column], values: np.ndarray) -> np.ndarray:
    """With the labels numbered as they were then."""
    for ours, theirs, cells in zip(columns, read, values.T, strict=True):
        if bool(theirs.levels) != bool(ours.levels):
            raise EfdmError(f"{ours.name} was a number in training, and here it holds text. Mend those cells.")
        if new := set(theirs.levels) - set(ours.levels):
            log.warning("Training saw no %s %r, so it counts as an average one.", ours.name, min(new))
        if ours.levels:
            indices = [ours.levels.index(level) if level not in new else np.nan for level in theirs.levels]
            cells[:] = np.array([*indices, np.nan])[np.nan_to_num(cells, nan=-1).astype(int)]
    return values


def _read(run: Run, events: Any, options: ReadOptions) -> Collection:
    files = [events] if isinstance(events, str | os.PathLike) else events
    if not is_frame(events) and not (
        isinstance(files, list | tuple) and all(isinstance(one, str | os.PathLike) for one in files)
    ):
        raise EfdmError("The earlier events must be a frame or a file, with the columns of training.")

    def read(coords: Any) -> Collection:
        chosen = dataclasses.replace(options, coords=coords)
        return gather([frame_table(events)], chosen) if is_frame(events) else read_events(list(map(str, files)), chosen)

    try:
        return read(run.coords)
    except EfdmError:
        with contextlib.suppress(EfdmError):  # training may have taken the coordinates from a single column
            if len(options.coords) < 2 and (found := read(options.coords)).coords == run.coords:
                return found
        raise


def periods_to_forecast(run: Run, timeline: GivenTimeline, start: Any, end: Any) -> range:
    """`start` and `end` are dates, or None."""
    lull, lags, every = history_of(run).longest_lull, run.config.data.history, run.config.data.every
    earliest, latest = np.floor(timeline.moments[[0, -1]]).astype(int).tolist()
    partial, empty = is_partial(timeline.moments, last=True), timeline.empty or run.config.data.empty
    first = latest + (not partial) if start is None else period_at(start, every, "--from")
    if partial and start is None:
        log.warning("The events end within the %s of %s, so that is the one forecast.", every, first_day(first, every))
    last = first if end is None else period_at(end, every, "--to")
    if last < first:
        raise EfdmError(f"--to is before the first {every} to forecast, that of {first_day(first, every)}.")
    if first - earliest < max(lags - lull, 1):
        raise EfdmError(
            f"The past is too short: the model needs the {lags:,} {every}(s) before {first_day(first, every)}, and "
            f"the events begin on {first_day(earliest, every)}. Give more of them, or a later --from."
        )
    if last - 1 - latest > 2 * lull + _GRACE * (lull > 0 or empty == "drop"):
        raise EfdmError(
            f"The events end in the {every} of {first_day(latest, every)}, long before that of "
            f"{first_day(last, every)}. Give those in between or, to look further ahead, use --horizon."
        )
    if partial and last > latest and not timeline.empty:
        raise EfdmError(
            f"The events end part of the way through the {every} of {first_day(latest, every)}, which would count as a "
            f"quiet one. Give the rest of it, or use --from={first_day(latest, every)} with --horizon. If it is "
            "whole, add --empty=keep."
        )
    if timeline.empty in ("", "auto") and empty not in ("keep", "drop"):
        periods = np.floor(timeline.moments[timeline.moments < last]).astype(np.int64)
        filled, sizes = np.unique(periods, return_counts=True)
        runs = doubtful_runs(filled, sizes, every)
        refuse_doubtful(runs[(runs[:, 1] >= first - lags) & ~listed(runs.sum(axis=1) // 2, empty, every)], every)
    return range(first, last + 1)
