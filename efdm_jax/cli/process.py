"""Process-wide settings, which the command line may make and the library must not."""

import os
import sys

_MOST_CPU_DEVICES = 4


def usable_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def prepare_process() -> None:
    """Call before JAX is imported. The user's own environment variables win."""
    if "jax" in sys.modules:
        return
    # The arrays are too small for XLA to spread one operation over cores, but it does run devices side by side.
    if "xla_force_host_platform_device_count" not in os.environ.get("XLA_FLAGS", ""):
        os.environ.setdefault("JAX_NUM_CPU_DEVICES", str(min(usable_cores(), _MOST_CPU_DEVICES)))
