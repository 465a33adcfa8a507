"""Excel and OpenDocument workbooks: one table per sheet."""

import functools
import io
import re
import zipfile
import zlib
from collections.abc import Iterator, Sequence

from efdm_jax.errors import EfdmError
from efdm_jax.libraries import calamine
from efdm_jax.tables.formats.archives import Member
from efdm_jax.tables.formats.rows import TOP_ROWS, find_header, row_pieces
from efdm_jax.tables.table import Table, cell_text

_XLSX_CELL = re.compile(rb'<(?:\w+:)?c\s[^>]*?\br="([A-Z]+)(\d+)"[^>]*(?<!/)>')
_ODS_TAG = re.compile(
    rb'<table:(table|table-row|(?:covered-)?table-cell)(?=[\s/>])(?:[^>]*?-repeated="(\d+)")?[^>]*?(/?)>'
)
_SPARE_CELLS = 4_000_000


def sheet_tables(member: Member, wanted: Sequence[str]) -> list[Table]:
    try:
        raw = io.BytesIO(member.whole())
        if member.kind == "workbook":
            _refuse_stray_cells(member.name, zipfile.ZipFile(raw))
        book = calamine.load_workbook(io.BytesIO(raw.getvalue()))
        sheets = {name: book.get_sheet_by_name(name).to_python() for name in book.sheet_names}
    except (calamine.CalamineError, zipfile.BadZipFile, zlib.error) as error:
        raise EfdmError(f"{member.name} cannot be read as a workbook: {error}. Save it as .xlsx or CSV.") from error
    tables = []
    for name, cells in sheets.items():
        rows = [row for row in (list(map(cell_text, row)) for row in cells) if "".join(row).strip()]
        if rows:
            header = find_header(source := f"{member.name} (sheet {name})", rows[:TOP_ROWS], wanted)
            read = functools.partial(row_pieces, rows[header.first_row :])
            tables.append(Table(source, header.names, len(rows), read, notes=header.notes))
    return tables


def _refuse_stray_cells(source: str, archive: zipfile.ZipFile) -> None:
    """calamine takes memory for the whole rectangle around the filled cells of a sheet."""
    for name in filter(re.compile(r".*worksheets/[^/]*\.xml$|content\.xml$").match, archive.namelist()):
        rows = columns = cells = 0
        for row, column in _filled_cells(archive.read(name), name == "content.xml"):
            rows, columns, cells = max(rows, row), max(columns, column), cells + 1
        if rows * columns > _SPARE_CELLS + 5 * cells:
            raise EfdmError(
                f"A sheet of {source} has only {cells:,} filled cells, but they reach row {rows:,} and column "
                f"{columns:,}. Delete the stray cell far from the table (Ctrl+End finds it), or save the table as CSV."
            )


def _filled_cells(xml: bytes, open_document: bool) -> Iterator[tuple[int, int]]:
    row = column = 0
    for match in (_ODS_TAG if open_document else _XLSX_CELL).finditer(xml):
        if not open_document:
            yield int(match[2]), functools.reduce(lambda number, letter: 26 * number + letter - 64, match[1], 0)
        elif not match[1].endswith(b"cell"):
            row, column = (row + int(match[2] or 1)) * (match[1] != b"table"), 0
        elif (column := column + int(match[2] or 1)) and not match[3]:
            yield row, column
