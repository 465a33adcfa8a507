"""The log of metrics: one JSON object per line."""

import json
import logging
from pathlib import Path
from typing import Any

from efdm_jax.tables.files import write_text

Record = dict[str, Any]


def read_history(path: Path, last_step: int) -> list[Record]:
    """The records up to a checkpoint. Later ones belong to lost steps."""
    records = []
    for number, line in enumerate(path.read_bytes().splitlines() if path.exists() else [], start=1):
        try:
            if (record := json.loads(line))["step"] <= last_step:
                records.append(record)
        except (ValueError, KeyError, TypeError):
            logging.getLogger(__name__).warning("Line %d of %s is damaged, and is passed over.", number, path)
    return records


def write_history(path: Path, records: list[Record]) -> None:
    write_text(path, "".join(json.dumps(record) + "\n" for record in records))
