"""What a timed run on a CPU may spend before its first step. Most of that goes to compiling, once for each bucket."""

import math
import time

from ml_collections import ConfigDict

from efdm_jax.training.capacity import capacity
from efdm_jax.training.cores import usable_cores

_SHARE, _FROM_MINUTES = 0.25, 4.0
# Seconds of one core of a small cloud machine: to start and to plan, to make the first weights, and for each bucket.
_PLANNING, _WEIGHTS = 18.0, 7.0
_BUCKET, _BLOBS, _BLOCK, _MARKS = 10.0, 10.0, 6.0, 14.0
_SEVERAL_CORES = 1.4  # times as fast as one, since only part of compiling is spread


def affordable_buckets(config: ConfigDict, blobs: bool, blocks: int, spent: float = _PLANNING) -> float:
    """Not rounded. `blocks` are those of any point transformer, and `spent` is in seconds."""
    if config.train.minutes < _FROM_MINUTES or capacity().accelerator:
        return math.inf
    marks = bool(config.data.marks or config.data.get("with_time"))
    each = (_BUCKET + _BLOBS * blobs + _BLOCK * blocks + _MARKS * marks) / (_SEVERAL_CORES if usable_cores() > 1 else 1)
    return (_SHARE * 60 * config.train.minutes - spent - _WEIGHTS) / each


def most_buckets(config: ConfigDict, began: float) -> float:
    """By the clock, so reading and a slow machine count. A run records its buckets, and so can be replayed."""
    points = config.get("points", {})
    blocks = points.get("depth", 0)
    return max(affordable_buckets(config, not blocks or points["blobs"], blocks, time.monotonic() - began), 1)
