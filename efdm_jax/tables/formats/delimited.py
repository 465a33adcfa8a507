"""CSV and its relatives. polars reads blocks with one row per line; from any other on, the csv module takes over."""

import csv
import io
import itertools
from collections.abc import Iterable, Iterator, Sequence

import polars as pl

from efdm_jax.errors import EfdmError
from efdm_jax.tables.formats.archives import Member
from efdm_jax.tables.formats.rows import TOP_ROWS, Row, column_names, find_header, row_pieces, title_note
from efdm_jax.tables.formats.text import text_blocks
from efdm_jax.tables.table import Piece, Table

_SEPARATORS = ",;\t|"
_SAMPLE, _BLOCK = 2**19, 2**24  # characters


def delimited_table(member: Member, wanted: Sequence[str], encoding: str) -> Table:
    notes: list[str] = []
    sample = next(text_blocks(member, encoding, _SAMPLE, notes), "")
    if "\0" in sample.rstrip("\0"):
        raise EfdmError(f"{member.name} is not text. Give CSV, .xlsx, Parquet, GeoJSON or .npz, compressed or not.")
    tops = {separator: _top(sample, separator) for separator in _SEPARATORS}
    if not all(any("".join(row).strip() for row in rows) for rows, _ in tops.values()):
        raise EfdmError(f"{member.name} is empty. A table needs a header and one row per event.")
    headers = {separator: find_header(rows, wanted) for separator, (rows, _) in tops.items()}

    def merit(separator: str) -> tuple[int, bool, bool, int]:
        (names, fits, words), index = headers[separator]
        return names, len(tops[separator][0][index]) > 1, fits, words

    separator = max(_SEPARATORS, key=merit)
    (rows, ends), index = tops[separator], headers[separator][1]
    names = column_names(rows[index])
    notes += title_note(member.name, rows[:index])

    def read(positions: Sequence[int]) -> Iterator[Piece]:
        blocks, line = text_blocks(member, encoding, _BLOCK, notes), ends[index]
        body = "".join(next(blocks).split("\n", line)[line:])
        for block in itertools.chain([body], blocks):
            piece = _plain_piece(block, separator, len(names), positions)
            if piece is None:
                careful = _rows(member.name, itertools.chain([block], blocks), line, separator, len(names))
                yield from row_pieces(careful, positions)
                return
            line += block.count("\n")
            yield piece

    bytes_per_line = len(sample.encode()) / max(sample.count("\n"), 1) * (2 if 0 in member.start(8) else 1)
    return Table(member.name, names, int(member.size / bytes_per_line), read, separator=separator, notes=notes)


def _top(sample: str, separator: str) -> tuple[list[Row], list[int]]:
    """The first rows, and the line on which each ends."""
    reader = csv.reader(io.StringIO(sample), delimiter=separator, skipinitialspace=True)
    rows, ends = [], []
    try:
        for row in itertools.islice(reader, TOP_ROWS):
            rows.append(row)
            ends.append(reader.line_num)
    except csv.Error:  # an open quote, with this separator; reading names it if it is the right one
        rows.append(["?"])
        ends.append(reader.line_num)
    return rows, ends


def _plain_piece(block: str, separator: str, width: int, positions: Sequence[int]) -> Piece | None:
    """None unless each line is one row that fits the header. All columns are parsed, or a slipped row would pass."""
    if '"' in block and (block.count('"') % 2 or f'{separator} "' in block):
        return None
    block = block.rstrip("\n\x1a")
    names = [f"c{index}" for index in range(width)]
    try:
        frame = pl.read_csv(f"{separator.join(names)}\n{block}\n".encode(), separator=separator, infer_schema=False)
    except pl.exceptions.PolarsError:
        return None
    if len(frame) != block.count("\n") + 1:
        return None
    blank = pl.all_horizontal(pl.all().str.strip_chars().fill_null("") == "")
    if (frame.to_series(positions[0]).str.strip_chars().fill_null("") == "").any():
        frame = frame.filter(~blank)
    return [frame.to_series(position) for position in positions]


def _rows(source: str, blocks: Iterable[str], line: int, separator: str, width: int) -> Iterator[Row]:
    lines = (text for block in blocks for text in io.StringIO(block.rstrip("\x1a")))
    reader, last = csv.reader(lines, delimiter=separator, skipinitialspace=True, strict=True), 0
    try:
        for row in reader:
            if len(row) > width and "".join(row[width:]).strip():
                raise EfdmError(
                    f"{source} cannot be read as a table: line {line + last + 1:,} has {len(row)} cells and the header "
                    f"has {width}. Put a value that holds {separator!r} in double quotes."
                )
            last = reader.line_num
            yield row
    except csv.Error as error:
        raise EfdmError(
            f"{source} cannot be read as a table from line {line + last + 1:,} on: {error}. Look for a stray quote."
        ) from error
