"""Reading tables from files."""

import glob
import re
from collections.abc import Sequence
from pathlib import Path

import polars as pl

from efdm_jax.errors import EfdmError, unknown

# A spreadsheet runs a cell that starts with one of these, unless an apostrophe comes first.
_FORMULA = re.compile(r"'*[=+\-@\t\r]")


def as_text(name: str) -> str:
    """Guard a column name that is about to be written to CSV. `read_header` takes the guard off again."""
    return f"'{name}" if _FORMULA.match(name) else name


def find_files(patterns: Sequence[str]) -> list[Path]:
    """Each file once, in the order given. A name that exists is never read as a pattern."""
    files: dict[Path, Path] = {}
    for pattern in patterns:
        path = Path(pattern).expanduser()
        if path.is_dir():
            raise EfdmError(f"{pattern} is a folder. Name the files in it, as in --data='{path / '*.csv'}'.")
        matches = [path] if path.exists() else [Path(match) for match in sorted(glob.glob(str(path), recursive=True))]
        matches = [match for match in matches if not match.is_dir()]
        if not matches:
            raise EfdmError(f"No file matches {pattern}. Check the path; it is taken from {Path.cwd()}.")
        files.update({match.resolve(): match for match in matches})
    return list(files.values())


def read_header(path: Path) -> dict[str, str]:
    """Each column's name, mapped to its spelling in the file."""
    names = _read(path, None).columns
    return {name[1:] if name[:1] == "'" and _FORMULA.match(name) else name: name for name in names}


def read_columns(path: Path, columns: Sequence[str]) -> pl.DataFrame:
    """The named columns. Those of a CSV file stay text, so that nothing is guessed from the first rows."""
    header = read_header(path)
    for column in columns:
        if column not in header:
            raise EfdmError(f"{path}: {unknown('column', column, header)}")
        if f"{column}_duplicated_0" in header:  # how polars names a second column of the same name
            raise EfdmError(f"{path} has more than one column named {column!r}. Rename all but one.")
    table = _read(path, [header[column] for column in columns])
    return pl.DataFrame({column: table[header[column]] for column in columns})


def _read(path: Path, columns: list[str] | None) -> pl.DataFrame:
    """With no columns, only the header."""
    with path.open("rb") as file:
        parquet = file.read(4) == b"PAR1"
    try:
        if parquet:
            table = pl.scan_parquet(path, glob=False)
            return (table.head(0) if columns is None else table.select(map(table_column, columns))).collect()
        if columns is None:
            return pl.DataFrame(schema=pl.scan_csv(path, infer_schema=False, glob=False).collect_schema())
        # All columns are parsed: only then is a row with too many fields, whose values have slipped, an error.
        return pl.read_csv(path, infer_schema=False, glob=False)[columns]
    except pl.exceptions.NoDataError as error:
        raise EfdmError(f"{path} is empty. A table needs a header and one row per event.") from error
    except (pl.exceptions.PolarsError, OSError) as error:
        raise EfdmError(
            f"{path} cannot be read as a table: {str(error).splitlines()[0]}. "
            "Give comma-separated UTF-8 text with a header (gzipped or not), or Parquet."
        ) from error


def table_column(name: str) -> pl.Expr:
    """The column of exactly this name; `pl.col` would read `*` and `^...$` as patterns."""
    return pl.col(f"^{pl.escape_regex(name)}$")
