"""Whether a distance between two collections of sets is more than chance: permutation tests over whole sets."""

from collections.abc import Callable

import numpy as np
from scipy.stats import wasserstein_distance

from efdm_jax.evaluation.distances import density_cells, size_bin, size_bin_starts, total_variation, w1
from efdm_jax.evaluation.statistics import STATISTICS, set_statistics
from efdm_jax.sets import SetList, sizes_of

LEVEL = 0.01  # of each test; a verdict makes several
_DEALS = 199

Distance = Callable[[np.ndarray, np.ndarray], object]  # between two lists of rows


def _p_value(distance: Distance, first: int, second: int) -> float:
    """The sets are dealt out anew. Where there are several distances, the largest standard score counts."""
    rng, rows = np.random.default_rng(0), np.arange(first + second)
    deals = [rows, *(rng.permutation(rows) for _ in range(_DEALS))]
    table = np.array([np.atleast_1d(np.array(distance(deal[:first], deal[first:]), float)) for deal in deals])
    table = np.nan_to_num(table)
    scores = ((table - table.mean(axis=0)) / (table.std(axis=0) + 1e-12)).max(axis=1)
    return float(np.mean(scores >= scores[0]))


def size_p_value(sets: SetList, real: SetList) -> float:
    sizes = sizes_of(sets + real)
    return _p_value(lambda ours, theirs: wasserstein_distance(sizes[ours], sizes[theirs]), len(sets), len(real))


def density_p_value(sets: SetList, real: SetList) -> float:
    sizes = sizes_of(sets + real)
    cells = density_cells(np.concatenate(sets + real), np.concatenate(real))
    owner = np.repeat(np.arange(len(sizes)), sizes)

    def distance(ours: np.ndarray, _: np.ndarray) -> float | None:
        own = np.isin(np.arange(len(sizes)), ours)[owner]
        return total_variation(cells[own], cells[~own])

    return _p_value(distance, len(sets), len(real))


def shape_p_value(sets: SetList, real: SetList) -> float:
    statistics, starts = set_statistics(sets + real), size_bin_starts(sizes_of(real))
    bins = size_bin(sizes_of(sets + real), starts)

    def distance(ours: np.ndarray, theirs: np.ndarray) -> list[float]:
        pairs = [(ours[bins[ours] == one], theirs[bins[theirs] == one]) for one in range(len(starts))]
        return [sum(w1(statistics[name][a], statistics[name][b]) or 0 for a, b in pairs) for name in STATISTICS]

    return _p_value(distance, len(sets), len(real))
