"""Tables with spaces between their columns. A blank cell, or one of several words, can be placed only by alignment."""

import dataclasses
import itertools
import re
from collections.abc import Iterator, Sequence

import numpy as np

from efdm_jax.errors import EfdmError
from efdm_jax.libraries import pl
from efdm_jax.tables.formats.quoting import BLANK, COMMENT, Tally, unescaped
from efdm_jax.tables.formats.rows import TOP_ROWS, Header, Row, find_header, is_value, row_pieces
from efdm_jax.tables.table import Piece, folded

_PLACE = r"(?:(?:SRID=\S+)?POINT[ZM ]*)?\([-+.,0-9 ]+\)\B"
_WORD = rf'"(?:[^"\\]|\\.|"")*"\B|{_PLACE}|\S+'
_DATED = rf"[0-9][-/.0-9]{{5,9}} [ 0-9]?[0-9]:[0-9][0-9]\S*(?: (?:[AP]M|UTC)\b)?|{_WORD}"
_RULE = re.compile(r"[-=+|_#\s]*")
_MARK = re.compile(r"^\s*(#+|%+|//)")
_SAMPLE_LINES = 3000


@dataclasses.dataclass(frozen=True)
class Aligned:
    header: Header  # its first row counts lines
    pattern: str  # of a cell
    cuts: Sequence[int] = ()  # the places in a line at which cells end, if words do not tell

    def pieces(self, source: str, lines: list[str], positions: Sequence[int], tally: Tally) -> Iterator[Piece]:
        series = pl.Series(lines, dtype=pl.String)
        if not self.cuts and not series.str.contains(r'"|^[-=+|_\s]*($|#|%|//)').any():
            cells = series.str.extract_all(self.pattern)
            if (cells.list.len() == len(self.header.names)).all():
                tally.line += len(lines)
                return iter([[cells.list.get(position) for position in positions]])
        return row_pieces(self._rows(source, lines, tally), positions)

    def _rows(self, source: str, lines: list[str], tally: Tally) -> Iterator[Row]:
        width = len(self.header.names)
        for line in lines:
            tally.line += 1
            if _is_comment(line):
                tally.count(COMMENT if line.strip() else BLANK)
            elif self.cuts and not "".join(line.expandtabs()[cut : cut + 1] for cut in self.cuts).strip():
                yield _sliced(line, self.cuts)
            elif len(row := _words(line, self.pattern)) == width:
                yield row
            else:
                raise EfdmError(
                    f"{source} cannot be read as a table: line {tally.line:,} has {len(row)} cells between spaces and "
                    f"the header has {width}. Line the columns up, write NA for a blank, or put text in double quotes."
                )


def aligned_layout(source: str, lines: Sequence[str], wanted: Sequence[str]) -> Aligned | None:
    """A date and its clock are two cells, unless only as one do they fit the header."""
    numbers = [number for number, line in enumerate(lines[:TOP_ROWS]) if not _RULE.fullmatch(line)]
    if not numbers:
        return None
    layouts = []  # each with its rank: words that fit, then alignment, then words that fit after a row's name
    for pattern in (_WORD, _DATED):
        header = find_header(source, [_words(_unmarked(lines[number]), pattern) for number in numbers], wanted)
        headless = header.names[0] == "1"
        first = numbers[header.first_row] if headless else numbers[header.first_row - 1] + 1
        body = [line for line in lines[first:_SAMPLE_LINES] if not _is_comment(line)]
        fits = all(len(_words(line, pattern)) == len(header.names) for line in body)
        layouts.append(
            (fits * (3 if header.names[0] else 1), layout := Aligned(header._replace(first_row=first), pattern))
        )
        if pattern == _WORD and (
            placed := _by_place(layout, "" if headless else _unmarked(lines[numbers[header.row]]), body)
        ):
            named = len(set(map(folded, wanted)) & {folded(name) for name in placed.header.names if not name.isdigit()})
            layouts.append(
                (2, dataclasses.replace(placed, header=placed.header._replace(merit=(named, *header.merit[1:]))))
            )
    return max(layouts, key=lambda pair: (pair[1].header.merit[0], pair[0]))[1]


def _by_place(layout: Aligned, title: str, body: list[str]) -> Aligned | None:
    """Columns end where every line has a space. Text under no name belongs with what is one space away."""
    title, body = title.expandtabs(), [line.expandtabs() for line in body]
    if not any("  " in line for line in (title, *body)):
        return None
    width = max(map(len, [title, *body])) + 1
    letters = np.array([line.ljust(width) for line in (title, *body)]).view(np.uint32).reshape(-1, width)
    used = "".join(np.where((letters != ord(" ")).any(axis=0), "x", " "))
    spans = [match.span() for match in re.finditer("x+", used)]
    named = [bool(title[slice(*span)].strip()) or not title for span in spans]
    filled = [(letters[1:, slice(*span)] != ord(" ")).any() for span in spans]

    cuts, has_name = [], named[0]
    for at, ((start, stop), (following, _)) in enumerate(itertools.pairwise(spans), 1):
        row_names = at == 1 and not has_name and all(line[start:stop].strip().isdigit() for line in body)
        clash = has_name and named[at] and filled[at] and filled[at - 1]
        if following - stop > 1 or row_names or clash:
            cuts.append(stop)
            has_name = False
        has_name |= named[at]
    names = _sliced(title, cuts) if title else [str(1 + column) for column in range(len(cuts) + 1)]
    # Under a header that is not lined up, two columns would be joined.
    joined = any(
        " " in name and len(cells) > 0 and all(map(_several_values, cells))
        for name, *cells in zip(names, *(_sliced(line, cuts) for line in body[:20]), strict=True)
    )
    if joined or 2 * sum(map(bool, names)) <= len(layout.header.names):
        return None
    notes = [note for note in layout.header.notes if "one cell short" not in note]
    return Aligned(layout.header._replace(names=names, notes=notes), _DATED, cuts)


def _several_values(cell: str) -> bool:
    return sum(map(is_value, re.findall(_DATED, cell))) > 1


def _is_comment(line: str) -> bool:
    return bool(_RULE.fullmatch(line) or _MARK.match(line))


def _unmarked(line: str) -> str:
    return _MARK.sub(lambda mark: " " * len(mark[0]), line)


def _words(line: str, pattern: str) -> Row:
    return [unescaped(word[1:-1]) if word[0] == word[-1] == '"' else word for word in re.findall(pattern, line)]


def _sliced(line: str, cuts: Sequence[int]) -> Row:
    line = line.expandtabs()
    return [line[start:stop].strip() for start, stop in itertools.pairwise([0, *cuts, None])]
