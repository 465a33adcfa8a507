"""Spreading a batch over the local devices."""

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec


def shardings(batch_size: int) -> tuple[NamedSharding, NamedSharding]:
    """(one copy per device, split along the first axis), on as many devices as divide the batch."""
    devices = jax.local_devices()
    count = max(count for count in range(1, len(devices) + 1) if batch_size % count == 0)
    mesh = Mesh(np.array(devices[:count]), ("batch",))
    return NamedSharding(mesh, PartitionSpec()), NamedSharding(mesh, PartitionSpec("batch"))
