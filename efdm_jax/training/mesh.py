"""Spreading a batch over the devices of all processes."""

import logging
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from efdm_jax.errors import EfdmError

log = logging.getLogger(__name__)

AXIS = "batch"
_CPU_SLOTS, _ACCELERATOR_SLOTS = 3200, 2**17


def on_cpu() -> bool:
    return jax.default_backend() == "cpu"


def sets_per_device(slots: int) -> int:
    """How many sets one device should work on at once.

    A CPU is fastest while they stay in its cache, and larger scratch space comes fresh from the kernel on each call.
    """
    return max((_CPU_SLOTS if on_cpu() else _ACCELERATOR_SLOTS) // max(slots, 32), 1)


def free_memory() -> int | None:
    """In bytes, on the fullest local device. A CPU does not say."""
    stats = [device.memory_stats() for device in jax.local_devices()]
    return min(
        (one["bytes_limit"] - one["bytes_in_use"] for one in stats if one and "bytes_limit" in one), default=None
    )


def shardings(batch_size: int, axis: int = 0) -> tuple[NamedSharding, NamedSharding]:
    """(one copy per device, split along `axis`), on as many devices as divide the batch."""
    devices = jax.devices()
    used = largest_divisor(batch_size, len(devices))
    if used < len(devices):
        problem = f"A batch of {batch_size} does not divide among {len(devices)} devices"
        if jax.process_count() > 1:
            raise EfdmError(f"{problem}. Make the batch size a multiple of {len(devices)}.")
        log.log(logging.DEBUG if on_cpu() else logging.WARNING, "%s, so only %d are used.", problem, used)
    mesh = Mesh(np.array(devices[:used]), (AXIS,))
    return NamedSharding(mesh, PartitionSpec()), NamedSharding(mesh, PartitionSpec(*[None] * axis, AXIS))


def place(tree: Any, sharding: NamedSharding) -> Any:
    """Each process has the whole of each array, and hands its own devices their parts."""
    if sharding.is_fully_addressable:
        return jax.device_put(tree, sharding)
    whole = jax.tree.map(np.asarray, tree)
    return jax.tree.map(lambda array: jax.make_array_from_callback(array.shape, sharding, array.__getitem__), whole)


def largest_divisor(number: int, limit: int) -> int:
    return max(divisor for divisor in range(1, min(number, limit) + 1) if number % divisor == 0)
