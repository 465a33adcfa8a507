"""How much work suits one device at a time. Every batch, bucket and pass is sized from here."""

import math
import os
from typing import NamedTuple

import jax

from efdm_jax.errors import EfdmError

STATED = "EFDM_DEVICE_GB"
MEASURED_SETS = 4096  # memory is traced for so many, beside which the weights count for little
_SHARE = 0.5  # of the memory, for one pass; the rest holds the weights, the data, and the results of other passes
_MOST_SLOTS = 2**22  # in a pass: more would not be faster, and the host has to hold what comes back
_MOST_SEQUENCES = 2**15  # in a pass of training, since cuDNN's attention fails from twice as many


class Capacity(NamedTuple):
    """A CPU is fastest while its work stays in its cache. An accelerator is fastest with all that its memory holds."""

    accelerator: bool
    memory: float  # bytes
    rate: float  # points times weights that training gets through in a second
    batch_points: int  # in a training batch
    most_batch: int  # sets
    call_slots: int  # as many slots take as long as starting one more pass of the network
    block_points: int  # of the samples that are drawn, decoded and written together
    light_rows: int  # in a call that only draws a few numbers for each set
    cached_slots: int = 0

    def sets_in_a_pass(self, bytes_per_set: float, slots: int) -> int:
        return max(min(int(_SHARE * self.memory / bytes_per_set), _MOST_SLOTS // max(slots, 32)), 1)

    def sets_in_a_gradient(self, bytes_per_set: float, slots: int) -> int:
        """A set may be cut into a sequence for each 128 slots, and one more."""
        return min(self.sets_in_a_pass(bytes_per_set, slots), _MOST_SEQUENCES // (slots // 128 + 1))


_CPU = Capacity(False, 4e9, 5e9, 600, 16, 600, 2**18, 256, cached_slots=3200)  # measured on two cores


def capacity() -> Capacity:
    """That of this process's devices, or of an accelerator with the memory that the environment states."""
    if not (memory := _stated() or _measured()):
        return _CPU
    # Estimates, until `python -m experiments.gpu` has been run on such a device.
    batch_points = int(min(max(memory / 1e6, 4000), 2**16))
    return Capacity(True, memory, 1e12, batch_points, 1024, 50_000, int(min(memory / 2000, 2**24)), 2**14)


def _stated() -> float | None:
    if not (text := os.environ.get(STATED)):
        return None
    try:
        if 0 < (gigabytes := float(text)) < math.inf:
            return 1e9 * gigabytes
    except ValueError:
        pass
    raise EfdmError(f"{STATED} is {text!r}, but must be the gigabytes that each device may use, such as 80.")


def _measured() -> float | None:
    """All that JAX may take, and not what is free now: shapes then repeat, and so come from the compile cache."""
    if jax.default_backend() == "cpu":
        return None
    limits = [(device.memory_stats() or {}).get("bytes_limit", 0) for device in jax.local_devices()]
    if not all(limits):
        raise EfdmError(f"JAX cannot tell how much memory the devices have. Set {STATED} to the gigabytes of each.")
    return min(limits) // 10**8 * 1e8
