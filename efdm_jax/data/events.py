"""From tables with one row per event to point sets."""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from efdm_jax.data.collection import SPLITS, Collection, split_rows
from efdm_jax.data.coverage import is_partial, recorded_periods, refuse_stray_dates
from efdm_jax.data.non_events import set_aside
from efdm_jax.data.placeholders import screen
from efdm_jax.data.planes import into_one_plane
from efdm_jax.data.rows import JOINT, SHARED, ReadOptions, Rows, no_rows, read_rows
from efdm_jax.data.split import part_of, split_by_date, split_by_label
from efdm_jax.errors import EfdmError
from efdm_jax.sets import SetList
from efdm_jax.tables.attributes import (
    AS_CATEGORY,
    HOUR,
    Column,
    bare,
    by_calendar,
    from_calendar,
    of_each_set,
)
from efdm_jax.tables.columns import named_coords
from efdm_jax.tables.dates import DAY
from efdm_jax.tables.formats import open_tables
from efdm_jax.tables.formats.gis import SIDECARS
from efdm_jax.tables.periods import first_day, moments_of, period_of
from efdm_jax.tables.places import without_order
from efdm_jax.tables.table import Table, find_files

_NO_LABEL = r"(?i)^(\W*|(grand )?totals?)$"  # of a rule or a total below a table
_MOST_DAYS = {"day": 1, "week": 7, "month": 31}


def read_events(patterns: Sequence[str], options: ReadOptions) -> Collection:
    keys = options.time or options.set.removesuffix(SHARED) or "set"
    wanted = [*map(without_order, options.coords), *{keys, *keys.split(",")}, *map(bare, options.marks)]
    tables, warnings = [], []
    paths = find_files(patterns)
    for path in paths:
        if path.suffix.lower() in SIDECARS and path.with_suffix(".shp") in paths:
            continue
        inside, unread = open_tables(path, wanted, options.encoding)
        # Of several sheets or compressed files, those with the key columns hold events.
        chosen = [table for table in inside if options.keys(table) and all(map(table.matches, options.keys(table)))]
        chosen = (
            chosen
            or [table for table in inside if not options.keys(table) and _has_places(table, options)]
            or inside[:1]
        )
        if unread := unread + [table.source for table in inside if table not in chosen]:
            warnings.append(f"Not read, for lack of the columns: {', '.join(unread)}.")
        if len(chosen) > 1:
            chosen[0].notes.append(f"{len(chosen)} tables in {path} were read.")
        tables += chosen
    found = gather(tables, options)
    found.warnings += warnings
    return found


def _has_places(table: Table, options: ReadOptions) -> bool:
    named = [table.matches(without_order(name)) for name in options.coords]
    return bool(all(named) if named else table.coords or named_coords(table.titled))


def gather(tables: Sequence[Table], options: ReadOptions) -> Collection:
    """Group the rows by their label, or by the day, week or month of their time."""
    rows, found = read_rows(tables, options)
    into_one_plane(rows, found)
    group, points, blanks = np.floor(rows.keys / DAY) if options.time else rows.keys, rows.points, rows.blanks

    grouped, readable = ~np.isnan(group), np.isfinite(points).all(axis=1)
    group = np.nan_to_num(group).astype(np.int64)
    marker = np.zeros_like(grouped)
    if not options.time:  # a set whose only row has no coordinates is how an empty set is written
        marker = grouped & blanks.all(axis=1) & (np.bincount(group)[group] == 1)
        marker &= np.append(False, ~rows.labels.str.contains(_NO_LABEL))[group]
    missing, usable = blanks.any(axis=1), grouped & readable
    found.count_dropped("no readable date" if options.time else "no set label", np.sum(~grouped))
    found.count_dropped("missing coordinate", np.sum(grouped & missing & ~marker))
    found.count_dropped("coordinate is not a finite number", np.sum(grouped & ~readable & ~missing))
    if options.screened:
        usable, vouching = set_aside(rows, usable, options, found)
        usable = screen(found, points, usable, guess=options.outliers != "keep")
        if not options.time:
            marker |= vouching
            _refuse_restarts(rows, usable, options)

    if not (usable | marker).any():
        raise no_rows(tables, found)
    if options.time:
        usable = _in_whole_periods(rows, group, usable, options, found)
        group = period_of(group, options.every)
        groups, sizes = np.unique(group[usable], return_counts=True)
        if options.as_sets:
            groups, notes = recorded_periods(groups, sizes, options.empty, options.every)
            found.notes += notes
        if options.covariates:  # a row with a date and no place gives those of an empty period
            marker = grouped & blanks.all(axis=1) & np.isin(group, groups)
    else:
        groups = np.unique(group[usable | marker])
    index = np.searchsorted(groups, np.arange(groups[0], groups[-1] + 1))[group[usable] - groups[0]]
    order = np.flatnonzero(usable)[np.argsort(index.astype(np.min_scalar_type(len(groups))), kind="stable")]
    marks = [(column, values[order]) for column, values in map(rows.extras.__getitem__, options.marks)]
    if options.with_time:
        if not rows.timed.any():
            raise EfdmError(
                f"Column {options.time!r} has no time of day for --with_time. Add the clock, as in --time=DATE,CLOCK."
            )
        hours = (rows.keys[order] - first_day(group[order], options.every).astype(np.int64) * DAY) / 3600
        known = rows.timed[order] | (options.every != "day")
        marks.append((Column(HOUR, days=_MOST_DAYS[options.every]), np.where(known, hours, np.nan)))
    table = np.column_stack([points[order], *(values for _, values in marks)]) if marks else points[order]
    found.sets = split_rows(table, np.bincount(index, minlength=len(groups)))
    if options.history and options.time:
        found.periods, found.moments = groups, moments_of(rows.keys[order], options.every)
    _describe_sets(found, options, rows, [column for column, _ in marks], group, groups, usable | marker)
    return found


def _refuse_restarts(rows: Rows, usable: np.ndarray, options: ReadOptions) -> None:
    """A label in two files is one set only if the user says so, or if a long table was cut in the middle of it."""
    if len(rows.starts) < 2 or options.set.endswith(SHARED):
        return
    owners: dict[float, str] = {}
    tail = np.nan
    for (start, source), (stop, _) in itertools.pairwise([*rows.starts, (len(usable), "")]):
        ranks = rows.keys[start:stop][usable[start:stop]]
        own = np.unique(ranks).tolist()
        for rank in own:
            if owners.setdefault(rank, source) != source and not (rank == tail == ranks[0] and len(own) > 1):
                label, name = rows.labels[int(rank) - 1].replace(JOINT, ", "), options.set or "set"
                raise EfdmError(
                    f"The label {label!r} is in several files, such as {owners[rank]} and {source}. If the labels "
                    f"restart in each file, give --set=file,{name}. If they are shared, --set={name}{SHARED}."
                )
        tail = ranks[-1] if len(own) > 1 else np.nan


def _in_whole_periods(
    rows: Rows, days: np.ndarray, usable: np.ndarray, options: ReadOptions, found: Collection
) -> np.ndarray:
    """The rows that stay usable."""
    every, at = options.every, np.flatnonzero(usable)
    refuse_stray_dates(days := days[at], options.empty, every, lambda row: rows.title(at[row]))
    found.notes.append(f"One set per {every}, from {first_day(days.min(), 'day')} to {first_day(days.max(), 'day')}.")
    for last in (False, True) if options.as_sets else ():
        day, word = (days.max(), "end") if last else (days.min(), "begin")
        near = at[(np.abs(days - day) <= 61 * _MOST_DAYS[every]) & usable[at]]
        if is_partial(moments := moments_of(rows.keys[near], every), last):
            cut = near[np.floor(moments) == period_of(np.array([day]), every)]
            usable[cut] = False
            found.count_dropped(f"in a partial first or last {every}", len(cut))
            found.notes.append(f"The records {word} within the {every} of {first_day(day, 'day')}, so it is left out.")
    return usable


def _describe_sets(
    found: Collection,
    options: ReadOptions,
    rows: Rows,
    marks: list[Column],
    group: np.ndarray,
    groups: np.ndarray,
    counted: np.ndarray,
) -> None:
    """Give them their covariates and their part of a fixed split, from the rows that are `counted`."""

    def title(index: int) -> str:
        return (
            str(first_day(groups[index], options.every))
            if options.time
            else repr(rows.labels[int(groups[index]) - 1].replace(JOINT, ", "))
        )

    def per_set(column: Column, values: np.ndarray, role: str = "covariate") -> tuple[Column, np.ndarray]:
        return of_each_set(column, values[counted], np.searchsorted(groups, group[counted]), len(groups), title, role)

    def covariate(name: str) -> tuple[Column, np.ndarray]:
        if name in rows.extras:
            column, values = per_set(*rows.extras[name])
            return column, by_calendar(values, first_day(groups, options.every)) if options.time else values
        return from_calendar(name, first_day(groups, options.every), options.every)

    found.labels = first_day(groups, options.every) if options.time else rows.labels.gather(groups - 1)
    found.set_attributes(marks, list(map(covariate, options.covariates)))
    if options.split:
        column, labels = rows.extras[options.split + AS_CATEGORY]
        _, parts = per_set(Column(column.name, SPLITS), part_of(column, labels), "split")
        split_by_label(found, parts, bool(options.time), title)
    elif options.test_from:
        split_by_date(found, groups, options.every, options.test_from, options.validation)


def read_samples(path: Path, coords: Sequence[str]) -> SetList:
    return read_sample_rows(path, coords).sets


def read_sample_rows(path: Path, coords: Sequence[str], marks: Sequence[str] = ()) -> Collection:
    found = read_events([str(path)], ReadOptions(coords, "set", marks=marks, screened=False))
    if found.dropped:
        reasons = ", ".join(f"{reason}: {count:,}" for reason, count in found.dropped.items())
        raise EfdmError(f"{path} has rows that cannot be scored ({reasons}). Mend or remove them.")
    return found
