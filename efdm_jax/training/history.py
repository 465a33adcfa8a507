"""The log of metrics: one JSON object per line, and on request TensorBoard's events."""

import contextlib
import functools
import json
import logging
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

from efdm_jax.libraries import require
from efdm_jax.tables.files import write_text

RECORDS = 100  # about so many in each stage
Record = dict[str, Any]
Callback = Callable[[Record], object]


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


@contextlib.contextmanager
def tensorboard_log(folder: Path) -> Iterator[Callback]:
    """The folder is made with the first record, so a run that is refused leaves none."""
    summary = require("tensorboard.summary", "TensorBoard", "tensorboard")
    with contextlib.ExitStack() as held:
        writer = functools.cache(lambda: held.enter_context(contextlib.closing(summary.Writer(str(folder)))))

        def write(record: Record) -> None:
            for name in sorted(record.keys() - {"step"}):
                writer().add_scalar(name, float(record[name]), record["step"])
            writer().flush()

        yield write
