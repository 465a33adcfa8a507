"""A few numbers of slots, to which sets are padded by their size. Each is one more shape to compile."""

from collections.abc import Callable

import numpy as np

_MOST_BUCKETS = 5
_SET_COST = 32  # in slots: the work on a set as a whole
_CANDIDATES = 64


def choose_buckets(
    size_law: np.ndarray,
    fewest: int,
    cost: Callable[[np.ndarray], np.ndarray],
    worth: Callable[[float, float], bool],
    batch: float,
    call_cost: int = 0,
    most: float = np.inf,
) -> tuple[int, ...]:
    """Rising, and ending in the largest size. One is added while it is `worth` the mean cost before and after.

    Of a `batch` of sets on one device, those of each bucket take a call of their own, which costs so many slots.
    """
    slots = len(size_law) - 1
    spread = np.geomspace(min(fewest, slots), slots, _CANDIDATES)
    lanes = np.where(spread > 64, 16, 8)  # whole vectors
    sizes = np.unique((np.ceil(spread / lanes) * lanes).clip(max=slots)).astype(int)
    below = np.cumsum(size_law)[sizes]

    def work(share: np.ndarray) -> np.ndarray:
        return share * (cost(sizes) + _SET_COST) + call_cost * np.minimum(share, 1 / batch)

    # The cheapest choice that ends in each candidate, for one more bucket in each round.
    totals, choices = work(below), [[int(size)] for size in sizes]
    for _ in range(int(min(_MOST_BUCKETS, most, len(sizes))) - 1):
        longer = np.where(sizes[:, None] < sizes, totals[:, None] + work(below - below[:, None]), np.inf)
        if longer[:, -1].min() >= totals[-1] or not worth(totals[-1], longer[:, -1].min()):
            break
        totals = longer.min(axis=0)
        choices = [[*choices[last], int(size)] for last, size in zip(longer.argmin(axis=0), sizes, strict=True)]
    return tuple(choices[-1])
