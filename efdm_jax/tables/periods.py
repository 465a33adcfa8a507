"""Days, weeks and months, and whether one with no rows was quiet or unrecorded."""

from typing import Any

import numpy as np

_NEIGHBOURS = 15  # periods with rows on each side of a run without any
_CHANCE = 0.01  # a run is a gap if one so long would turn up in fewer than this share of such data sets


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


def recorded_periods(periods: np.ndarray, every: str, empty: str) -> tuple[np.ndarray, list[str]]:
    """The periods that count as sets, given the period of each row, and notes on those that have no rows."""
    filled, sizes = np.unique(periods, return_counts=True)
    runs = [
        (int(index), int(filled[index]) + 1, int(filled[index + 1])) for index in np.flatnonzero(np.diff(filled) > 1)
    ]
    quiet: list[int] = []
    gaps = []
    for index, start, stop in runs:
        nearby = sizes[max(index + 1 - _NEIGHBOURS, 0) : index + 1 + _NEIGHBOURS]
        if empty == "keep" or (empty == "auto" and _could_be_quiet(stop - start, nearby, len(filled))):
            quiet.extend(range(start, stop))
        else:
            gaps.append((start, stop))

    notes = []
    if len(filled):
        notes.append(
            f"One set per {every}, from {first_day(int(filled[0]), every)} to {first_day(int(filled[-1]), every)}."
        )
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


def _could_be_quiet(length: int, nearby_sizes: np.ndarray, periods: int) -> bool:
    # The chance of an empty period: Poisson at the nearby rates, or Chao's estimate of the unseen zeros from the ones
    # and twos, which is the better guide when most periods are empty.
    ones, twos = np.sum(nearby_sizes == 1), np.sum(nearby_sizes == 2)
    zeros = ones**2 / (2 * (twos + 1))
    chance = max(np.mean(np.exp(-nearby_sizes)), zeros / (zeros + len(nearby_sizes)))
    # Quiet periods come in spells, so each after the first counts half.
    return bool(periods * chance ** ((length + 1) / 2) >= _CHANCE)
