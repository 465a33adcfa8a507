"""Checkpoints, through orbax. Each holds the weights to sample from and, during training, all that resuming needs."""

import contextlib
import gc
import hashlib
import json
import logging
import os
import re
import shutil
import tempfile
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
    """Orbax narrates through absl, which gives the root logger a handler if it has none. Undo both.

    Its errors are raised as well, so asyncio need not repeat them for each task.
    """
    root, placeholder = logging.getLogger(), logging.NullHandler()
    levels = {logger: logger.level for logger in map(logging.getLogger, ("absl", "asyncio"))}
    for logger in levels:
        logger.setLevel(logging.CRITICAL)
    root.addHandler(placeholder)
    try:
        yield
    finally:
        root.removeHandler(placeholder)
        for logger, level in levels.items():
            logger.setLevel(level)


@contextlib.contextmanager
def _checkpointer() -> Iterator[tuple[Any, Path]]:
    """One for this process alone, as the arrays are on the host; and a folder for it to work in.

    Orbax reads brackets, stars and backslashes in a path as patterns, so it never sees that of a run.
    """
    import orbax.checkpoint as ocp

    index = jax.process_index()
    alone = ocp.options.MultiprocessingOptions(primary_host=index, active_processes={index})
    options: dict[str, Any] = {"multiprocessing_options": alone}
    with (
        _quiet(),
        tempfile.TemporaryDirectory(prefix="efdm-checkpoint-") as folder,
        ocp.Checkpointer(ocp.StandardCheckpointHandler(**options), **options) as checkpointer,
    ):
        yield checkpointer, Path(folder)


def _copy(source: Path, target: Path) -> None:
    """`shutil.copytree` would copy a read-only folder's mode, and bury the cause of a failure in a list."""
    for path in filter(Path.is_file, source.rglob("*")):
        (copy := target / path.relative_to(source)).parent.mkdir(parents=True, exist_ok=True)
        shutil.copyfile(path, copy)


def _write(items: dict[str, Any], target: Path) -> None:
    with _checkpointer() as (checkpointer, folder):
        try:
            for name, tree in items.items():
                checkpointer.save(folder / name, tree)
        except (ValueError, OSError) as error:  # tensorstore reports a full disk as the former
            code = re.search(r"os_error_code='(\d+)'", str(error))
            cause = os.strerror(int(code[1])) if code else getattr(error, "strerror", None) or str(error)
        else:
            for marker in folder.rglob("commit_success.txt"):
                marker.write_text("")  # orbax puts the absolute path here, and only asks that the file exists
            _copy(folder, target)
            return
        gc.collect()  # the tasks that failed complain when they are collected, so that must happen while all is quiet
        raise OSError(f"{cause}, on the way through {folder.parent}")


class Checkpoints:
    def __init__(self, directory: Path) -> None:
        self._directory = directory.resolve()

    def steps(self) -> list[int]:
        """Newest first."""
        names = (path.name for path in self._directory.glob("*"))
        return sorted((int(name) for name in names if re.fullmatch("[0-9]+", name)), reverse=True)

    def holds(self, step: int, name: str) -> bool:
        return (self._directory / str(step) / name).exists()

    def save(self, step: int, **items: Any) -> None:
        """Arrays are stored as NumPy arrays, so a checkpoint is tied to no device."""
        items = jax.tree.map(np.asarray, items)
        with replacing(self._directory / str(step)) as scratch:
            _write(items, scratch)
            (scratch / _CHECKSUMS).write_text(json.dumps({name: _checksum(tree) for name, tree in items.items()}))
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
        with _checkpointer() as (checkpointer, plain):
            _copy(folder / name, plain / name)
            tree = checkpointer.restore(plain / name, jax.tree.map(lambda leaf: np.zeros(leaf.shape, leaf.dtype), like))
        # Early checkpoints have no checksums.
        if (folder / _CHECKSUMS).exists() and json.loads((folder / _CHECKSUMS).read_text())[name] != _checksum(tree):
            raise ValueError(f"`{name}` does not match its checksum")
        return tree


def _checksum(tree: Any) -> str:
    return hashlib.sha256(b"".join(np.asarray(leaf).tobytes() for leaf in jax.tree.leaves(tree))).hexdigest()
