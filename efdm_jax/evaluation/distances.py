"""How far one collection of sets is from a real one. All sets are standardised by the caller."""

from typing import Any

import numpy as np
from scipy.stats import wasserstein_distance

from efdm_jax.evaluation.statistics import STATISTICS, set_statistics
from efdm_jax.sets import SetList, sizes_of

SIZE_BINS = 4
_GRID_CELLS = 48


def distances(sets: SetList, real: SetList) -> dict[str, Any]:
    """Size W1, the ten spatial W1s and the density distance, ready for JSON. None marks an undefined figure."""
    return _distances(sets, real, set_statistics(real))


def distances_of_each(draws: list[SetList], real: SetList) -> list[dict[str, Any]]:
    theirs = set_statistics(real)
    return [_distances(sets, real, theirs) for sets in draws]


def _distances(sets: SetList, real: SetList, theirs: dict[str, np.ndarray]) -> dict[str, Any]:
    sizes, real_sizes, ours = sizes_of(sets), sizes_of(real), set_statistics(sets)
    starts = size_bin_starts(real_sizes)
    bins = []
    for index, start in enumerate(starts):
        rows, real_rows = size_bin(sizes, starts) == index, size_bin(real_sizes, starts) == index
        figures = {name: w1(ours[name][rows], theirs[name][real_rows]) for name in STATISTICS}
        bins.append(
            {"from_size": int(start), "sets": int(rows.sum()), "real_sets": int(real_rows.sum()), "w1": figures}
        )
    return {
        "size_w1": float(wasserstein_distance(sizes, real_sizes)),
        "conditional": {name: mean_of_defined([one["w1"][name] for one in bins]) for name in STATISTICS},  # type: ignore[index]
        "unconditional": {name: w1(ours[name], theirs[name]) for name in STATISTICS},
        "density": density_distance(np.concatenate(sets), np.concatenate(real)),
        "bins": bins,
        "empty_bins": [one["from_size"] for one in bins if not one["sets"]],
        "too_small": {name: int(np.isnan(ours[name]).all(axis=1).sum()) for name in STATISTICS},
        "real_too_small": {name: int(np.isnan(theirs[name]).all(axis=1).sum()) for name in STATISTICS},
    }


def size_bin_starts(real_sizes: np.ndarray) -> np.ndarray:
    """The least size of each bin. Bins hold equal counts of real sets; tied sizes can merge them."""
    ordered = np.sort(real_sizes)
    cuts = np.unique(ordered[np.arange(1, SIZE_BINS) * len(ordered) // SIZE_BINS])
    return np.concatenate([[0], cuts[cuts > ordered[0]]])


def size_bin(sizes: np.ndarray, starts: np.ndarray) -> np.ndarray:
    return np.searchsorted(starts, sizes, side="right") - 1


def density_distance(points: np.ndarray, real: np.ndarray) -> float | None:
    """Total variation between pooled points, on a grid over the central 99% of the real ones on each axis.

    All that lies outside is one more cell. Beyond two dimensions a full grid would be nearly empty, so the figure
    is the mean over the pairs of consecutive axes.
    """
    return total_variation(density_cells(points, real), density_cells(real, real)) if len(real) else None


def density_cells(points: np.ndarray, real: np.ndarray) -> np.ndarray:
    """(points, pairs of axes): the number of the cell that each point lies in."""
    low, high = np.quantile(real, [0.005, 0.995], axis=0)
    low, high = np.where(high > low, (low, high), (low - 0.5, high + 0.5))
    index = ((points - low) / (high - low) * _GRID_CELLS).clip(0, _GRID_CELLS - 1).astype(int)
    index = np.where((points < low) | (points > high), _GRID_CELLS**2, index)
    return (index[:, :-1] * _GRID_CELLS + index[:, 1:] if len(low) > 1 else index).clip(max=_GRID_CELLS**2)


def total_variation(cells: np.ndarray, real: np.ndarray) -> float | None:
    if not len(cells) or not len(real):
        return None
    ours, theirs = (
        np.array([np.bincount(column, minlength=_GRID_CELLS**2 + 1) for column in side.T]) / len(side)
        for side in (cells, real)
    )
    return float(np.abs(ours - theirs).sum(axis=1).mean() / 2)


def mean_of_defined(values: list[float | None]) -> float | None:
    defined = [value for value in values if value is not None]
    return float(np.mean(defined)) if defined else None


def w1(ours: np.ndarray, theirs: np.ndarray) -> float | None:
    """W1 on each axis, then the mean over the axes."""
    columns = [(a[~np.isnan(a)], b[~np.isnan(b)]) for a, b in zip(ours.T, theirs.T, strict=True)]
    return mean_of_defined([wasserstein_distance(a, b) if len(a) and len(b) else None for a, b in columns])
