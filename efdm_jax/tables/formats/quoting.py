"""From lines to rows where there are quotes, which may hold a cell together or be stray."""

import collections
import csv
import dataclasses
import re
from collections.abc import Callable, Iterator

from efdm_jax.errors import EfdmError
from efdm_jax.tables.formats.rows import Row, is_value

_LONGEST_NAME = 10  # lines


@dataclasses.dataclass
class Tally:
    """The lines of a file that are not simply one row each: for each reason, how many, and the first."""

    line: int = 0  # the last that was read
    odd: dict[str, list[int]] = dataclasses.field(default_factory=dict)

    def count(self, reason: str, lines: int = 1, line: int | None = None) -> None:
        if lines:
            self.odd.setdefault(reason, [0, line or self.line])[0] += lines

    def told(self, source: str) -> list[str]:
        return [f"In {source}, {n:,} line(s) from line {at:,} on {reason}." for reason, (n, at) in self.odd.items()]


BLANK, COMMENT = "are blank", "are comments"
STRAY, CONTINUED = "have a stray quote, which is taken as text", "go on with a quoted cell, and are no rows"


class Records:
    """Rows of `width` cells or, above the header, of any. `more` gives further lines for a cell that goes on."""

    def __init__(self, source: str, separator: str, width: int, tally: Tally, more: Callable[[], list[str]]) -> None:
        self._source, self._separator, self._width, self._tally, self._more = source, separator, width, tally, more
        mark = re.escape(separator)
        self._cell = re.compile(rf"""{mark}(?: *"((?:[^"\\]|\\.|"")*)" *(?={mark}|$)|([^{mark}]*))""")
        self._lines: collections.deque[str] = collections.deque()
        self._last: Row = []

    def __call__(self, lines: list[str]) -> Iterator[Row]:
        self._lines += lines
        while self._lines:
            line = self._lines.popleft()
            self._tally.line += 1
            start, row = self._tally.line, self._quoted(line) if '"' in line else line.split(self._separator)
            if not "".join(row).strip():
                self._tally.count(BLANK)
            elif self._width and len(row) != self._width and line.startswith("#"):
                self._tally.count(COMMENT)
            elif self._width and "".join(row[self._width :]).strip():
                raise EfdmError(
                    f"{self._source} cannot be read as a table: line {start:,} has {len(row)} cells and the header "
                    f"has {self._width}. Put a value that holds {self._separator!r} in double quotes."
                )
            else:
                self._last = row
                yield row

    def _quoted(self, line: str) -> Row:
        taken = [line]

        def feed() -> Iterator[str]:
            yield line + "\n"
            while self._width or len(taken) < _LONGEST_NAME:
                self._lines += [] if self._lines else self._more()
                if not self._lines:
                    return
                taken.append(self._lines.popleft())
                yield taken[-1] + "\n"

        try:
            row, problem = next(csv.reader(feed(), delimiter=self._separator, skipinitialspace=True, strict=True)), ""
        except csv.Error as error:
            row, problem = [], str(error)
        if len(taken) == 1 and not problem and len(row) >= self._width:
            return row

        own = self._alone(line)
        lookalikes = sum(self._alike(own, self._alone(other)) for other in taken[1:])
        if problem:
            stray = len(own) == self._width or not self._width or len(taken) == 1
        elif len(taken) == 1:
            stray = len(row) < len(own) and self._alike(own, self._last or own)
        else:  # a quote that is all of its cell, after one that is not, is the end of a cell's last line
            closes = len(taken) == 2 and '"' in self._alone(taken[1]) and '"' not in own
            stray = 2 * lookalikes > len(taken) - 1 and not closes
        if stray:
            self._lines.extendleft(reversed(taken[1:]))
            self._tally.count(STRAY, any('"' in cell for cell in own) and '\\"' not in line)
            return own
        if problem := problem or "lines that look like rows lie within a quoted cell" * bool(lookalikes):
            raise EfdmError(
                f"{self._source} cannot be read as a table from line {self._tally.line:,} on: {problem}. "
                "Look for a stray quote."
            )
        self._tally.count(CONTINUED, len(taken) - 1, self._tally.line + 1)
        self._tally.line += len(taken) - 1
        return row

    def _alone(self, line: str) -> Row:
        """As a row by itself. Quotes count only around a whole cell, and not if the row is then too short."""
        cells = self._cell.findall(self._separator + line)
        row = [unescaped(quoted) or plain for quoted, plain in cells]
        literal = line.split(self._separator)
        return literal if len(row) != self._width == len(literal) else row

    def _alike(self, one: Row, other: Row) -> bool:
        """As wide as the header, and with values in most of the same places."""
        if not len(one) == len(other) == (self._width or len(one)):
            return False
        same = [is_value(b) for a, b in zip(one, other, strict=True) if is_value(a)]
        return 2 * sum(same) > len(same)


def unescaped(quoted: str) -> str:
    """R puts a backslash before a quote."""
    return quoted.replace('""', '"').replace('\\"', '"')
