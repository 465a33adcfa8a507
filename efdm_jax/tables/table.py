"""A table, whatever its format, and how its files and columns are found by name."""

from __future__ import annotations

import dataclasses
import glob
import re
import unicodedata
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any

from efdm_jax.errors import EfdmError, unknown
from efdm_jax.libraries import pl

Piece = list["pl.Series"]  # some columns of some consecutive rows
PIECE_ROWS = 200_000
MISSING = ["na", "n/a", "#n/a", "null", "none", "-", "\\n"]
STORED = "e+0000"  # ends a fraction that a file holds as a number, so that no rule for decimal marks applies to it
NOT_DATA = re.compile(
    r"(?i)(^|[/\\])(readme|licen[cs]e|thumbs\.db|desktop\.ini|~\$|_success)[^/\\]*$"
    r"|\.(md|pdf|html?|docx?|png|jpe?g|tiff?|gif|svg|avi|mp4|py|ipynb|r|log|ya?ml|shp\.xml|aux\.xml)$"
)
# A spreadsheet runs a cell that starts with one of these, unless an apostrophe comes first.
_FORMULA = re.compile(r"'*[=+\-@\t\r]")


@dataclasses.dataclass
class Table:
    source: str
    names: list[str]
    rows: int  # of a text file, an estimate
    read: Callable[[Sequence[int]], Iterator[Piece]]  # the columns at these positions
    coords: tuple[str, ...] = ()  # where the format itself says which they are
    crs: str = ""
    separator: str = ""  # of a text file
    made_from: tuple[str, ...] = ()  # if one column gives the `coords`, whose names are then ours: its folded names
    swapped: bool = False  # that column has the latitude first
    numbered: bool = False  # its sets have no labels but their places in this file
    notes: list[str] = dataclasses.field(default_factory=list)  # both lists may grow while the table is read
    warnings: list[str] = dataclasses.field(default_factory=list)

    def matches(self, name: str) -> list[int]:
        """The columns of exactly this name, or else in another case or spacing, in a group, or of this number."""
        exact = [index for index, other in enumerate(self.names) if other == name.strip()]
        loose = [index for index, other in enumerate(self.names) if other and folded(other) == folded(name)]
        inner = [index for index, other in enumerate(self.names) if folded(other).endswith("." + folded(name))]
        numbered = name.isdecimal() and 0 < int(name) <= len(self.names) and self.names[int(name) - 1]
        return exact or loose or inner or ([int(name) - 1] if numbered else [])

    def position(self, name: str) -> int:
        matches = self.matches(name)
        if not matches:
            raise EfdmError(" ".join([f"{self.source}: {unknown('column', name, self.titled)}", *self.notes]))
        if len(matches) > 1:
            raise EfdmError(f"{self.source} has more than one column named {name!r}. Rename all but one.")
        return matches[0]

    @property
    def titled(self) -> list[str]:
        return [name for name in self.names if name]


def whole_table(source: str, columns: dict[str, pl.Series], coords: tuple[str, ...] = (), crs: str = "") -> Table:
    series = list(columns.values())
    rows = len(series[0]) if series else 0

    def read(positions: Sequence[int]) -> Iterator[Piece]:
        for start in range(0, rows, PIECE_ROWS):
            yield [series[position].slice(start, PIECE_ROWS) for position in positions]

    return Table(source, [name.strip() for name in columns], rows, read, coords, crs)


def from_records(source: str, records: Sequence[dict[str, Any]]) -> Table:
    names = dict.fromkeys(name for record in records for name in record)
    columns = {name: pl.Series([cell_text(one.get(name)) for one in records], dtype=pl.String) for name in names}
    return whole_table(source, columns)


def cell_text(cell: Any) -> str:
    """A cell of any type as a text file would have it. Bytes that are no text, such as a hash, become hexadecimal."""
    if isinstance(cell, bytes):
        return text if (text := cell.decode(errors="replace")).isprintable() and "\ufffd" not in text else cell.hex()
    if isinstance(cell, float):
        return (text := str(cell).removesuffix(".0")) + STORED * ("." in text and "e" not in text)
    return "" if cell is None else str(cell).lower() if isinstance(cell, bool) else str(cell)


def folded(name: str) -> str:
    return re.sub(r"^#|[\s_\ufeff\u200b]", "", unicodedata.normalize("NFKC", name)).casefold()


def as_text(name: str) -> str:
    """Guard a column name that is about to be written to CSV."""
    return f"'{name}" if _FORMULA.match(name) else name


def from_text(name: str) -> str:
    return name[1:] if name.startswith("'") and _FORMULA.match(name) else name


def cells_as_text(column: pl.Series, stored: bool = False) -> pl.Series:
    """Trimmed text, or null for a blank. A spreadsheet's 7.0 is the label 7. `stored` keeps that ending."""
    if column.dtype == pl.Binary:
        labels = {cell: cell_text(cell) for cell in column.unique().drop_nulls()}
        column = pl.Series(list(map(labels.get, column)), dtype=pl.String)
    elif column.dtype.is_float():
        column = column.fill_nan(None).cast(pl.String).str.strip_suffix(".0")
    elif isinstance(column.dtype, pl.Datetime):
        column = column.dt.to_string("%Y-%m-%d %H:%M:%S%.f" + "%:z" * bool(column.dtype.time_zone))
    text = column.cast(pl.String).str.strip_chars()
    return (text if stored else text.str.strip_suffix(STORED)).set(text == "", None)


def find_files(patterns: Sequence[str]) -> list[Path]:
    """Each file once, in the order given. A name that exists is never read as a pattern. A folder gives its data."""
    files: dict[Path, Path] = {}
    for pattern in patterns:
        path = Path(pattern).expanduser()
        matches = [path] if path.exists() else [Path(match) for match in sorted(glob.glob(str(path), recursive=True))]
        if path.is_dir():
            inside = {one: one.relative_to(path).as_posix() for one in sorted(path.rglob("*"))}
            matches = [one for one, name in inside.items() if not NOT_DATA.search(name) and "/." not in f"/{name}"]
        matches = [match for match in matches if not match.is_dir()]
        if not matches:
            raise EfdmError(f"No file matches {pattern}. Check the path; it is taken from {Path.cwd()}.")
        files.update({match.resolve(): match for match in matches})
    return list(files.values())
