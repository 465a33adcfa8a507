"""Excel and OpenDocument workbooks: one table per sheet."""

import functools
import io
from collections.abc import Sequence
from typing import Any

from efdm_jax.errors import EfdmError
from efdm_jax.libraries import calamine
from efdm_jax.tables.formats.archives import Member
from efdm_jax.tables.formats.rows import TOP_ROWS, find_header, row_pieces
from efdm_jax.tables.table import Table


def sheet_tables(member: Member, wanted: Sequence[str]) -> list[Table]:
    try:
        book = calamine.load_workbook(io.BytesIO(member.whole()))
        sheets = {name: book.get_sheet_by_name(name).to_python() for name in book.sheet_names}
    except calamine.CalamineError as error:
        raise EfdmError(f"{member.name} cannot be read as a workbook: {error}. Save it as .xlsx or CSV.") from error
    tables = []
    for name, cells in sheets.items():
        rows = [row for row in (list(map(_text, row)) for row in cells) if "".join(row).strip()]
        if rows:
            header = find_header(source := f"{member.name} (sheet {name})", rows[:TOP_ROWS], wanted)
            read = functools.partial(row_pieces, rows[header.first_row :])
            tables.append(Table(source, header.names, len(rows), read, notes=header.notes))
    return tables


def _text(cell: Any) -> str:
    return str(cell).removesuffix(".0") if isinstance(cell, float) else str(cell)
