"""Rows of text cells, as text files and spreadsheets have them: which is the header, and the columns below it."""

import itertools
import re
import statistics
from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

from efdm_jax.libraries import pl
from efdm_jax.tables.columns import geographic_axes
from efdm_jax.tables.table import MISSING, PIECE_ROWS, Piece, folded, from_text

Row = list[str]
TOP_ROWS = 200  # among which the header is looked for
_LOOK_AHEAD = 20
_UNIT = re.compile(r"\W*1(/[^\W\d].*|0\^.*|e-?\d+ .*)?\W*")  # as against a value
_BLANKS = ("", "nan", "inf", "-inf", *MISSING)
_VALUE = re.compile(r"""[\s"'(\[]*([-+\u2212]?[.,]?\d|[NSEW] ?\d+[.°]|SRID=|(MULTI)?POINT ?[ZM]* ?\()""")


class Header(NamedTuple):
    merit: tuple[int, bool, int]  # the wanted names that it has, and how well the rows below fit
    names: list[str]
    first_row: int  # of the data
    notes: list[str]
    row: int = 0  # of the names


def find_header(source: str, rows: Sequence[Row], wanted: Sequence[str]) -> Header:
    """The first row that has the most wanted names and is as wide as the rows below it, if there is any header."""
    filled = [index for index, row in enumerate(rows) if _width(row)]
    usual = statistics.median_high(len(rows[index]) for index in filled[-2 * _LOOK_AHEAD :])
    names = {folded(name) for name in wanted if not (name.isdecimal() and int(name) <= usual)}

    def score(at: int) -> tuple[int, int, int]:
        row, below = rows[filled[at]], [rows[index] for index in filled[at + 1 : at + 1 + _LOOK_AHEAD]]
        fits = 2 * sum(_width(other) - 1 <= len(row) <= 2 * len(other) for other in below) >= len(below)
        named = len(names & {folded(cell) for cell in _column_names(row)})
        return named, fits + (fits and len(row) in (usual, usual - 1)), sum(map(_is_word, row))

    best = score(at := max(range(len(filled)), key=score))
    rows = [rows[index] for index in filled]
    (named, fit), (first, values) = best[:2], _first_data(rows, usual)
    if not named and first is not None:
        above, data = rows[first - 1] if first else [], rows[first:]
        if len(above) != usual and not (len(above) == usual - 1 > 1 and _has_row_names(len(above), data)):
            notes = [*_title_note(source, first), f"{source} has no header, so its columns go by number, from 1."]
            return Header((0, usual > 1, 2), [str(1 + column) for column in range(usual)], filled[first], notes)
        at, fit = first - 1, 2

    # Rows of groups may stand above the names, and rows of other names or of units below them.
    top, end = at, at + 1
    while top > max(at - 3, 0) and len(rows[top - 1]) == len(rows[at]) and sum(map(_is_word, rows[top - 1])) > 1:
        top -= 1
    while first is not None and end < min(first, at + 5) and _is_heading(rows[end], rows[at], values):
        end += 1
    levels = {index: _column_names(rows[index]) for index in range(top, end) if len(rows[index]) == len(rows[at])}
    options = {index: _merged(index, levels) for index in levels}
    counts = {index: len(names & set(map(folded, one))) for index, one in options.items()}
    placed = {at for at, one in levels.items() if {"x", "y"} <= set(map(folded, one)) or geographic_axes(one)}
    at = max(levels, key=lambda one: (counts[one], one in placed, len(set(levels[one]) - {""})))
    columns, notes = options[at], _title_note(source, at)
    notes += [f"In {source}, {end - at - 1} line(s) below the header are taken for part of it."] * (end > at + 1)
    if _has_row_names(len(columns), rows[end:]):
        columns.insert(0, "")
        notes.append(f"In {source} the header is one cell short, so the first of each row is taken for its name.")
    return Header((counts[at], min(usual, len(columns)) > 1, fit), columns, filled[end - 1] + 1, notes, filled[at])


def _is_heading(row: Row, above: Row, values: list[int]) -> bool:
    """It has words where the data has values or, as pandas writes an index, names only what the row above does not."""
    cells = [row[at] for at in values] if len(row) == len(above) else row
    worded = any(cell.strip().lower() not in (*_BLANKS, "?") for cell in cells)
    index = not any(cell.strip() and name.strip() for cell, name in zip(row, above, strict=False))
    return (worded or index) and not any(is_value(cell) and not _UNIT.fullmatch(cell) for cell in row)


def _merged(at: int, levels: dict[int, Row]) -> list[str]:
    """The names of one level. Another lends those that are blank, and the group above tells apart any that repeat."""
    own, groups = levels[at], itertools.accumulate(levels.get(at - 1, ()), lambda last, name: name or last)
    own = [
        f"{group}.{name}" if group and name and own.count(name) > 1 else name
        for name, group in itertools.zip_longest(own, groups)
    ]
    return [next(filter(None, names), "") for names in zip(own, *reversed(levels.values()), strict=True)]


def _first_data(rows: Sequence[Row], width: int) -> tuple[int | None, list[int]]:
    """The first row that has values where the last ones do, and those columns. pandas numbers nameless columns."""
    whole = [row for row in rows[-_LOOK_AHEAD:] if len(row) == width and any(map(is_value, row))]
    columns = [at for at in range(width) if 2 * sum(is_value(row[at]) for row in whole) > len(whole)]
    for index, row in enumerate(rows if columns else ()):
        if len(row) == width and not _counts_up(row):
            cells = [row[at] for at in columns if row[at].strip().lower() not in _BLANKS]
            if 2 * sum(map(is_value, cells)) >= len(cells) > 0:
                return index, columns
    return None, columns


def _counts_up(row: Row) -> bool:
    cells = [cell.strip() for cell in row[not row[0].strip() :]]
    return cells == [str(number) for number in range(len(cells))]


def _has_row_names(width: int, rows: Sequence[Row]) -> bool:
    """As R writes them: unique labels or whole numbers."""
    firsts = [row[0].strip() for row in rows]
    longer = all(len(row) >= width + 1 >= _width(row) for row in rows) and any(_width(row) > width for row in rows)
    plain = all((first.isdecimal() and len(first) < 8) or not is_value(first) for first in firsts)
    return longer and plain and len(set(firsts)) == len(firsts) > 1


def _column_names(header: Row) -> list[str]:
    names = [from_text(cell).strip().lstrip("\ufeff") for cell in header]
    return [re.sub(r"^#+\s*(?=\S)", "", names[0]), *names[1:]]


def _title_note(source: str, lines: int) -> list[str]:
    return [f"In {source}, {lines} line(s) above the header are taken for a title."] if lines else []


def row_pieces(rows: Iterable[Row], positions: Sequence[int]) -> Iterator[Piece]:
    """Blank rows are no events. A short row lacks its last cells."""
    events = (row for row in rows if any(map(str.strip, row)))
    picked = ([row[at] if at < len(row) else "" for at in positions] for row in events)
    while batch := list(itertools.islice(picked, PIECE_ROWS)):
        yield [pl.Series(column, dtype=pl.String) for column in zip(*batch, strict=True)]


def is_value(cell: str) -> bool:
    """A number, a date or a place, as against a word."""
    return bool(_VALUE.match(cell))


def _width(row: Row) -> int:
    return max((index + 1 for index, cell in enumerate(row) if cell.strip()), default=0)


def _is_word(cell: str) -> bool:
    return any(character.isalpha() for character in cell)
