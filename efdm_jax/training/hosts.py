"""Several processes at work on one run. The first one alone reads and writes the run directory."""

import pickle
from collections.abc import Callable
from typing import TypeVar

import jax
import numpy as np

from efdm_jax.errors import EfdmError

Value = TypeVar("Value")


def is_first() -> bool:
    return jax.process_index() == 0


def from_first(work: Callable[[], Value]) -> Value:
    """Do `work` in the first process, and give its result or its `EfdmError` to all. All must call this in step."""
    if jax.process_count() == 1:
        return work()
    from jax.experimental.multihost_utils import broadcast_one_to_all

    packed = b""
    if is_first():
        try:
            packed = pickle.dumps(work())  # only ever from one of the job's processes to the others, never from a file
        except EfdmError as error:
            packed = pickle.dumps(error)
    words = np.frombuffer(packed + bytes(-len(packed) % 4), np.uint32)
    count = int(broadcast_one_to_all(np.int32(len(words))))
    result = pickle.loads(broadcast_one_to_all(words if is_first() else np.zeros(count, np.uint32)).tobytes())
    if isinstance(result, EfdmError):
        raise result
    return result


def to_host(tree: Value) -> Value:
    """The whole of arrays that are split over the devices. Gathered within a program, they hang CPUs on JAX 0.12."""
    if jax.process_count() == 1:
        return jax.device_get(tree)
    from jax.experimental.multihost_utils import process_allgather

    return jax.tree.map(lambda array: process_allgather(array, tiled=True), tree)
