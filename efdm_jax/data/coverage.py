"""Which periods the records cover. One with no rows is an empty set, unless the user says that records are missing.

Nothing is guessed here. Where the dates leave a doubt, the command stops and names them.
"""

import re
from collections.abc import Callable

import numpy as np

from efdm_jax.errors import EfdmError
from efdm_jax.tables.periods import PER_YEAR, first_day, period_at

_SHORTEST = {"day": 3, "week": 1, "month": 1}  # run of empty periods that can be in doubt
_NEARBY = 30  # periods with rows on each side, or runs of the next lengths
_CHANCE = 0.003  # that independent periods give so long a run anywhere in the data
_HABIT = 6  # so many runs of like length are the way of the process
_LEAP = 8  # in mean spacings of the lengths; an exponential tail makes such a leap once in a thousand times
_NAMED = 12  # runs in a message


def missing_ranges(empty: str, every: str) -> np.ndarray:
    """(ranges, 2): the first and last period of each range that `--empty` lists."""
    parts = [] if empty in ("auto", "keep", "drop") else empty.split(",")
    try:
        ends = [re.split(r"\.\.|[/:]", part, maxsplit=1) for part in parts]
        ranges = [[period_at(one[at].strip(), every, "--empty") for at in (0, -1)] for one in ends]
    except EfdmError as error:
        raise EfdmError(
            f"--empty is {empty!r}, but must be keep, drop, or the dates that have no records, as in "
            "2020-03-24..2020-04-23,2020-06-02."
        ) from error
    if any(first > last for first, last in ranges):
        raise EfdmError(f"In --empty={empty} a range ends before it begins.")
    return np.array(ranges, np.int64).reshape(-1, 2)


def listed(periods: np.ndarray, empty: str, every: str) -> np.ndarray:
    first, last = missing_ranges(empty, every).T
    return ((periods[:, None] >= first) & (periods[:, None] <= last)).any(axis=1)


def is_recorded(periods: np.ndarray, filled: np.ndarray, empty: str, every: str) -> np.ndarray:
    """`filled` are the periods that have rows."""
    return np.isin(periods, filled) | ((empty != "drop") & ~listed(periods, empty, every))


def recorded_periods(filled: np.ndarray, sizes: np.ndarray, empty: str, every: str) -> tuple[np.ndarray, list[str]]:
    """The periods that count as sets, and notes on those that have no rows."""
    if empty == "auto":
        refuse_doubtful(doubtful_runs(filled, sizes, every), every)
    span = np.arange(filled[0], filled[-1] + 1)
    periods, notes = span[is_recorded(span, filled, empty, every)], []
    if quiet := len(periods) - len(filled):
        notes.append(f"{quiet:,} {every}(s) with no rows are empty sets (--empty names any that lack records).")
    if missing := len(span) - len(periods):
        notes.append(f"{missing:,} {every}(s) with no rows were left out as missing records, as --empty says.")
    return periods, notes


def refuse_doubtful(runs: np.ndarray, every: str) -> None:
    if len(runs):
        named = [_as_range(first, last, every) for first, last in runs[:_NAMED]]
        spans = ", nor ".join(f"from {one.replace('..', ' to ')}" for one in named)
        more = f", nor in {len(runs) - _NAMED:,} more such runs" * (len(runs) > _NAMED)
        raise EfdmError(
            f"There is no row {spans}{more}. Did nothing happen, or are records missing? Add --empty=keep if all "
            f"{every}s with no rows are empty sets, --empty=drop if none is, or the dates of the missing records, as "
            f"in --empty={','.join(named)}."
        )


def _as_range(first: int, last: int, every: str) -> str:
    return f"{first_day(first, every)}..{first_day(last + 1, every) - np.timedelta64(1, 'D')}"


def doubtful_runs(filled: np.ndarray, sizes: np.ndarray, every: str) -> np.ndarray:
    """(runs, 2): the first and last period of each long run with no rows that nothing in the data explains."""
    lengths = _open_lengths(filled, every)  # run i follows filled[i]
    long = np.flatnonzero(lengths >= _SHORTEST[every]).tolist()
    long = [at for at in long if not _by_chance(at, lengths, sizes, filled)]
    doubtful: list[int] = []
    for _ in range(2):  # in the second pass, a run that is in doubt vouches for none in another year
        yearly = [at for at in long if _off_season(at, filled, sizes, doubtful, PER_YEAR[every])]
        longest = _longest_usual(np.delete(lengths, yearly), _SHORTEST[every])
        doubtful = [at for at in sorted(set(long) - set(yearly)) if lengths[at] > longest]
        if not doubtful:
            break
    return np.column_stack([filled[:-1] + 1, filled[1:] - 1])[doubtful]


def _open_lengths(filled: np.ndarray, every: str) -> np.ndarray:
    """Of the run after each period with rows, not counting the weekdays on which there seldom are any."""
    counts = np.bincount(filled % 7, minlength=7)
    opened = (counts > 0.2 * counts.max()) | (every != "day")
    before = filled // 7 * opened.sum() + (np.cumsum(opened) - opened)[filled % 7]
    return np.diff(before) - opened[filled[:-1] % 7]


def _by_chance(at: int, lengths: np.ndarray, sizes: np.ndarray, filled: np.ndarray) -> bool:
    """If events are sparse around it, or periods are empty independently, as often as others or as Poisson counts."""
    close, near = (slice(max(at - reach, 0), at + reach + 1) for reach in (3, _NEARBY))
    usual = max(np.quantile(lengths[one], 0.5, method="lower") for one in (close, near))
    if len(lengths) > 1 and lengths[at] <= 12 * usual:  # an exponential wait is longer once in 4,000 times
        return True
    others = [(np.count_nonzero(some) - 1) / len(some) for some in (lengths[near], lengths)]
    chance = min(max(*others, np.mean(np.exp(-sizes[near]))), 0.8)
    return bool(len(filled) * chance ** lengths[at] >= _CHANCE)


def _off_season(at: int, filled: np.ndarray, sizes: np.ndarray, doubtful: list[int], year: float) -> bool:
    """Whether the same dates are quiet in other years, or the events dwindle away on both sides."""
    run, span = filled[at : at + 2] + np.array([1, 0]), filled[-1] + 1 - filled[0]
    if (length := run[1] - run[0]) >= year:
        return False
    sides = slice(max(at - 3, 0), at + 1), slice(at + 1, at + 5)
    rate = sum(sizes[side].sum() for side in sides) / sum(np.ptp(filled[side]) + 1 for side in sides)
    if rate < min(1, 0.1 * sizes.sum() / (span - length)):
        return True
    years = np.arange(1, span // year + 2)
    same = (run + np.round(year * np.append(years, -years))[:, None]).clip(filled[0], filled[-1] + 1)
    covered = np.diff(same).sum() - sum(np.diff(same.clip(filled[one] + 1, filled[one + 1])).sum() for one in doubtful)
    busy = np.diff(np.searchsorted(filled, same)).sum()
    return bool(covered >= length / 2 and busy < 0.5 * covered * len(filled) / (span - length))


def _longest_usual(lengths: np.ndarray, shortest: int) -> float:
    """The longest run below any leap in the lengths, which is as far as the data's own bursts go.

    In an exponential tail, the steps between the sorted lengths, times their rank, have one mean (Renyi, 1953).
    """
    ordered = np.append(np.sort(lengths[lengths > 0])[::-1], 0.7)  # whole lengths stand for a range
    spacings = -np.diff(ordered) * np.arange(1, len(ordered))
    for rank in reversed(range(min(_HABIT - 1, len(spacings)))):
        below = spacings[rank + 1 : rank + 1 + _NEARBY]
        if ordered[rank] >= shortest and spacings[rank] > _LEAP * max(below.sum() / max(len(below), 1), 0.25):
            return ordered[rank + 1]
    return np.inf if len(spacings) > 1 else 0


def refuse_stray_dates(days: np.ndarray, empty: str, every: str, row: Callable[[int], str]) -> None:
    """Stop at a few rows that lie far before or after all others, unless `--empty` lists the time in between."""
    dates, counts = np.unique(days, return_counts=True)
    few, waits = min(max(5, len(days) // 200), len(days) // 10), np.diff(dates)
    before = np.cumsum(counts)[:-1]
    outer = np.minimum(before, len(days) - before) <= few
    for at in np.flatnonzero(outer & (waits > max(5 * waits[~outer].max(initial=0), 180))):
        early = before[at] <= few
        if not listed(np.array([dates[at : at + 2].sum() // 2]), empty, "day")[0]:
            stray, count = (dates[at], before[at]) if early else (dates[at + 1], len(days) - before[at])
            raise EfdmError(
                f"{row(int(np.argmax(days == stray)))} is dated {first_day(stray, 'day')}, {waits[at]:,} days "
                f"{'before the next' if early else 'after the last'} of the others"
                f"{f', and {count - 1:,} more lie as far out' * int(count > 1)}. Mend or remove it. If the date is "
                f"right, leave out the {every}s in between with "
                f"--empty={_as_range(dates[at] + 1, dates[at + 1] - 1, 'day')}."
            )


def is_partial(moments: np.ndarray, last: bool) -> bool:
    """Whether the records plainly begin, or end, within their first or last period.

    They do if the period is small, and nearly all those nearby have a good share of their rows in the part that it
    lacks. So a night, or a closed weekend, is no lack. A moment is a period plus the share of it that has passed.
    """
    end = np.floor(moments.max() if last else moments.min())
    periods, shares = np.divmod(moments[np.abs(moments - end) < 2 * _NEARBY], 1)
    own, edge = periods == end, shares[periods == end].max() if last else shares[periods == end].min()
    _, index, sizes = np.unique(periods[~own], return_inverse=True, return_counts=True)
    if not len(sizes):
        return False
    lacking = np.bincount(index, shares[~own] > edge + 1e-6 if last else shares[~own] < edge - 1e-6)
    plain = np.mean(lacking > 0) >= 0.96 and np.median(lacking) >= 8 and np.median(lacking / sizes) >= 0.2
    return bool(plain and own.sum() < np.median(sizes))
