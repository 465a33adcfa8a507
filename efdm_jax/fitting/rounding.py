"""Which values are common enough to be stored as they are, and the rounding of those that would give a row away."""

import math
from typing import Any

import numpy as np

SHARED = 10  # sets, for a place or a value to be no one's own


def sets_with(index: np.ndarray, owners: np.ndarray, count: int) -> np.ndarray:
    """For each of `count` values, in how many sets it is. A row has the value `index` and is in the set `owners`."""
    return np.bincount(np.unique(owners.astype(np.int64) * count + index) % count, minlength=count)


def round_step(widest: Any) -> Any:
    """The largest of 1, 2 and 5 times a power of ten that is not above `widest`."""
    power = 10.0 ** np.floor(np.log10(widest))
    return power * np.select([widest >= 5 * power, widest >= 2 * power], [5, 2], 1)


def to_multiples(values: Any, step: Any, how: Any = np.rint) -> Any:
    """Dividing by ten, unlike multiplying by a tenth, gives the very number that is written so."""
    return how(values / step) * np.maximum(step, 1) / np.maximum(np.round(1 / step, 6), 1)


def roundest(low: float, high: float) -> float:
    """The number between the two with the fewest digits."""
    first = math.ceil(math.log10(max(abs(low), abs(high), 1e-280)))
    rising = (to_multiples(low, 10.0**power, np.ceil) for power in range(first + 1, first - 15, -1))
    return float(next((number for number in rising if low <= number <= high), high)) + 0.0
