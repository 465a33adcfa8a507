"""From tables to arrays: which columns are read, and as what."""

from __future__ import annotations

import collections
import dataclasses
import functools
import re
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from efdm_jax.data.collection import Collection
from efdm_jax.data.coverage import missing_ranges
from efdm_jax.errors import EfdmError
from efdm_jax.libraries import pl
from efdm_jax.tables import limits
from efdm_jax.tables.attributes import (
    AS_CATEGORY,
    CALENDAR,
    Column,
    bare,
    parse_column,
)
from efdm_jax.tables.columns import geographic_axes, guess_coords, named_coords
from efdm_jax.tables.crs import title as crs_title
from efdm_jax.tables.numbers import NumberReader
from efdm_jax.tables.places import GEOGRAPHIC, PLANAR, named_as, with_places, without_order
from efdm_jax.tables.table import Piece, Table, cells_as_text, folded
from efdm_jax.tables.times import TimeReader
from efdm_jax.threads import one_ahead

JOINT = "\x1f"  # between the parts of a set's label
FIRST = " first"  # the column in which a row of totals says so
SHARED = ":shared"  # after --set: a label means the same set in every file
# The folded names of the columns that bear on the others, though nobody asks for them.
FLAGS = re.compile(
    r"(is-?)?(?:(?P<good>visible|valid)|(?P<bad>.*outlier(flag)?|invalid|pad(ding|ded)?)"
    r"|(?P<perhaps_good>mask|keep|included?|accepted)|(?P<perhaps_bad>masked|excluded?|rejected|deleted|art[ie]fact))"
)
IDS = re.compile(
    r"(event|ev|record|occurrence|gbif|obs|observation|trip|ride|incident|report|case|public|global|unique|uu|gu)?-?(id|identifier)|uniquekey"
)
HEMISPHERES = re.compile(
    r"n\W?s|e\W?w|(lat.*|lon.*|utm)?hemi.*|(utm|zone|utmzone|lat\w*)(band|letter)|band|l(at|on).*(dir\w*|ns|ew|ref)|gpsl.*ref"
)
SYSTEMS = re.compile(
    r"(utm|grid)?\W?zone(id|no|nr|num(ber)?)?|utm|epsg(code)?|srid|[cs]rs|projection|coord(inate)?sys(tem)?"
)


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
    outliers: str = "auto"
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
            label = self.set.removesuffix(SHARED).strip()
            names = [label or "set"] if table.matches(label or "set") else label.split(",")
            return [name for name in names if name and (folded(name) != "file" or table.matches(name))]
        parts = [self.time] if table.matches(self.time) else self.time.split(",")
        if len(parts) > 6:
            raise EfdmError("--time takes at most six columns: YEAR,MONTH,DAY,HOUR,MINUTE,SECOND.")
        return parts

    def by_file(self, tables: Sequence[Table]) -> bool:
        """Whether each table has sets of its own."""
        keys = [list(map(folded, self.keys(table))) for table in tables]
        if self.set:
            return "file" in map(folded, self.set.split(",")) and "file" not in keys[0]
        return not self.time and len(tables) > 1 and (not any(keys) or all(table.numbered for table in tables))

    def extras(self, table: Table) -> list[str]:
        """The marks, the split, and the covariates that are columns. A column of labels comes before the calendar."""
        derived = [name for name in self.covariates if self.time and name in CALENDAR]
        derived = [name for name in derived if not _holds_labels(table, name, self.keys(table))]
        split = [self.split + AS_CATEGORY] if self.split else []
        return [*self.marks, *split, *(name for name in self.covariates if name not in derived)]


def _holds_labels(table: Table, name: str, keys: Sequence[str]) -> bool:
    """Whether a column of this name, and no part of the time, holds words other than the calendar's."""
    own = set(table.matches(name)) - {position for key in keys for position in table.matches(key)}
    [cells] = next(table.read([min(own)]), [pl.Series()]) if own else [pl.Series()]
    return not cells_as_text(cells).str.contains(f"(?i)^(\\d|{'|'.join(CALENDAR[name])})").all()


class Rows(NamedTuple):
    keys: np.ndarray  # seconds since 1970 or the rank of a label, or NaN
    labels: pl.Series  # by rank, from 1
    points: np.ndarray
    blanks: np.ndarray  # which coordinates are
    extras: dict[str, tuple[Column, np.ndarray]]  # by the user's request
    timed: np.ndarray  # which have a time of day
    starts: list[tuple[int, str]]  # the first row of each table, and its name
    beside: dict[str, pl.Series]  # flags, hemispheres and systems as text, and ids as hashes, by folded name

    def tables(self) -> np.ndarray:
        """The number of each row's table."""
        return np.repeat(np.arange(len(self.starts)), np.diff([*(start for start, _ in self.starts), len(self.keys)]))

    def title(self, row: int) -> str:
        start, source = max(one for one in self.starts if one[0] <= row)
        return f"Row {row - start + 1:,} of {source} (at {', '.join(f'{value:.8g}' for value in self.points[row])})"


def no_rows(tables: Sequence[Table], found: Collection) -> EfdmError:
    reasons = "".join(f"; {count:,} with {reason}" for reason, count in found.dropped.items())
    more = " or the other tables" * (len(tables) > 1)
    return EfdmError(f"No usable row in {tables[0].source}{more} ({found.rows:,} rows{reasons}). Check the columns.")


def read_rows(tables: Sequence[Table], options: ReadOptions) -> tuple[Rows, Collection]:
    """With a collection that has the coordinates' names and the notes so far, and no sets yet."""
    tables = [_placed(table, options) for table in tables]
    if len(options.coords) == 1 and folded(without_order(options.coords[0])) in tables[0].made_from:
        options = dataclasses.replace(options, coords=tables[0].coords)
    if len({(table.coords, table.swapped) for table in tables if table.made_from and not table.crs}) > 1:
        name = next(table.made_from[0] for table in tables if table.made_from)
        raise EfdmError(
            "The places in some files look like degrees, or have the latitude first, and those in others do not. "
            f"Say what holds for all with --coords={name}:xy, :lonlat or :latlon."
        )
    if not (options.time or options.by_file(tables) or any(map(options.keys, tables))):
        raise EfdmError(
            "Say how the rows form sets: --set=COLUMN, or --time=COLUMN --every=day|week|month, or give a file for "
            f"each set. The columns are: {', '.join(tables[0].titled)}."
        )
    found = Collection([], _coords(tables[0], options), rows=0)
    found.crs = next((table.crs for table in tables if table.crs and set(table.coords) <= set(found.coords)), "")
    if not options.coords:
        found.notes.append(f"The coordinates are taken to be {', '.join(found.coords)} (--coords sets this).")
    return _read(tables, options, found), found


def _placed(table: Table, options: ReadOptions) -> Table:
    """With the coordinates that a single column holds, if that is named or there are no plainer ones."""
    if not options.screened:
        return named_as(table, options.coords)
    if table.made_from and not table.crs and (order := ",".join(options.coords).rpartition(":")[2]) in ("xy", "lonlat"):
        names = dict(zip(*(GEOGRAPHIC, PLANAR)[:: 1 if order == "xy" else -1], strict=True))
        renamed = [*table.names[:-3], *(names.get(name, name) for name in table.names[-3:])]
        return dataclasses.replace(table, names=renamed, coords=tuple(renamed[-3:-1]))
    if table.made_from or len(options.coords) > 1:
        return table
    limits.check_rows(table.rows, 1)
    if options.coords:
        return with_places(table, options.coords) or table
    taken = {
        position for name in (*options.keys(table), *options.extras(table)) for position in table.matches(bare(name))
    }
    free = [name for at, name in enumerate(table.names) if name and at not in taken and table.names.count(name) == 1]
    plain = table.coords or not free or named_coords(free)
    return table if plain else with_places(table, free) or table


def _coords(table: Table, options: ReadOptions) -> tuple[str, ...]:
    """Their names, as this table spells them."""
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


def _read(tables: Sequence[Table], options: ReadOptions, found: Collection) -> Rows:
    coords, extras = found.coords, options.extras(tables[0])
    by_file, unnamed = options.by_file(tables), ["set"] * (not options.by_file(tables))
    positions = [
        [table.position(name) for name in (*map(bare, extras), *(options.keys(table) or unnamed), *coords)]
        for table in tables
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
    beside: dict[str, list[tuple[int, pl.Series]]] = collections.defaultdict(list)
    cells: dict[str, list[tuple[NumberReader, pl.Series]]] = {request: [] for request in extras}
    for table, chosen in zip(tables, positions, strict=True):
        numbers = NumberReader(table.source, options.decimal, table.separator, geographic_axes(coords) is not None)
        others = []
        starts.append((found.rows, table.source))
        side = _beside(table, chosen) if options.screened else {}
        side |= {FIRST: 0} if options.screened and not options.time and not table.coords and table.rows < 1e6 else {}
        for whole in _pieces(table, [*chosen, *side.values()], blank_row=by_file):
            piece = whole[: len(chosen)]
            keys = piece[len(extras) : -len(coords)]
            if any(column.dtype.is_nested() for column in piece[: -len(coords)]):
                raise EfdmError(f"{table.source} has lists where labels or times belong. Name another column.")
            if options.time:
                times.add(keys)
            else:
                labels.append(_label([table.source] * by_file, keys, len(piece[0])))
            values, blank = numbers.read(dict(zip(coords, piece[-len(coords) :], strict=True)))
            points.append(values)
            blanks.append(blank)
            others.append(piece[: len(extras)])
            for name, column in zip(side, whole[len(chosen) :], strict=True):
                if not column.dtype.is_nested():
                    text = cells_as_text(column)
                    beside[name].append(
                        (found.rows, text.hash().set(text.is_null(), None) if IDS.fullmatch(name) else text)
                    )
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
        raise no_rows(tables, found)
    names = {request: tables[0].names[position] for request, position in zip(extras, positions[0], strict=False)}
    columns = {request: parse_column(request, name, cells[request]) for request, name in names.items()}
    ranks, distinct = (times.seconds(found), pl.Series()) if options.time else _ranks(pl.concat(labels))
    joined = {name: _with_blanks(parts, found.rows) for name, parts in beside.items()}
    return Rows(ranks, distinct, np.concatenate(points), np.vstack(blanks), columns, times.timed, starts, joined)


def _beside(table: Table, chosen: list[int]) -> dict[str, int]:
    """A flag or an id that the user names is the user's to learn from."""
    return {
        name: at
        for at, name in enumerate(map(folded, table.names))
        if HEMISPHERES.fullmatch(name)
        or SYSTEMS.fullmatch(name)
        or (at not in chosen and (FLAGS.fullmatch(name) or IDS.fullmatch(name)))
    }


def _with_blanks(parts: list[tuple[int, pl.Series]], rows: int) -> pl.Series:
    """From pieces with their first rows. Some tables may lack the column."""
    pieces: list[pl.Series] = []
    blank, end = parts[0][1].clear, 0
    for start, cells in parts:
        pieces += [blank(start - end), cells]
        end = start + len(cells)
    return pl.concat([*pieces, blank(rows - end)])


def _label(file: list[str], keys: Piece, rows: int) -> pl.Series:
    parts = [*(pl.repeat(name, rows, eager=True) for name in file), *map(cells_as_text, keys)]
    return functools.reduce(lambda label, part: label + JOINT + part, parts).alias("label")


def _pieces(table: Table, positions: list[int], blank_row: bool) -> Iterator[Piece]:
    """Another thread reads the next piece while this one is worked on. A table with no rows may give a blank one."""
    pieces = one_ahead(piece for piece in table.read(positions) if len(piece[0]))
    if first := next(pieces, [pl.Series([None], dtype=pl.String)] * len(positions) * blank_row):
        yield first
        yield from pieces


def _ranks(labels: pl.Series) -> tuple[np.ndarray, pl.Series]:
    """Labels that look the same are: an accent may be a character of its own, and a space may be a no-break one."""
    written = labels.unique().drop_nulls()
    plain = written.str.normalize("NFC").str.replace_all("\u00a0", " ", literal=True)
    ranks = labels.replace_strict(written, plain.rank("dense"), default=None, return_dtype=pl.Float64)
    return ranks.to_numpy(), plain.unique().sort()
