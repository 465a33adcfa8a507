"""Text tables. polars reads each block of lines in which every line is plainly one row, and Python any other."""

import itertools
from collections.abc import Iterator, Sequence

from efdm_jax.errors import EfdmError
from efdm_jax.libraries import pl
from efdm_jax.tables.formats.aligned import aligned_layout
from efdm_jax.tables.formats.archives import Member
from efdm_jax.tables.formats.quoting import BLANK, Records, Tally
from efdm_jax.tables.formats.rows import TOP_ROWS, Header, find_header, row_pieces
from efdm_jax.tables.formats.text import text_blocks
from efdm_jax.tables.table import Piece, Table

_SEPARATORS = "\t;|,"  # of two that do as well, the first; a comma may be a decimal mark
_SAMPLE, _BLOCK = 2**18, 2**24  # bytes


def delimited_table(member: Member, wanted: Sequence[str], encoding: str) -> Table:
    notes: list[str] = []
    sample = "".join(itertools.islice(text_blocks(member, encoding, _SAMPLE, notes), 2))
    if "\0" in sample.rstrip("\0"):
        raise EfdmError(f"{member.name} is not text, nor a known format. For UTF-16, add --encoding=utf-16-le.")
    top = _lines(sample)
    headers = {mark: header for mark in _SEPARATORS if (header := _header(member.name, top, mark, wanted))}
    if len(headers) < len(_SEPARATORS):
        raise EfdmError(f"{member.name} is empty. A table needs a header and one row per event.")
    separator = max(headers, key=lambda mark: headers[mark].merit)
    header = headers[separator]
    aligned = None if header.merit[0] and header.merit[1:] == (True, 2) else aligned_layout(member.name, top, wanted)
    if aligned and aligned.header.merit[:2] > header.merit[:2]:
        header, separator = aligned.header, " "
    notes += header.notes
    width = len(header.names)

    def read(positions: Sequence[int]) -> Iterator[Piece]:
        blocks, tally = text_blocks(member, encoding, _BLOCK, notes), Tally(header.first_row)
        blocks = itertools.chain(["".join(next(blocks).split("\n", tally.line)[tally.line :])], blocks)
        records = Records(member.name, separator, width, tally, lambda: _lines(next(blocks, "")))
        for block in blocks:
            if aligned and separator == " ":
                yield from aligned.pieces(member.name, _lines(block), positions, tally)
            elif (piece := _plain_piece(block, separator, width, positions, tally)) is not None:
                yield piece
            else:
                yield from row_pieces(records(_lines(block)), positions)
        notes.extend(note for note in tally.told(member.name) if note not in notes)

    bytes_per_line = len(sample.encode()) / max(sample.count("\n"), 1) * (2 if 0 in member.start(8) else 1)
    rows = int(member.size / bytes_per_line)
    return Table(member.name, header.names, rows, read, separator=separator, notes=notes)


def _lines(block: str) -> list[str]:
    return block.rstrip("\x1a").removesuffix("\n").split("\n") if block else []


def _header(source: str, lines: list[str], separator: str, wanted: Sequence[str]) -> Header | None:
    """Its first row counts lines."""
    tally, rows, ends = Tally(), [], [0]
    for row in itertools.islice(Records(source, separator, 0, tally, list)(lines), TOP_ROWS):
        rows.append(row)
        ends.append(tally.line)
    header = find_header(source, rows, wanted) if rows else None
    return header and header._replace(first_row=ends[header.first_row])


def _plain_piece(block: str, separator: str, width: int, positions: Sequence[int], tally: Tally) -> Piece | None:
    """None unless each line is one row that fits the header. All columns are parsed, or a slipped row would pass."""
    quoted = '"' in block
    if quoted and (block.count('"') % 2 or f'{separator} "' in block or ("\\" in block and '\\"' in block)):
        return None
    body = block.rstrip("\n\x1a")
    names = [f"c{index}" for index in range(width)]
    try:
        frame = pl.read_csv(f"{separator.join(names)}\n{body}\n".encode(), separator=separator, infer_schema=False)
    except pl.exceptions.PolarsError:
        return None
    lines = body.count("\n") + 1
    if len(frame) != lines:
        return None
    if len(short := frame.filter(pl.col(names[-1]).is_null())):
        slipped = pl.any_horizontal(pl.all().str.contains(separator, literal=True)) | pl.first().str.starts_with("#")
        if short.select(slipped.any()).item() and (not quoted or body.count(separator) == lines * (width - 1)):
            return None
    if (frame.to_series(positions[0]).str.strip_chars().fill_null("") == "").any():
        blank = frame.select(pl.all_horizontal(pl.all().str.strip_chars().fill_null("") == "")).to_series()
        tally.count(BLANK, int(blank.sum()) * bool(body), tally.line + 1 + (blank.arg_max() or 0))
        frame = frame.filter(~blank)
    tally.line += lines - 1 + block.count("\n", len(body))
    return [frame.to_series(position) for position in positions]
