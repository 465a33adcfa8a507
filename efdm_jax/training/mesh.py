"""Spreading a batch over the local devices."""

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

_CPU_SLOTS, _ACCELERATOR_SLOTS = 3200, 2**17


def sets_per_device(slots: int) -> int:
    """How many sets one device should work on at once.

    A CPU is fastest while they stay in its cache, and larger scratch space comes fresh from the kernel on each call.
    """
    budget = _CPU_SLOTS if jax.default_backend() == "cpu" else _ACCELERATOR_SLOTS
    return max(budget // max(slots, 32), 1)


def shardings(batch_size: int, axis: int = 0) -> tuple[NamedSharding, NamedSharding]:
    """(one copy per device, split along `axis`), on as many devices as divide the batch."""
    devices = jax.local_devices()
    mesh = Mesh(np.array(devices[: largest_divisor(batch_size, len(devices))]), ("batch",))
    return NamedSharding(mesh, PartitionSpec()), NamedSharding(mesh, PartitionSpec(*[None] * axis, "batch"))


def largest_divisor(number: int, limit: int) -> int:
    return max(divisor for divisor in range(1, min(number, limit) + 1) if number % divisor == 0)
