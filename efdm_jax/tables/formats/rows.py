"""Rows of text cells, as CSV files and spreadsheets have them: which is the header, and the columns below it."""

import itertools
from collections.abc import Iterable, Iterator, Sequence

import polars as pl

from efdm_jax.tables.table import PIECE_ROWS, Piece, folded, from_text

Row = list[str]
TOP_ROWS = 200  # among which the header is looked for
_LOOK_AHEAD = 20


def find_header(rows: Sequence[Row], wanted: Sequence[str]) -> tuple[tuple[int, bool, int], int]:
    """A score and the index of the first row that has the most wanted names, and is as wide as the rows below it."""
    names = {folded(name) for name in wanted}
    filled = [index for index, row in enumerate(rows) if _width(row)]

    def score(at: int) -> tuple[int, bool, int]:
        row, below = rows[filled[at]], [rows[index] for index in filled[at + 1 : at + 1 + _LOOK_AHEAD]]
        fits = 2 * sum(_width(other) <= len(row) <= 2 * len(other) for other in below) >= len(below)
        return len(names & {folded(cell) for cell in column_names(row)}), fits, sum(map(_is_word, row))

    return max(((score(at), index) for at, index in enumerate(filled)), key=lambda pair: pair[0])


def column_names(header: Row) -> list[str]:
    return [from_text(cell).strip().lstrip("\ufeff") for cell in header]


def title_note(source: str, above: Sequence[Row]) -> list[str]:
    lines = sum(1 for row in above if _width(row))
    return [f"In {source}, {lines} line(s) above the header are taken for a title."] if lines else []


def row_pieces(rows: Iterable[Row], positions: Sequence[int]) -> Iterator[Piece]:
    """Blank rows are no events. A short row lacks its last cells."""
    events = (row for row in rows if any(map(str.strip, row)))
    picked = ([row[at] if at < len(row) else "" for at in positions] for row in events)
    while batch := list(itertools.islice(picked, PIECE_ROWS)):
        yield [pl.Series(column, dtype=pl.String) for column in zip(*batch, strict=True)]


def _width(row: Row) -> int:
    return max((index + 1 for index, cell in enumerate(row) if cell.strip()), default=0)


def _is_word(cell: str) -> bool:
    return any(character.isalpha() for character in cell)
