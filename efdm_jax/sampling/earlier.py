"""The user's earlier events, read as the run's own were, and the periods that can be forecast from them.

No period is judged by later rows, so those cannot bear on a forecast.
"""

import contextlib
import dataclasses
import logging
import os
from typing import Any

import numpy as np

from efdm_jax.data.cleaning import outside_box
from efdm_jax.data.collection import Collection
from efdm_jax.data.coverage import doubtful_runs, is_partial, listed, refuse_doubtful
from efdm_jax.data.events import ReadOptions, gather, read_events
from efdm_jax.data.timeline import GivenTimeline, Timeline
from efdm_jax.errors import EfdmError
from efdm_jax.fitting.history import History
from efdm_jax.runs.run import Run
from efdm_jax.tables.attributes import AS_CATEGORY
from efdm_jax.tables.crs import title
from efdm_jax.tables.formats.frames import frame_table, is_frame
from efdm_jax.tables.periods import first_day, period_at

log = logging.getLogger(__name__)

_GRACE = 2  # periods without rows at the end of a file, beyond twice the longest lull of training


def history_of(run: Run) -> History:
    if run.history is None:
        raise EfdmError("This run has no history, so it cannot forecast. Train one with --history=K.")
    return run.history


def read_earlier(run: Run, events: Any, empty: str = "") -> GivenTimeline:
    """`events` is a frame, a file or pattern, or a list of those. `empty` takes the place of the run's `--empty`."""
    (low, high), dim, found = history_of(run).extent, len(run.coords), _read(run, events, empty)
    if found.crs and run.crs and found.crs != run.crs:
        raise EfdmError(f"These events are in {title(found.crs)}, and the model in {title(run.crs)}. Convert them.")
    if bounds := run.config.data.bounds:
        found.drop_points(
            "outside the bounds", outside_box(found.places(), bounds, run.coords, run.degrees, "--bounds")
        )
    if run.window:
        found.drop_points("outside the window", ~run.window.holds(found.places()))
    places = run.space.standardise(run.joined(found.places()))
    if (((places < low) | (places > high)) & (run.space.scale > 0)).any(axis=1).all():
        raise EfdmError("None of these events lies in the area that the model knows. Check the columns and units.")
    for reason, count in found.dropped.items():
        log.warning("Left out %s of %s rows: %s.", f"{count:,}", f"{found.rows:,}", reason)
    for warning in found.warnings:
        log.warning("%s", warning)

    rows = run.joined(np.concatenate(found.sets))
    for at, (ours, theirs) in enumerate(zip(run.marks.columns, found.marks, strict=False), dim):
        if bool(theirs.levels) != bool(ours.levels):
            raise EfdmError(f"{ours.name} was a number in training, and here it holds text. Mend those cells.")
        if new := set(theirs.levels) - set(ours.levels):
            log.warning("Training saw no %s %r, so it counts as an average one.", ours.name, min(new))
        if ours.levels:
            indices = [ours.levels.index(level) if level not in new else np.nan for level in theirs.levels]
            rows[:, at] = np.array(indices)[rows[:, at].astype(int)]
    timeline = Timeline.of(dataclasses.replace(found, sets=[rows]))
    return GivenTimeline(timeline.moments, timeline.rows, empty)


def _read(run: Run, events: Any, empty: str) -> Collection:
    marks = [mark.name + AS_CATEGORY * bool(mark.levels) for mark in run.marks.columns if not mark.days]
    unused: dict[str, Any] = {"covariates": (), "with_time": False, "split": "", "test_from": ""}
    options = ReadOptions.of(run.config.data)
    options = dataclasses.replace(options, marks=marks, empty=empty or options.empty, as_sets=False, **unused)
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
