"""Dated events in order, and what of them was known when a period began."""

import dataclasses
import functools
from typing import Any

import numpy as np

from efdm_jax.data.collection import Collection
from efdm_jax.data.coverage import is_recorded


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
class GivenTimeline(Timeline):
    """The events that a forecast starts from, which may lack other records than those of training."""

    empty: str  # as `--empty`, or blank to go by the run


@dataclasses.dataclass(frozen=True)
class Records:
    """Which periods were recorded."""

    timeline: Timeline
    options: Any  # the `data` section of a config

    @functools.cached_property
    def _filled(self) -> np.ndarray:
        return np.unique(np.floor(self.timeline.moments).astype(np.int64))

    def before(self, period: int, lags: int) -> np.ndarray:
        """For each of so many periods before this one, the latest first."""
        periods = period - 1 - np.arange(lags)
        empty = (isinstance(self.timeline, GivenTimeline) and self.timeline.empty) or self.options.empty
        filled = self._filled[slice(*np.searchsorted(self._filled, [period - lags, period]))]
        return is_recorded(periods, filled, empty, self.options.every) & (periods >= self._filled[0])
