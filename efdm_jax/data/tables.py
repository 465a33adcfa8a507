"""Reading tables from files."""

import contextlib
import glob
import re
from collections.abc import Iterator, Sequence
from pathlib import Path

import polars as pl

from efdm_jax.errors import EfdmError, unknown

_FORMATS = "Give comma-separated UTF-8 text with a header (gzipped or not), or Parquet."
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


def read_header(path: Path) -> list[str]:
    with _scanning(path) as (_, names):
        return names


def read_columns(path: Path, columns: Sequence[str]) -> dict[str, pl.Series]:
    """The named columns. Those of a CSV file stay text, so that nothing is guessed from the first rows."""
    with _scanning(path) as (table, names):
        for column in columns:
            if column not in names:
                raise EfdmError(f"{path}: {unknown('column', column, names)}")
            if f"{column}_duplicated_0" in names:  # how polars names a second column of the same name
                raise EfdmError(f"{path} has more than one column named {column!r}. Rename all but one.")
        # Every column is parsed: only then is a row with too many fields, whose values have slipped, an error.
        parsed = table.collect()
    # The series lose their names, since polars reads some, such as ^a$, as patterns.
    return {column: parsed.to_series(names.index(column)).alias("values") for column in columns}


@contextlib.contextmanager
def _scanning(path: Path) -> Iterator[tuple[pl.LazyFrame, list[str]]]:
    """The table, not yet read, and its column names. A failure to read it in the block becomes an `EfdmError`."""
    with path.open("rb") as file:
        parquet = file.read(4) == b"PAR1"
    try:
        table = pl.scan_parquet(path, glob=False) if parquet else pl.scan_csv(path, infer_schema=False, glob=False)
        names = table.collect_schema().names()
        if not parquet and (any("\0" in name for name in names) or (len(names) == 1 and re.search("[;\t]", names[0]))):
            raise EfdmError(f"{path} seems to use semicolons, tabs or UTF-16. {_FORMATS}")
        yield table, names if parquet else [_from_text(name) for name in names]
    except pl.exceptions.NoDataError as error:
        raise EfdmError(f"{path} is empty. A table needs a header and one row per event.") from error
    except (pl.exceptions.PolarsError, OSError) as error:
        raise EfdmError(f"{path} cannot be read as a table: {str(error).splitlines()[0]}. {_FORMATS}") from error


def _from_text(name: str) -> str:
    name = name.replace('""', '"')  # polars leaves the quotes of a header doubled
    return name[1:] if name.startswith("'") and _FORMULA.match(name) else name
