"""The score of a forecast that is many sets: the fair CRPS of the root of each cell's count, summed over a grid."""

import numpy as np

from efdm_jax.sets import SetList, sizes_of

GRIDS = (1, 4, 16)  # cells along each of the first two axes
_RESAMPLES = 1000


class Grids:
    def __init__(self, everywhere: np.ndarray) -> None:
        """They span these points. Any other counts in the nearest cell."""
        self._low, self._span = everywhere[:, :2].min(axis=0), np.ptp(everywhere[:, :2], axis=0) + 1e-12

    def counts(self, sets: SetList) -> np.ndarray:
        """(sets, across, up) on the finest grid."""
        finest = GRIDS[-1]
        cells = ((np.concatenate(sets)[:, : len(self._low)] - self._low) / self._span * finest).clip(0, finest - 1)
        index = (
            np.arange(len(sets)).repeat(sizes_of(sets)) * finest**2 + cells.astype(int) @ [finest, 1][: len(self._low)]
        )
        return np.bincount(index, minlength=len(sets) * finest**2).reshape(-1, finest, finest).astype(np.int32)


def crps(forecast: np.ndarray, truth: np.ndarray) -> np.ndarray:
    """For each grid, from the `Grids.counts` of two or more sets and of the one that came."""
    counts, scores, num = np.concatenate([truth[None], forecast]), [], len(forecast)
    for cells in GRIDS:
        merged = counts.reshape(num + 1, cells, GRIDS[-1] // cells, cells, -1).sum(axis=(2, 4)).reshape(num + 1, -1)
        roots = np.sqrt(merged[:, merged.any(axis=0)])
        spread = (2 * np.arange(num) - num + 1) @ np.sort(roots[1:], axis=0) / (num * (num - 1))
        scores.append(np.sum(np.abs(roots[1:] - roots[0]).mean(axis=0) - spread))
    return np.array(scores)


def randomised_rank(rng: np.random.Generator, forecast: np.ndarray, truth: int) -> float:
    """Uniform on [0, 1] if the truth is drawn as the forecast's counts are."""
    return (np.sum(forecast < truth) + rng.random() * (np.sum(forecast == truth) + 1)) / (len(forecast) + 1)


def resampled_periods(rng: np.random.Generator, count: int) -> np.ndarray:
    """(1 + resamples, periods): how often each counts, first as they are and then in blocks drawn round a circle."""
    length = max(round(count ** (1 / 2)), 1)
    rows = (rng.integers(count, size=(_RESAMPLES, count // length, 1)) + np.arange(length)) % count
    return np.stack([np.ones(count), *(np.bincount(one.ravel(), minlength=count) for one in rows)])


def with_interval(values: np.ndarray) -> dict[str, float]:
    """Of a figure under each row of `resampled_periods`."""
    low, high = np.quantile(values[1:], [0.025, 0.975])
    return {"value": float(values[0]), "low": float(low), "high": float(high)}
