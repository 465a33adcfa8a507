"""Rows of text cells, as text files and spreadsheets have them: which is the header, and the columns below it."""

import itertools
import re
import statistics
from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

from efdm_jax.libraries import pl
from efdm_jax.tables.table import MISSING, PIECE_ROWS, Piece, folded, from_text

Row = list[str]
TOP_ROWS = 200  # among which the header is looked for
_LOOK_AHEAD = 20
_VALUE = re.compile(r"""[\s"'(\[]*([-+\u2212]?[.,]?\d|[NSEW] ?\d+[.°]|SRID=|(MULTI)?POINT ?[ZM]* ?\()""")


class Header(NamedTuple):
    merit: tuple[int, bool, int]  # the wanted names that it has, and how well the rows below fit
    names: list[str]
    first_row: int  # of the data
    notes: list[str]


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

    at = max(range(len(filled)), key=score)
    (named, fit, _), first = score(at), _first_data([rows[index] for index in filled], usual)
    if not named and first is not None:
        above, data = rows[filled[first - 1]] if first else [], [rows[index] for index in filled[first:]]
        if len(above) != usual and not (len(above) == usual - 1 > 1 and _has_row_names(len(above), data)):
            notes = [*_title_note(source, first), f"{source} has no header, so its columns go by number, from 1."]
            return Header((0, usual > 1, 2), [str(1 + column) for column in range(usual)], filled[first], notes)
        at, fit = first - 1, 2

    columns, below = _column_names(rows[filled[at]]), [rows[index] for index in filled[at + 1 :]]
    notes = _title_note(source, at)
    if _has_row_names(len(columns), below):
        columns.insert(0, "")
        notes.append(f"In {source} the header is one cell short, so the first of each row is taken for its name.")
    return Header((named, min(usual, len(columns)) > 1, fit), columns, filled[at] + 1, notes)


def _first_data(rows: Sequence[Row], width: int) -> int | None:
    """The first row that has values where the last ones do. pandas numbers columns that have no names."""
    whole = [row for row in rows[-_LOOK_AHEAD:] if len(row) == width]
    columns = [at for at in range(width) if 2 * sum(is_value(row[at]) for row in whole) > len(whole)]
    for index, row in enumerate(rows if columns else ()):
        if len(row) == width and not _counts_up(row):
            cells = [row[at] for at in columns if row[at].strip().lower() not in ("", *MISSING)]
            if 2 * sum(map(is_value, cells)) >= len(cells) > 0:
                return index
    return None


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
