"""From a file to its tables. The content says what format it is, not the name."""

from collections.abc import Sequence
from pathlib import Path

from efdm_jax.errors import EfdmError
from efdm_jax.tables.formats.archives import Member, members
from efdm_jax.tables.formats.arrays import npz_table
from efdm_jax.tables.formats.delimited import delimited_table
from efdm_jax.tables.formats.geojson import geojson_table
from efdm_jax.tables.formats.parquet import parquet_table
from efdm_jax.tables.formats.sheets import sheet_tables
from efdm_jax.tables.table import Table

_OLD_EXCEL = b"\xd0\xcf\x11\xe0"
_NOT_DATA = (".md", ".pdf", ".html", ".xml", ".doc", ".docx", ".png", ".jpg")


def open_tables(path: Path, wanted: Sequence[str], encoding: str) -> tuple[list[Table], list[str]]:
    """The tables in a file, with a header that holds the `wanted` names if there is one, and what is no table."""
    tables, unread = [], []
    found = members(path)
    for member in found:
        if len(found) > 1 and (member.name.lower().endswith(_NOT_DATA) or not member.size):
            unread.append(member.name)
        else:
            tables += _tables(member, wanted, encoding)
    if not tables:
        raise EfdmError(f"{path} is empty. A table needs a header and one row per event.")
    return tables, unread


def _tables(member: Member, wanted: Sequence[str], encoding: str) -> list[Table]:
    start = member.start(64)
    if start.startswith(b"PAR1"):
        return [parquet_table(member)]
    if member.kind == "npz":
        return [npz_table(member)]
    if member.kind == "workbook" or start.startswith(_OLD_EXCEL):
        return sheet_tables(member, wanted)
    if start.lstrip(b"\xef\xbb\xbf\xff\xfe\x00\x1e \t\r\n").startswith(b"{"):
        return [geojson_table(member, encoding)]
    return [delimited_table(member, wanted, encoding)]
