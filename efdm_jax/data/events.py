"""From tables with one row per event to point sets."""

from __future__ import annotations

import dataclasses
from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from efdm_jax.aliases import former_names
from efdm_jax.data.collection import SPLITS, Collection, split_rows
from efdm_jax.data.coverage import is_partial, missing_ranges, recorded_periods, refuse_stray_dates
from efdm_jax.data.placeholders import screen
from efdm_jax.data.split import part_of, split_by_date, split_by_label
from efdm_jax.errors import EfdmError
from efdm_jax.libraries import pl
from efdm_jax.sets import SetList
from efdm_jax.tables import limits
from efdm_jax.tables.attributes import (
    AS_CATEGORY,
    CALENDAR,
    HOUR,
    Column,
    bare,
    by_calendar,
    from_calendar,
    of_each_set,
    parse_column,
)
from efdm_jax.tables.columns import geographic_axes, guess_coords, hemisphere_columns, named_coords
from efdm_jax.tables.crs import title as crs_title
from efdm_jax.tables.dates import DAY
from efdm_jax.tables.formats import open_tables
from efdm_jax.tables.formats.gis import SIDECARS
from efdm_jax.tables.numbers import NumberReader
from efdm_jax.tables.periods import first_day, moments_of, period_of
from efdm_jax.tables.places import named_as, with_places, without_order
from efdm_jax.tables.table import Piece, Table, cells_as_text, find_files, folded
from efdm_jax.tables.times import TimeReader

_MOST_DAYS = {"day": 1, "week": 7, "month": 31}


@dataclasses.dataclass(frozen=True)
class ReadOptions:
    """How to read events. The fields are the keys of a config's `data`."""

    coords: Sequence[str] = ()
    set: str = ""
    time: str = ""
    every: str = ""
    dates: str = "auto"
    timezone: str = ""
    decimal: str = "auto"
    encoding: str = ""
    empty: str = "auto"
    outliers: str = "drop"
    marks: Sequence[str] = ()
    covariates: Sequence[str] = ()
    with_time: bool = False
    split: str = ""
    test_from: str = ""
    history: int = 0
    validation: float = 0.15
    screened: bool = True  # for placeholders; generated points are taken as they are
    as_sets: bool = True  # false for the past of a forecast, whose empty and partial periods are not judged here

    def __post_init__(self) -> None:
        if self.set and self.time:
            raise EfdmError("Give either --set or --time, not both.")
        if bool(self.time) != bool(self.every):
            raise EfdmError("--time=COLUMN and --every=day|week|month go together. Give both.")
        if self.timezone and not self.time:
            raise EfdmError("--timezone says where the days of --time are cut. Give both, or neither.")
        if self.test_from and not self.time:
            raise EfdmError("--test_from cuts the periods at a date. Add --time=COLUMN and --every, or use --split.")
        missing_ranges(self.empty, "day")
        if self.with_time and not self.time:
            raise EfdmError("--with_time learns when in its period an event falls. Add --time=COLUMN and --every.")

    @classmethod
    def of(cls, section: Any) -> "ReadOptions":
        return cls(**{field.name: section[field.name] for field in dataclasses.fields(cls) if field.name in section})

    def keys(self, table: Table) -> list[str]:
        """The columns by which rows form sets."""
        if not self.time:
            return [self.set or "set"]
        parts = [self.time] if table.matches(self.time) else self.time.split(",")
        if len(parts) > 6:
            raise EfdmError("--time takes at most six columns: YEAR,MONTH,DAY,HOUR,MINUTE,SECOND.")
        return parts

    def extras(self, table: Table) -> list[str]:
        """The marks, the split, and the covariates that are columns. A column of labels comes before the calendar."""
        derived = [name for name in CALENDAR if self.time and not _holds_labels(table, name, self.keys(table))]
        split = [self.split + AS_CATEGORY] if self.split else []
        return [*self.marks, *split, *(name for name in self.covariates if name not in derived)]


def _holds_labels(table: Table, name: str, keys: Sequence[str]) -> bool:
    """Whether a column of this name, and no part of the time, holds words other than the calendar's."""
    own = set(table.matches(name)) - {position for key in keys for position in table.matches(key)}
    [cells] = next(table.read([min(own)]), [pl.Series()]) if own else [pl.Series()]
    return not cells_as_text(cells).str.contains(f"(?i)^(\\d|{'|'.join(CALENDAR[name])})").all()


class _Rows(NamedTuple):
    keys: np.ndarray  # seconds since 1970 or the rank of a label, or NaN
    labels: pl.Series  # by rank, from 1
    points: np.ndarray
    blanks: np.ndarray  # which coordinates are
    extras: dict[str, tuple[Column, np.ndarray]]  # by the user's request
    timed: np.ndarray  # which have a time of day
    starts: list[tuple[int, str]]  # the first row of each table, and its name

    def title(self, row: int) -> str:
        start, source = max(one for one in self.starts if one[0] <= row)
        return f"Row {row - start + 1:,} of {source} (at {', '.join(f'{value:.8g}' for value in self.points[row])})"


def read_events(patterns: Sequence[str], options: ReadOptions) -> Collection:
    wanted = [
        *map(without_order, options.coords),
        *{options.time, *options.time.split(","), options.set or "set"} - {""},
    ]
    tables, warnings = [], []
    paths = find_files(patterns)
    for path in paths:
        if path.suffix.lower() in SIDECARS and path.with_suffix(".shp") in paths:
            continue
        inside, unread = open_tables(path, wanted, options.encoding)
        # Of several sheets or compressed files, those with the key columns hold events.
        chosen = [table for table in inside if all(map(table.matches, options.keys(table)))] or inside[:1]
        if unread := unread + [table.source for table in inside if table not in chosen]:
            warnings.append(f"Not read, for lack of the columns: {', '.join(unread)}.")
        if len(chosen) > 1:
            chosen[0].notes.append(f"{len(chosen)} tables in {path} were read as one.")
        tables += chosen
    found = gather(tables, options)
    found.warnings += warnings
    return found


def gather(tables: Sequence[Table], options: ReadOptions) -> Collection:
    """Group the rows by their label, or by the day, week or month of their time."""
    tables = [_placed(table, options) for table in tables]
    if len(options.coords) == 1 and folded(without_order(options.coords[0])) in tables[0].made_from:
        options = dataclasses.replace(options, coords=tables[0].coords)
    found = Collection([], _coords(tables[0], options), rows=0)
    found.crs = next((table.crs for table in tables if table.crs and set(table.coords) <= set(found.coords)), "")
    if not options.coords:
        found.notes.append(f"The coordinates are taken to be {', '.join(found.coords)} (--coords sets this).")
    if geographic_axes(found.coords) and (apart := hemisphere_columns(tables[0].titled)):
        found.warnings.append(f"Hemispheres in {', '.join(apart)} are not read. Join them to the numbers, as in 71.5W.")
    rows = _read(tables, options, found)
    group, points, blanks = np.floor(rows.keys / DAY) if options.time else rows.keys, rows.points, rows.blanks

    grouped, readable = ~np.isnan(group), np.isfinite(points).all(axis=1)
    group = np.nan_to_num(group).astype(np.int64)
    marker = np.zeros_like(grouped)
    if not options.time:  # a set whose only row has no coordinates is how an empty set is written
        marker = grouped & blanks.all(axis=1) & (np.bincount(group)[group] == 1)
    missing, usable = blanks.any(axis=1), grouped & readable
    found.count_dropped("no readable date" if options.time else "no set label", np.sum(~grouped))
    found.count_dropped("missing coordinate", np.sum(grouped & missing & ~marker))
    found.count_dropped("coordinate is not a finite number", np.sum(grouped & ~readable & ~missing))
    if options.screened:
        usable = screen(found, points, usable, guess=options.outliers == "drop")

    if not (usable | marker).any():
        raise _no_rows(tables, found)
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
    index = np.searchsorted(groups, group[usable])
    order = np.flatnonzero(usable)[np.argsort(index, kind="stable")]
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


def _in_whole_periods(
    rows: _Rows, days: np.ndarray, usable: np.ndarray, options: ReadOptions, found: Collection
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
    rows: _Rows,
    marks: list[Column],
    group: np.ndarray,
    groups: np.ndarray,
    counted: np.ndarray,
) -> None:
    """Give them their covariates and their part of a fixed split, from the rows that are `counted`."""

    def title(index: int) -> str:
        return (
            str(first_day(groups[index], options.every)) if options.time else repr(rows.labels[int(groups[index]) - 1])
        )

    def per_set(column: Column, values: np.ndarray, role: str = "covariate") -> tuple[Column, np.ndarray]:
        return of_each_set(column, values[counted], np.searchsorted(groups, group[counted]), len(groups), title, role)

    def covariate(name: str) -> tuple[Column, np.ndarray]:
        if name in rows.extras:
            column, values = per_set(*rows.extras[name])
            return column, by_calendar(values, first_day(groups, options.every)) if options.time else values
        return from_calendar(name, first_day(groups, options.every), options.every)

    found.set_attributes(marks, list(map(covariate, options.covariates)))
    if options.split:
        column, labels = rows.extras[options.split + AS_CATEGORY]
        _, parts = per_set(Column(column.name, SPLITS), part_of(column, labels), "split")
        split_by_label(found, parts, bool(options.time), title)
    elif options.test_from:
        split_by_date(found, groups, options.every, options.test_from, options.validation)


def _no_rows(tables: Sequence[Table], found: Collection) -> EfdmError:
    reasons = "".join(f"; {count:,} with {reason}" for reason, count in found.dropped.items())
    more = " or the other tables" * (len(tables) > 1)
    return EfdmError(f"No usable row in {tables[0].source}{more} ({found.rows:,} rows{reasons}). Check the columns.")


def _placed(table: Table, options: ReadOptions) -> Table:
    """With the coordinates that a single column holds, if that is named or there are no plainer ones."""
    if not options.screened:
        return named_as(table, options.coords)
    if table.made_from or len(options.coords) > 1:
        return table
    limits.check_rows(table.rows, 1)
    if options.coords:
        return with_places(table, options.coords) or table
    taken = {
        position for name in (*options.keys(table), *options.extras(table)) for position in table.matches(bare(name))
    }
    free = [name for at, name in enumerate(table.names) if name and at not in taken and table.names.count(name) == 1]
    plain = table.coords or not taken or not free or named_coords(free)
    return table if plain else with_places(table, free) or table


def _coords(table: Table, options: ReadOptions) -> tuple[str, ...]:
    """Their names, as this table spells them."""
    if not (options.set or options.time or table.matches("set")):
        raise EfdmError(
            "Say how the rows form sets: --set=COLUMN, or --time=COLUMN --every=day|week|month. "
            f"The columns are: {', '.join(table.titled)}."
        )
    keys = [table.names[table.position(name)] for name in options.keys(table)]
    taken = keys + [table.names[table.position(bare(name))] for name in options.extras(table)]
    names = options.coords or table.coords or guess_coords([name for name in table.titled if name not in taken])
    limits.check_dimensions(len(names))
    coords = tuple(table.names[table.position(name)] for name in names)
    if len({*keys, *coords}) < len(keys) + len(coords):
        raise EfdmError(f"A column is used twice among {', '.join([*keys, *coords])}. Name each only once.")
    if "set" in coords:
        raise EfdmError("A coordinate cannot be named 'set', since samples are numbered in that column. Rename it.")
    return coords


def _read(tables: Sequence[Table], options: ReadOptions, found: Collection) -> _Rows:
    coords, extras = found.coords, options.extras(tables[0])
    positions = [
        [table.position(name) for name in (*map(bare, extras), *options.keys(table), *coords)] for table in tables
    ]
    for at, position in enumerate(positions[0][: len(extras)]):
        if position in positions[0][at + 1 :]:
            raise EfdmError(f"The column {tables[0].names[position]!r} is used twice. Name it only once.")
    limits.check_rows(sum(table.rows for table in tables), len(coords) + len(extras))
    if len(systems := {table.crs for table in tables} - {""}) > 1:
        raise EfdmError(
            f"The files differ in their coordinate systems: {', '.join(sorted(map(crs_title, systems)))}. Convert them."
        )
    times = TimeReader(options.time, options.dates, options.timezone, options.every)
    labels, points, blanks, starts = [], [], [], []
    cells: dict[str, list[tuple[NumberReader, pl.Series]]] = {request: [] for request in extras}
    for table, chosen in zip(tables, positions, strict=True):
        numbers = NumberReader(table.source, options.decimal, table.separator, geographic_axes(coords) is not None)
        others = []
        starts.append((found.rows, table.source))
        for piece in _one_ahead(table.read(chosen)):
            keys = piece[len(extras) : -len(coords)]
            if any(column.dtype.is_nested() for column in piece[: -len(coords)]):
                raise EfdmError(f"{table.source} has lists where labels or times belong. Name another column.")
            if not len(keys[0]):
                continue
            if options.time:
                times.add(keys)
            else:
                labels.append(cells_as_text(keys[0]).alias("label"))
            values, blank = numbers.read(dict(zip(coords, piece[-len(coords) :], strict=True)))
            points.append(values)
            blanks.append(blank)
            others.append(piece[: len(extras)])
            found.rows += len(values)
            limits.check_rows(found.rows, len(coords))
        numbers.check(guessed=not options.coords)
        found.notes += [
            note for note in table.notes + numbers.notes if f"--coords={','.join(coords)} takes" not in note
        ]
        found.warnings += table.warnings
        for at, request in enumerate(extras if others else ()):
            cells[request].append((numbers.for_other_columns(), pl.concat([piece[at] for piece in others])))
    if not found.rows:
        raise _no_rows(tables, found)
    names = {request: tables[0].names[position] for request, position in zip(extras, positions[0], strict=False)}
    columns = {request: parse_column(request, name, cells[request]) for request, name in names.items()}
    ranks, distinct = (times.seconds(found), pl.Series()) if options.time else _ranks(pl.concat(labels))
    return _Rows(ranks, distinct, np.concatenate(points), np.vstack(blanks), columns, times.timed, starts)


def _one_ahead(pieces: Iterator[Piece]) -> Iterator[Piece]:
    """Another thread reads the next piece while this one is worked on."""
    with ThreadPoolExecutor(1) as pool:
        coming = pool.submit(next, pieces, None)
        while (piece := coming.result()) is not None:
            coming = pool.submit(next, pieces, None)
            yield piece


def _ranks(labels: pl.Series) -> tuple[np.ndarray, pl.Series]:
    distinct = labels.unique().drop_nulls().sort()
    ranks = pl.int_range(1, len(distinct) + 1, eager=True)
    return labels.replace_strict(distinct, ranks, default=None, return_dtype=pl.Float64).to_numpy(), distinct


def read_samples(path: Path, coords: Sequence[str]) -> SetList:
    found = read_events([str(path)], ReadOptions(coords, "set", screened=False))
    if found.dropped:
        reasons = ", ".join(f"{reason}: {count:,}" for reason, count in found.dropped.items())
        raise EfdmError(f"{path} has rows that cannot be scored ({reasons}). Mend or remove them.")
    return found.sets


__getattr__ = former_names(__name__)
