"""Days, weeks and months, and whether one with no rows was quiet or unrecorded."""

import datetime
import re
from typing import Any

import numpy as np

from efdm_jax.errors import EfdmError
from efdm_jax.tables.dates import DAY

_NEIGHBOURS = 15  # periods with rows on each side of a run without any
_CHANCE = 0.01  # a run is a gap if one so long would turn up in fewer than this share of such data sets
PER_YEAR = {"day": 365.25, "week": 365.25 / 7, "month": 12.0}
_FEWEST_RUNS, _LEAST_RUN_SHARE = 6, 0.02  # for empty periods to be a habit of the process
_ROUGH, _OFTEN = 0.45, 0.15  # the spread of log sizes from one period to the next; runs per period with rows
_DWINDLING = 0.05  # a chance of an empty period from which sizes are taken to reach down to zero
_BUSY = 0.6  # the share of the same periods with rows in other years
_LONGEST_WAIT = 15  # in units of the mean of the three before or after it


def period_of(days: np.ndarray, every: str) -> np.ndarray:
    """Number the periods consecutively. Weeks start on Monday; day 0 was a Thursday."""
    if every == "month":
        return days.astype("datetime64[D]").astype("datetime64[M]").astype(np.int64)
    return (days + 3) // 7 if every == "week" else days


def first_day(period: Any, every: str) -> Any:
    """Of one period or of an array of them."""
    if every == "month":
        return np.asarray(period).astype("datetime64[M]").astype("datetime64[D]")
    return np.asarray(period * 7 - 3 if every == "week" else period).astype("datetime64[D]")


def days_in(period: Any, every: str) -> Any:
    return (first_day(period + 1, every) - first_day(period, every)).astype(np.int64)


def moments_of(seconds: np.ndarray, every: str) -> np.ndarray:
    """The number of each time's period, plus the share of it that has passed."""
    periods = period_of((seconds // DAY).astype(np.int64), every)
    return periods + (seconds / DAY - first_day(periods, every).astype(np.int64)) / days_in(periods, every)


def period_at(date: Any, every: str, flag: str) -> int:
    """The period that holds a user's date."""
    try:
        day = np.datetime64(datetime.date.fromisoformat(re.sub(r"[ T]00:00(:00(\.0*)?)?$", "", str(date))))
    except ValueError as error:
        raise EfdmError(f"{flag} is {date!r}, but must be a date such as 2020-01-31.") from error
    return int(period_of(np.array([day]).astype(np.int64), every)[0])


def recorded_periods(periods: np.ndarray, every: str, empty: str) -> tuple[np.ndarray, list[str]]:
    """The periods that count as sets, given the period of each row, and notes on those that have no rows."""
    filled, sizes = np.unique(periods, return_counts=True)
    lulls, gaps, notes = Lulls(filled, sizes, every), [], []
    quiet: list[int] = []
    for index in np.flatnonzero(lulls.lengths).tolist():
        start, stop = int(filled[index]) + 1, int(filled[index + 1])
        if empty == "keep" or (empty == "auto" and lulls.is_quiet(index)):
            quiet += range(start, stop)
        else:
            gaps.append((start, stop))

    if quiet:
        notes.append(f"{len(quiet):,} {every}(s) with no rows count as empty sets (--empty=drop leaves them out).")
    if gaps:
        start, stop = max(gaps, key=lambda gap: gap[1] - gap[0])
        last_day = first_day(stop, every) - np.timedelta64(1, "D")
        notes.append(
            f"{sum(stop - start for start, stop in gaps):,} {every}(s) with no rows were left out as {len(gaps):,} "
            f"gap(s) in the records, the longest from {first_day(start, every)} to {last_day} "
            "(--empty=keep makes them empty sets)."
        )
    return np.union1d(filled, np.array(quiet, dtype=np.int64)), notes


class Lulls:
    """The runs of empty periods. Run i lies between the periods with rows i and i + 1, and its length may be 0."""

    def __init__(self, filled: np.ndarray, sizes: np.ndarray, every: str) -> None:
        self._filled, self._sizes, self._year = filled, sizes, PER_YEAR[every]
        self.lengths = self._odd = np.diff(filled) - 1
        if every == "day" and len(filled):  # closing on Sundays is no sign of bursts
            counts = np.bincount(filled % 7, minlength=7)
            opened = np.cumsum(counts[np.arange(filled[0], filled[-1] + 1) % 7] > 0.1 * counts.max())
            self._odd = opened[filled[1:] - filled[0] - 1] - opened[filled[:-1] - filled[0]]
        runs = self._odd[self._odd > 0]
        self._habit = len(runs) >= max(_FEWEST_RUNS, _LEAST_RUN_SHARE * len(filled))
        self._usual_length = np.quantile(runs, 0.9) if self._habit else 0

    def is_quiet(self, index: int) -> bool:
        """Whether the sizes nearby, the season or a habit of bursts explain the run."""
        length, sizes = self.lengths[index], self._around(self._sizes, index + 1, _NEIGHBOURS)
        # The chance of an empty period: Poisson at the nearby rates, or Chao's estimate of the unseen zeros from the
        # ones and twos, which is the better guide when most periods are empty.
        zeros = np.sum(sizes == 1) ** 2 / (2 * (np.sum(sizes == 2) + 1))
        chance = max(np.mean(np.exp(-sizes)), zeros / (zeros + len(sizes)))
        if len(self._filled) * chance ** ((length + 1) / 2) >= _CHANCE:  # in a spell, each after the first counts half
            return True
        sides = slice(max(index - 3, 0), index), slice(index + 1, index + 4)
        wait = 1 + max(np.mean(self.lengths[side]) if len(self.lengths[side]) else 0 for side in sides)
        sporadic = self._habit and (wait >= 3 or self._bursty(index, chance))
        if not self._odd[index] or not (sporadic or chance > _DWINDLING):
            return False

        span, other_years = self._filled[-1] - self._filled[0] + 1, self._in_other_years(index)
        fades = np.mean(self._around(self._sizes, index + 1, 4)) / wait < self._sizes.sum() / span / 4
        off_season = other_years < len(self._filled) / span / 3 or (fades and not other_years > _BUSY)
        usual = length <= 4 * self._usual_length
        return bool(
            (off_season and length < 0.8 * self._year) or usual or (sporadic and length <= _LONGEST_WAIT * wait)
        )

    def _bursty(self, index: int, chance: float) -> bool:
        """Empty periods are more common than the sizes explain, and are very common or go with unsteady sizes."""
        sizes, runs = (self._around(values, index + 1, 2 * _NEIGHBOURS) for values in (self._sizes, self._odd > 0))
        rough = np.median(np.abs(np.diff(np.log(sizes)))) * 1.48 / 2**0.5
        unexplained = max(runs.mean(), np.mean(self._odd > 0)) > 2 * chance
        return bool(unexplained and (rough > _ROUGH or runs.mean() > _OFTEN))

    def _in_other_years(self, index: int) -> float:
        """The share of the same periods that have rows, or NaN if the records do not reach them."""
        first, last = self._filled[[0, -1]]
        years = np.arange(1, (last - first) // self._year + 2)
        shifts = np.round(self._year * np.append(years, -years))[:, None]
        starts, stops = (self._filled[index : index + 2] + np.array([1, 0]) + shifts).clip(first, last + 1).T
        rows = np.searchsorted(self._filled, stops) - np.searchsorted(self._filled, starts)
        covered = np.sum(stops - starts)
        return rows.sum() / covered if covered >= self.lengths[index] / 2 else np.nan

    @staticmethod
    def _around(values: np.ndarray, index: int, reach: int) -> np.ndarray:
        return values[max(index - reach, 0) : index + reach]
