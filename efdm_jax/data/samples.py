"""Sets as a table: a column `set`, then the coordinates. An empty set is one row with empty coordinates."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np
import polars as pl

from efdm_jax.data.events import read_events
from efdm_jax.data.tables import as_text
from efdm_jax.errors import EfdmError
from efdm_jax.files import replacing
from efdm_jax.sets import SetList


def check_output(path: Path) -> None:
    if path.suffix.lower() not in (".csv", ".parquet") or path.is_dir():
        raise EfdmError(f"Samples cannot be written to {path}. Name a file that ends in .csv or .parquet.")


def write_samples(path: Path, sets: SetList, coords: Sequence[str]) -> None:
    check_output(path)
    rows = [points if len(points) else np.full((1, len(coords)), np.nan) for points in sets]
    columns = {"set": np.repeat(np.arange(len(rows)), [len(points) for points in rows])}
    table = pl.DataFrame(columns | dict(zip(coords, np.concatenate(rows).T, strict=True))).fill_nan(None)
    with replacing(path) as scratch:
        if path.suffix.lower() == ".parquet":
            table.write_parquet(scratch)
        else:
            table.rename(as_text).write_csv(scratch)


def read_samples(path: Path, coords: Sequence[str]) -> SetList:
    found = read_events([str(path)], coords, set_column="set")
    if found.dropped:
        reasons = ", ".join(f"{reason}: {count:,}" for reason, count in found.dropped.items())
        raise EfdmError(f"{path} has rows that cannot be scored ({reasons}). Mend or remove them.")
    return found.sets
