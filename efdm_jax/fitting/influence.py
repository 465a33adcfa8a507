"""How much an earlier event counts: a function of its age times one of its marks, each a sum of fixed terms."""

import dataclasses
import functools
from typing import Any, NamedTuple

import numpy as np

from efdm_jax.fitting.marks import Marks
from efdm_jax.fitting.ties import EDGE

_SOONEST, _BAND = 0.01, 0.8  # in periods, the age below which all are alike; and the width of a band, in log age
_FADING = 0.9  # in each period, of the memory of changes in size
_POWERS = np.array([-0.7, 0.35, 0.7, 0.95])  # of one over the share of the points with a larger mark


class Past(NamedTuple):
    """The events before one period, the oldest first."""

    ages: np.ndarray  # in periods
    places: np.ndarray  # standardised
    terms: np.ndarray  # (events, terms) of their marks
    recorded: np.ndarray  # for each earlier period, the latest first

    @property
    def doubts(self) -> np.ndarray:
        """Of late: the mean square change of ln(1 + size) from period to period, and the share that is unrecorded."""
        recorded, lags = self.recorded, np.arange(len(self.recorded))
        sizes = np.bincount(np.ceil(self.ages).astype(np.intp), self.terms[:, 0], len(lags) + 1)[1:]
        weights = recorded[1:] * recorded[:-1] * _FADING ** lags[1:]
        unrecorded = np.average(~recorded, weights=(lags + 1.0) ** -2)
        return np.array([weights @ np.diff(np.log1p(sizes)) ** 2 / (weights.sum() + 1), unrecorded])

    def then(self, fractions: np.ndarray, places: np.ndarray, terms: np.ndarray) -> "Past":
        """One period later, after these events."""
        order, kept = np.argsort(fractions), self.ages + 1 <= len(self.recorded)
        parts = zip((self.ages + 1, self.places, self.terms), (1 - fractions, places, terms), strict=True)
        ages, places, terms = (np.concatenate([old[kept], new[order]]) for old, new in parts)
        return Past(ages, places, terms, np.append(True, self.recorded[:-1]))


class Kernel(NamedTuple):
    base: Any  # the rate that no event explains
    bands: Any
    terms: Any

    def rate(self, levels: Any) -> Any:
        return self.base + levels @ self.terms @ self.bands


def mark_terms(marks: Marks, values: np.ndarray) -> np.ndarray:
    """(events, terms), each about one on average. `values` are the marks other than the time.

    Powers of a mark's rarity are exponentials of a magnitude, as in seismology's ETAS model.
    """
    terms = [np.ones((len(values), 1))]
    for cells, law, step, shares in zip(values.T, marks.laws, marks.steps, marks.class_laws, strict=False):
        if len(shares):
            term = (cells[:, None] == np.arange(len(shares))) / shares.clip(0.01)
        else:
            rarity = -np.log1p(-np.interp(np.nextafter(cells - step / 2, -np.inf), *law).clip(max=1 - EDGE))
            term = np.exp(rarity[:, None] * _POWERS) * (1 - _POWERS).clip(0.12)
        terms.append(np.where(np.isnan(cells)[:, None], 1, term))
    return np.hstack(terms)


@dataclasses.dataclass(frozen=True)
class Bands:
    """Hat functions of log age, and last one for the same day of earlier weeks. Each is scaled to give a rate."""

    lags: int
    weekly: bool
    fractions: np.ndarray  # quantiles of how far into its period an event comes

    @functools.cached_property
    def count(self) -> int:
        return int(np.log1p(self.lags / _SOONEST) / _BAND) + 3

    def _shares(self, ages: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The younger of two bands, the share of the older, and that of the weekly one."""
        band, share = np.divmod(np.log1p(ages / _SOONEST) / _BAND, 1)
        lags = np.ceil(ages)
        return band.astype(np.intp), share, self.weekly * (lags % 7 == 0) / lags.clip(1)

    def _sums(self, ages: np.ndarray, terms: np.ndarray) -> np.ndarray:
        band, share, weekly = self._shares(ages)
        sums = [
            np.bincount(band, term * (1 - share), self.count) + np.bincount(band + 1, term * share, self.count)
            for term in terms.T
        ]
        return np.vstack([np.transpose(sums)[:-1], weekly @ terms])

    @functools.cached_property
    def _masses(self) -> np.ndarray:
        """(lags, bands): what one event in each period adds."""
        each = np.full((len(self.fractions), 1), 1 / len(self.fractions))
        return np.stack([self._sums(lag + 1 - self.fractions, each)[:, 0] for lag in range(self.lags)])

    @functools.cached_property
    def _totals(self) -> np.ndarray:
        return self._masses.sum(axis=0) + _SOONEST / 2

    def of(self, ages: np.ndarray) -> np.ndarray:
        """(events, bands)."""
        (band, share, weekly), values = self._shares(ages), np.zeros((len(ages), self.count))
        values[np.arange(len(ages))[:, None], band[:, None] + [0, 1]] = np.column_stack([1 - share, share])
        values[:, -1] = weekly
        return values / self._totals

    def weights(self, past: Past, kernel: Kernel) -> np.ndarray:
        (band, share, weekly), bands = self._shares(past.ages), kernel.bands / self._totals
        return (bands[band] * (1 - share) + bands[band + 1] * share + bands[-1] * weekly) * (past.terms @ kernel.terms)

    def levels(self, past: Past, usual: float) -> np.ndarray:
        """(bands, terms). Where a band has no records, it takes the level of the next older one."""
        levels, missing = self._sums(past.ages, past.terms) / self._totals[:, None], ~past.recorded @ self._masses
        older = usual
        for band in (*range(self.count - 2, -1, -1), -1) if missing.any() else ():
            levels[band] += missing[band] / self._totals[band] * older
            older = levels[band] if self._masses[:, band].sum() > 0.5 else older
        return levels
