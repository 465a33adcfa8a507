"""Checkpoints, through orbax. Each holds the weights to sample from and, during training, all that resuming needs."""

import contextlib
import logging
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import jax
import numpy as np
import orbax.checkpoint as ocp

from efdm_jax.errors import EfdmError


@contextlib.contextmanager
def _quiet() -> Iterator[None]:
    """Orbax narrates through absl, which gives the root logger a handler if it has none. Undo both."""
    absl, root, placeholder = logging.getLogger("absl"), logging.getLogger(), logging.NullHandler()
    level = absl.level
    absl.setLevel(logging.ERROR)
    root.addHandler(placeholder)
    try:
        yield
    finally:
        root.removeHandler(placeholder)
        absl.setLevel(level)


class Checkpoints:
    def __init__(self, directory: Path) -> None:
        self._directory = directory.resolve()

    @contextlib.contextmanager
    def _manager(self, writing: bool) -> Iterator[ocp.CheckpointManager]:
        options = ocp.CheckpointManagerOptions(
            max_to_keep=2, create=writing, cleanup_tmp_directories=writing, enable_async_checkpointing=False
        )
        with _quiet(), ocp.CheckpointManager(self._directory, options=options) as manager:
            yield manager

    def latest_step(self) -> int | None:
        if not self._directory.is_dir():
            return None
        with self._manager(writing=False) as manager:
            return manager.latest_step()

    def save(self, step: int, **items: Any) -> None:
        """Arrays are stored as NumPy arrays, so a checkpoint is tied to no device."""
        args = {name: ocp.args.StandardSave(jax.tree.map(np.asarray, tree)) for name, tree in items.items()}
        with self._manager(writing=True) as manager:
            manager.save(step, args=ocp.args.Composite(**args), force=True)

    def restore(self, step: int, name: str, like: Any) -> Any:
        """The item `name`, as NumPy arrays in the structure of `like`."""
        target = jax.tree.map(lambda leaf: np.zeros(leaf.shape, leaf.dtype), like)
        try:
            with self._manager(writing=False) as manager:
                return manager.restore(step, args=ocp.args.Composite(**{name: ocp.args.StandardRestore(target)}))[name]
        except Exception as error:  # orbax and tensorstore raise many kinds, the bare Exception among them
            raise EfdmError(
                f"The checkpoint {self._directory / str(step)} cannot be read: {str(error).splitlines()[0][:200]}. "
                "If there is an earlier one beside it, delete this one to go back to that."
            ) from error
