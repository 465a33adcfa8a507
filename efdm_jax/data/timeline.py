"""Dated events in order, and what of them was known when a period began."""

import dataclasses
import functools
from typing import Any

import numpy as np

from efdm_jax.data.collection import Collection
from efdm_jax.tables.periods import Lulls

_RECENT = 15  # periods with rows, whose median size stands for that of the period to come


@dataclasses.dataclass(frozen=True)
class Timeline:
    moments: np.ndarray  # (events,), rising: the number of the period, plus the share of it that has passed
    rows: np.ndarray  # the coordinates, and then the marks other than the time

    @classmethod
    def of(cls, found: Collection) -> "Timeline":
        assert found.moments is not None
        rows = np.concatenate(found.sets)[:, : len(found.coords) + sum(not mark.days for mark in found.marks)]
        order = np.lexsort((*rows.T, found.moments))
        return cls(found.moments[order], rows[order])

    def before(self, period: int, lags: int) -> slice:
        return slice(*np.searchsorted(self.moments, [period - lags, period]))


@dataclasses.dataclass(frozen=True)
class Records:
    """Which periods were recorded. A run of empty ones is judged by the rows before it and the first period after."""

    timeline: Timeline
    options: Any  # the `data` section of a config

    @functools.cached_property
    def _filled(self) -> tuple[np.ndarray, np.ndarray]:
        return np.unique(np.floor(self.timeline.moments).astype(np.int64), return_counts=True)

    @functools.cached_property
    def _closed(self) -> np.ndarray:
        """For each period from the first with rows to the last."""
        filled, sizes = self._filled
        recorded = np.ones(filled[-1] - filled[0] + 1, bool)
        for at in np.flatnonzero(np.diff(filled) > 1):
            lull = slice(filled[at] + 1 - filled[0], filled[at + 1] - filled[0])
            recorded[lull] = self._ends_quietly(filled[: at + 2], sizes[: at + 2])
        return recorded

    def _ends_quietly(self, filled: np.ndarray, sizes: np.ndarray) -> bool:
        if self.options.empty != "auto":
            return self.options.empty == "keep"
        return Lulls(filled, sizes, self.options.every).is_quiet(len(filled) - 2)

    def before(self, period: int, lags: int) -> np.ndarray:
        """For each of so many periods before this one, the latest first. No later row bears on it."""
        earlier = np.searchsorted(self._filled[0], period)
        filled, sizes = (part[:earlier] for part in self._filled)
        if not earlier:
            return np.zeros(lags, bool)
        periods = period - 1 - np.arange(lags)
        recorded = self._closed[(periods - filled[0]).clip(0, filled[-1] - filled[0])] & (periods >= filled[0])
        if filled[-1] < period - 1:
            usual = np.quantile(sizes[-_RECENT:], 0.5, method="lower")
            recorded[periods > filled[-1]] = self._ends_quietly(np.append(filled, period), np.append(sizes, usual))
        return recorded
