"""Checkpoints, through orbax. Each holds the weights to sample from and, during training, all that resuming needs."""

import contextlib
import hashlib
import json
import logging
import os
import re
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import jax
import numpy as np

from efdm_jax.errors import EfdmError
from efdm_jax.tables.files import discard, remove_scratch, replacing

log = logging.getLogger(__name__)

_KEPT = 2
_CHECKSUMS = "checksums.json"


@contextlib.contextmanager
def _quiet() -> Iterator[None]:
    """Orbax narrates through absl, which gives the root logger a handler if it has none. Undo both."""
    absl, root, placeholder = logging.getLogger("absl"), logging.getLogger(), logging.NullHandler()
    level = absl.level
    absl.setLevel(logging.CRITICAL)  # its errors are raised as well
    root.addHandler(placeholder)
    try:
        yield
    finally:
        root.removeHandler(placeholder)
        absl.setLevel(level)


@contextlib.contextmanager
def _checkpointer() -> Iterator[Any]:
    """For this process alone: the arrays are on the host, so other hosts need not take part."""
    import orbax.checkpoint as ocp

    index = jax.process_index()
    alone = ocp.options.MultiprocessingOptions(primary_host=index, active_processes={index})
    handler = ocp.StandardCheckpointHandler(multiprocessing_options=alone)
    with _quiet(), ocp.Checkpointer(handler, multiprocessing_options=alone) as checkpointer:
        yield checkpointer


class Checkpoints:
    def __init__(self, directory: Path) -> None:
        self._directory = directory.resolve()
        if "\\" in str(self._directory) and os.sep == "/":
            raise EfdmError(f"The path {directory.parent} holds a backslash, which orbax cannot open. Choose another.")

    def steps(self) -> list[int]:
        """Newest first."""
        names = (path.name for path in self._directory.glob("*"))
        return sorted((int(name) for name in names if re.fullmatch("[0-9]+", name)), reverse=True)

    def holds(self, step: int, name: str) -> bool:
        return (self._directory / str(step) / name).exists()

    def save(self, step: int, **items: Any) -> None:
        """Arrays are stored as NumPy arrays, so a checkpoint is tied to no device."""
        items = jax.tree.map(np.asarray, items)
        with replacing(self._directory / str(step)) as scratch, _checkpointer() as checkpointer:
            scratch.mkdir()
            try:
                for name, tree in items.items():
                    checkpointer.save(scratch / name, tree)
            except ValueError as error:  # how tensorstore reports a full disk
                code = re.search(r"os_error_code='(\d+)'", str(error))
                raise OSError(os.strerror(int(code[1])) if code else str(error)) from error
            (scratch / _CHECKSUMS).write_text(json.dumps({name: _checksum(tree) for name, tree in items.items()}))
            for marker in scratch.rglob("commit_success.txt"):
                marker.write_text("")  # orbax puts the absolute path here, and only asks that the file exists
        for old in self.steps()[_KEPT:]:
            discard(self._directory / str(old))

    def newest(self, **likes: Any) -> tuple[int, dict[str, Any]]:
        """The newest checkpoint in which these items are whole, as NumPy arrays in the structures given."""
        faults = []
        for step in self.steps():
            try:
                items = {name: self._restore(step, name, like) for name, like in likes.items()}
            except Exception as error:  # orbax and tensorstore raise many kinds, the bare Exception among them
                faults.append(
                    f"{self._directory / str(step)} is damaged ({str(error).partition(os.linesep)[0][:120]})."
                )
                continue
            if faults:
                log.warning("The checkpoint %s Going back to step %d.", " ".join(faults), step)
            return step, items
        raise EfdmError(
            f"No checkpoint can be read. {' '.join(faults)} Restore one from a copy, or train anew elsewhere."
        )

    def go_back_to(self, step: int) -> None:
        """Set later checkpoints aside, and clear what a killed save left. Only the trainer may call this."""
        remove_scratch(self._directory)
        for later in (self._directory / str(one) for one in self.steps() if one > step):
            later.rename(later.with_name(f"damaged-{later.name}-{time.time_ns()}"))

    def _restore(self, step: int, name: str, like: Any) -> Any:
        folder = self._directory / str(step)
        with _checkpointer() as checkpointer:
            tree = checkpointer.restore(
                folder / name, jax.tree.map(lambda leaf: np.zeros(leaf.shape, leaf.dtype), like)
            )
        # Early checkpoints have no checksums.
        if (folder / _CHECKSUMS).exists() and json.loads((folder / _CHECKSUMS).read_text())[name] != _checksum(tree):
            raise ValueError(f"`{name}` does not match its checksum")
        return tree


def _checksum(tree: Any) -> str:
    return hashlib.sha256(b"".join(np.asarray(leaf).tobytes() for leaf in jax.tree.leaves(tree))).hexdigest()
