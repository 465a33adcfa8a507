"""The time of each row: from its date, its clock and its offset, in the time zone that cuts the days."""

from __future__ import annotations

import re
from collections.abc import Sequence
from typing import Protocol

import numpy as np

from efdm_jax.errors import EfdmError
from efdm_jax.libraries import pl
from efdm_jax.tables import ORDERS, UNITS
from efdm_jax.tables.dates import DAY, WrittenDate, read_date, settle_order, with_century
from efdm_jax.tables.table import cells_as_text
from efdm_jax.tables.time_numbers import MOST_UNREADABLE, has_short_years, read_clocks, read_numbers

_ZONE = r"z|(?:utc|gmt) ?[+-]\d{1,2}(?::?\d\d)?|[+-]\d\d(?::?\d\d)?|[a-z]{1,3}[sdemt]t\b|utc"
_TAIL = rf"(?:[.,]\d+)?\s?(?:[ap]\.?m\b\.?)?\s?(?:{_ZONE})?(?: ?(?:utc|\(.*\)|\[.*\]))?"
# 10:30:00, and after a date also 10.30, 103000 and 10 pm.
_HOURS = r"(?:t|(?-u:\b))\d\d?:\d\d(?::\d\d)?|[ t]\d\d?\.\d\d(?:\.\d\d)?$|t\d{4,6}| \d{6}\b| \d\d? ?[ap]m\b"
_CLOCK = f"(?i)(?:{_HOURS}){_TAIL}"
_CLOCK_PARTS = (
    r"^[ t]?(?<hour>\d\d?)[:.]?(?<minute>\d\d)?[:.]?(?<second>\d\d)?(?:[.,]\d+)?\s?"
    r"(?:(?<half>[ap])\.?m\b\.?)?\s?(?<utc>z|utc|gmt)? ?(?:(?<hours>[+-]\d\d?):?(?<minutes>\d\d)?)?"
)
_FIXED = r"(?-u)^(\d{4}-\d\d-\d\d|\d\d[./]\d\d[./]\d{4})[ T]\d\d:\d\d(:\d\d(\.\d+)?)?(Z|[+-]\d\d:\d\d)?$"
_INTERVAL = r"^(\d{4}(?:-\d\d(?:-\d\d)?|\d{4})(?:[T ][\d:.,]+ ?(?:Z|[+-][\d:]+)?)?) ?(?:/|--) ?[\dPT].*"
_BARE_CLOCK = r"^(\d{6,8}|\d+[-/.]\d\d?[-/.]\d+)[ _-](\d{4}|\d{6})(\.\d+)?( ?(?:Z|UTC))?$"
_RARE = re.compile(r"^\d{4}[-\d][^/]*(/|--)|^[-/.\d]{6,}[ _-]\d{4}")  # what is left of either without a plain clock
_FAR_FUTURE = 81 * 365 * DAY  # the end of 2050


class Account(Protocol):
    """Where a reader tells the user what it decided, and what looks wrong."""

    notes: list[str]
    warnings: list[str]


class TimeReader:
    """Takes the time columns a piece at a time. What needs the whole column is decided in `seconds`."""

    def __init__(self, name: str, dates: str = "auto", timezone: str = "", every: str = "day") -> None:
        self._name, self._dates, self._every = name, dates, every
        self._zones = [_checked_zone(zone.strip()) for zone in timezone.split(",")] if timezone else []
        if len(self._zones) > 2:
            raise EfdmError("--timezone takes one zone, or the zone of the clocks and then that of the days.")
        self._codes: dict[str, int] = {}  # of each distinct date as written
        self._written: list[WrittenDate] = []
        self._pieces: list[pl.DataFrame] = []
        self.timed = np.zeros(0, bool)  # after `seconds`: which rows have a time of day
        self._example, self._intervals, self._clock_digits, self._in_parts = "", 0, 0, False

    def add(self, columns: Sequence[pl.Series]) -> None:
        parts = [cells_as_text(column) for column in columns]
        self._in_parts = len(parts) > 2 or (
            len(parts) == 2 and bool(parts[0].count()) and parts[0].str.contains(r"^(1[5-9]|20)\d\d$").all()
        )
        text, clock = (_joined(parts), None) if self._in_parts else (parts[0], (*parts, None)[1])
        plain = text.str.contains(_FIXED).all()  # which is then cut up by position, much faster
        number = pl.repeat(None, len(text), dtype=pl.Float64, eager=True) if plain else _as_number(text)
        words = text.set(number.is_not_null(), None)
        written = words.str.head(10) if plain else _without_clock(words)
        if any(map(_RARE.match, distinct := written.unique(maintain_order=True).drop_nulls().to_list())):
            self._intervals += int(words.str.contains(_INTERVAL).sum())
            words = words.str.replace(_INTERVAL, "$1").str.replace(_BARE_CLOCK, "${1}T$2$3$4")
            distinct = (written := _without_clock(words)).unique(maintain_order=True).drop_nulls().to_list()
        for date in distinct:
            if date not in self._codes:
                self._codes[date] = len(self._written)
                self._written.append(read_date(date, "year_first" if self._in_parts else self._dates))
        codes = [self._codes[date] for date in distinct]
        code = written.replace_strict(distinct, codes, default=None, return_dtype=pl.Int32)
        unreadable = code.is_in([one for one in codes if not self._usable(self._written[one])])
        if unreadable.any():
            self._example = self._example or text.filter(unreadable)[0]
            if not self._pieces and unreadable.sum() > max(len(text) / 2, 10_000):
                raise self._not_dates(int(unreadable.sum()), len(text))  # there is no need to read on
        if clock is None:
            clocks = _clocks(words.str.slice(10) if plain else words.str.extract(_CLOCK, 0))
        else:
            clocks = self._own_clocks(clock)
        self._pieces.append(clocks.with_columns(code=code, number=number))

    def _usable(self, date: WrittenDate) -> bool:
        return date.period in ("day", self._every) and not all(day != day for day in date.days)

    def _own_clocks(self, text: pl.Series) -> pl.DataFrame:
        """Those of a column of their own. A spreadsheet gives them a date."""
        dial = _as_number(text)
        digits = text.filter(dial.is_not_null()).str.extract(r"^\d+", 0).str.len_bytes().max()
        self._clock_digits = max(self._clock_digits, int(digits or 0))  # type: ignore[arg-type]
        words = text.set(dial.is_not_null(), None).str.replace(r"^\S+[ T](\d\d:)", "$1")
        found = (" " + words.str.replace(r"^(\d{4}|\d{6})([Z+-])", "T$1$2")).str.extract(_CLOCK, 0)
        if len(odd := words.filter(words.is_not_null() & found.is_null())) > len(text) / 2:
            raise EfdmError(
                f"Two columns in --time must be a date and a clock, but the second holds {odd[0]!r}. "
                "Name one column, or YEAR,MONTH,DAY."
            )
        return _clocks(found).with_columns(dial=dial)

    def seconds(self, found: Account) -> np.ndarray:
        """Whole seconds since 1970, NaN where there is no date. How they were read is noted in `found`."""
        rows, self._pieces = pl.concat(self._pieces, how="diagonal"), []
        seconds = DAY * np.append(self._days_by_code(found), np.nan)[rows["code"].fill_null(-1).to_numpy()]
        offset, timed = rows["offset"].cast(pl.Float32).to_numpy(writable=True), np.zeros(len(rows), bool)
        numeric, numbers = rows["number"].is_not_null().to_numpy(), rows["number"].drop_nulls().to_numpy()
        if np.count_nonzero(numbers) > MOST_UNREADABLE * len(rows):
            seconds[numeric], timed[numeric], form = self._numbers(numbers, found)
            offset[numeric] = 0 if form.startswith("epoch") else offset[numeric]
        self._example = self._example or "".join(f"{value:.17g}" for value in numbers[np.isnan(seconds[numeric])][:1])

        clock = rows["clock"].cast(pl.Float32).to_numpy(writable=True)
        if "dial" in rows and rows["dial"].count():
            dials = rows["dial"].drop_nulls().to_numpy()
            clock[rows["dial"].is_not_null().to_numpy()], form = read_clocks(dials, self._clock_digits)
            found.notes.append(f"Clocks that are numbers were read as {form}.")
        if (clocked := ~np.isnan(clock)).any():
            seconds[clocked & timed] -= seconds[clocked & timed] % DAY
            seconds, timed = seconds + np.nan_to_num(clock), timed | clocked

        given = rows["code"].is_not_null().to_numpy() | (rows["number"].fill_null(0) != 0).to_numpy()
        if (unreadable := int(np.sum(given & np.isnan(seconds)))) > MOST_UNREADABLE * len(rows):
            raise self._not_dates(unreadable, len(rows))
        if self._intervals:
            found.notes.append(f"{self._intervals:,} time(s) are intervals, and count at their start.")
        if self._zones:
            self._move(seconds, offset, timed, found)
        else:
            _note_zone(offset, found)
        self.timed = timed
        return seconds

    def _not_dates(self, count: int, rows: int) -> EfdmError:
        if (period := read_date(self._example).period) not in ("day", self._every):
            return EfdmError(
                f"{count:,} of {rows:,} values in column {self._name!r} are not dates: {self._example!r} is a "
                f"{period}, with no day. Use --every={period}, or remove those rows."
            )
        example = f", such as {self._example!r}" if self._example else f" when read {self._dates}"
        return EfdmError(
            f"{count:,} of {rows:,} values in column {self._name!r} are not dates{example}. Write them as 2020-01-31 "
            "or 1/31/2020, with any time after that, or group the rows with --set."
        )

    def _days_by_code(self, found: Account) -> np.ndarray:
        readings = np.reshape([one.days if self._usable(one) else [np.nan] * 3 for one in self._written], (-1, 3))
        if self._in_parts:
            order, decided = ORDERS.index("year_first"), False
        elif self._dates in ORDERS:
            order, decided = ORDERS.index(self._dates), bool((readings != readings[:, :1]).any())
        else:
            order, decided = settle_order(readings, list(self._codes))
        if decided:
            found.notes.append(f"Dates were read {ORDERS[order].replace('_', ' ')} (--dates sets this).")
        days = readings[:, order]
        return _in_centuries(days, np.array([one.short_year for one in self._written], bool), found)

    def _numbers(self, numbers: np.ndarray, found: Account) -> tuple[np.ndarray, np.ndarray | bool, str]:
        seconds, timed, form = read_numbers(numbers, self._dates, self._every, self._name)
        clock = " and a clock" * bool(form not in UNITS and np.any(timed))
        found.notes.append(f"Times that are numbers were read as {form}{clock} (--dates sets this).")
        if has_short_years(form):
            seconds = DAY * _in_centuries(seconds // DAY, np.True_, found) + seconds % DAY
        if form != self._dates and form in UNITS and np.mean(seconds > _FAR_FUTURE) > 0.5:
            raise EfdmError(f"Read as {form}, most of {self._name!r} lies past 2050. If it does, add --dates={form}.")
        return seconds, timed, form

    def _move(self, seconds: np.ndarray, offset: np.ndarray, timed: np.ndarray, found: Account) -> None:
        """Turn `seconds` into the clock of the last zone."""
        zone, local = self._zones[-1], np.isnan(offset) & ~np.isnan(seconds)
        placed = ~np.isnan(offset) & ~np.isnan(seconds)
        seconds[placed] = _converted(seconds[placed] - offset[placed], "UTC", zone)
        found.notes.append(f"Days are cut at midnight in {zone}.")
        if len(self._zones) == 2:
            seconds[local & timed] = _converted(seconds[local & timed], self._zones[0], zone)
            local &= ~timed
        if local.any():
            found.warnings.append(
                f"{local.sum():,} time(s) say nothing of their zone, and were taken to be in {zone} already"
                + (f". If they are in UTC, give --timezone=UTC,{zone}." if timed[local].any() else ".")
            )


def _note_zone(offset: np.ndarray, found: Account) -> None:
    offsets = np.unique(offset[~np.isnan(offset)]) / 3600
    if len(offsets) and np.ptp(offsets) > 1:  # more than summer time explains
        found.warnings.append(
            f"The times have offsets from {offsets[0]:+g} to {offsets[-1]:+g} hours, and each was put on its date as "
            "written. To cut all days in one zone, add a flag such as --timezone=UTC."
        )
    else:
        zone = "UTC" if offsets.tolist() == [0] else "the times as written"
        found.notes.append(f"Days are cut at midnight in {zone} (--timezone sets this).")


def _in_centuries(days: np.ndarray, short: np.ndarray | np.bool_, found: Account) -> np.ndarray:
    if (short := short & ~np.isnan(days)).any():
        days[short] = with_century(days[short])
        first, last = np.quantile(days[short], [0, 1]).astype(np.int64).astype("datetime64[D]").astype("datetime64[Y]")
        told = found.warnings if first < np.datetime64("1969") else found.notes
        told.append(
            f"Two-digit years were read as {first}{f' to {last}' * bool(last > first)}. Write four digits for others."
        )
    return days


def _as_number(text: pl.Series) -> pl.Series:
    number = text.str.replace(",", ".", literal=True).cast(pl.Float64, strict=False)
    return number.set(~number.is_finite().fill_null(True), None)


def _without_clock(text: pl.Series) -> pl.Series:
    return text.str.replace(_CLOCK, " ").str.strip_chars()


def _joined(parts: list[pl.Series]) -> pl.Series:
    """One text from a year, a month and perhaps a day, an hour, a minute and a second."""
    year, month, *rest = parts
    text = year.str.zfill(2) + "-" + month + ("-" + rest[0] if rest else "")
    if len(rest) > 1:
        hour, minute, second = (*rest[1:], pl.Series(["0"]), pl.Series(["0"]))[:3]
        if len(rest) == 2 and hour.str.contains(r"^\d{3,4}$").any():  # hhmm
            hour, minute = hour.str.zfill(4).str.head(2), hour.str.zfill(4).str.tail(2)
        second = second.str.extract(r"^\d\d?", 0).fill_null("0")
        clock = hour.zip_with(hour.str.contains(":"), hour + ":" + minute.str.zfill(2) + ":" + second.str.zfill(2))
        text = text + (" " + clock).fill_null("")
    return text


def _clocks(text: pl.Series) -> pl.DataFrame:
    """Seconds since midnight, and the offset from UTC in seconds. Without seconds, there are few distinct clocks."""
    full = (text.str.slice(6, 1) == ":") & (text.str.slice(3, 1) == ":")
    seconds = (text.str.slice(7, 2).cast(pl.Int32, strict=False).clip(0, 59) * full).fill_null(0)
    text = (text.str.head(7) + "00" + text.str.slice(9)).zip_with(full, text).str.replace(r"[.,]\d{3,}", "")
    distinct = text.unique().drop_nulls()
    parts = distinct.str.to_lowercase().str.extract_groups(_CLOCK_PARTS).struct.unnest()
    hour, minute, hours, minutes = (pl.col(name).cast(pl.Int32) for name in ("hour", "minute", "hours", "minutes"))
    hour = pl.when(pl.col("half").is_null()).then(hour).otherwise(hour % 12 + 12 * (pl.col("half") == "p"))
    sign = pl.when(pl.col("hours").str.starts_with("-")).then(-1).otherwise(1)
    stated = 3600 * hours + sign * 60 * minutes.fill_null(0)
    second = pl.col("second").cast(pl.Int32).fill_null(0).clip(0, 59)  # a leap second stays in its day
    table = parts.select(
        clock=(3600 * hour + 60 * minute.fill_null(0) + second).cast(pl.Int32),
        offset=stated.fill_null(pl.when(pl.col("utc").is_not_null()).then(0)).cast(pl.Int32),
    )
    index = text.replace_strict(distinct, pl.int_range(len(distinct), eager=True), default=None, return_dtype=pl.UInt32)
    return pl.DataFrame({"clock": table["clock"].gather(index) + seconds, "offset": table["offset"].gather(index)})


def _converted(seconds: np.ndarray, source: str, target: str) -> np.ndarray:
    clock = pl.Series(seconds * 1000).cast(pl.Int64).cast(pl.Datetime("ms"))
    instant = clock.dt.replace_time_zone(source, ambiguous="earliest", non_existent="null")
    return instant.dt.convert_time_zone(target).dt.replace_time_zone(None).dt.epoch("s").cast(pl.Float64).to_numpy()


def _checked_zone(zone: str) -> str:
    try:
        _converted(np.zeros(1), zone or "?", zone)
    except pl.exceptions.PolarsError as error:
        raise EfdmError(f"There is no time zone {zone!r}. Give a name such as UTC or Europe/London.") from error
    return zone
