"""The log of metrics: one JSON object per line."""

import json
from pathlib import Path
from typing import Any

from efdm_jax.files import write_text

Record = dict[str, Any]


def read_history(path: Path, last_step: int) -> list[Record]:
    """The records up to a checkpoint. Later ones, and a line that a crash cut short, belong to lost steps."""
    lines = path.read_text(encoding="utf-8").splitlines(keepends=True) if path.exists() else []
    records = (json.loads(line) for line in lines if line.endswith("\n"))
    return [record for record in records if record["step"] <= last_step]


def write_history(path: Path, records: list[Record]) -> None:
    write_text(path, "".join(json.dumps(record) + "\n" for record in records))
