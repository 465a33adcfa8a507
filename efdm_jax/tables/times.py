"""The time of each row: from its date, its clock and its offset, in the time zone that cuts the days."""

from collections.abc import Sequence
from typing import Protocol

import numpy as np
import polars as pl

from efdm_jax.errors import EfdmError
from efdm_jax.tables import ORDERS, UNITS
from efdm_jax.tables.dates import DAY, date_readings, guess_unit, seconds_of, settle_order
from efdm_jax.tables.table import cells_as_text

_ZONE = r"z|(?:utc|gmt) ?[+-]\d{1,2}(?::?\d\d)?|[+-]\d\d(?::?\d\d)?|[a-z]{1,3}[sdemt]t\b|utc"
_TAIL = rf"(?:[.,]\d+)?\s?(?:[ap]\.?m\b\.?)?\s?(?:{_ZONE})?(?: ?(?:utc|\(.*\)|\[.*\]))?"
# 10:30:00, and after a date also 10.30, 103000 and 10 pm.
_HOURS = r"(?:t|(?-u:\b))\d\d?:\d\d(?::\d\d)?|[ t]\d\d?\.\d\d(?:\.\d\d)?$|t\d{4,6}| \d{6}\b| \d\d? ?[ap]m\b"
_CLOCK = f"(?i)(?:{_HOURS}){_TAIL}"
_CLOCK_PARTS = (
    r"^[ t]?(?<hour>\d\d?)[:.]?(?<minute>\d\d)?[:.]?(?<second>\d\d)?(?:[.,]\d+)?\s?"
    r"(?:(?<half>[ap])\.?m\b\.?)?\s?(?<utc>z|utc|gmt)? ?(?:(?<hours>[+-]\d\d?):?(?<minutes>\d\d)?)?"
)
_COMPACT = r"^((?:1[5-9]|2[01])\d\d(?:0[1-9]|1[0-2])[0-3]\d)(\d{4}|\d{6})?$"
_MOST_UNREADABLE = 0.05


class Account(Protocol):
    """Where a reader tells the user what it decided, and what looks wrong."""

    notes: list[str]
    warnings: list[str]


class TimeReader:
    """Takes the time columns a piece at a time. What needs the whole column is decided in `seconds`."""

    def __init__(self, name: str, dates: str = "auto", timezone: str = "") -> None:
        self._name, self._dates = name, dates
        self._zones = [_checked_zone(zone.strip()) for zone in timezone.split(",")] if timezone else []
        if len(self._zones) > 2:
            raise EfdmError("--timezone takes one zone, or the zone of the clocks and then that of the days.")
        self._codes: dict[str, int] = {}  # of each distinct date as written
        self._readings: list[tuple[float, ...]] = []
        self._pieces: list[pl.DataFrame] = []
        self._compact: bool | None = None
        self._example = ""

    def add(self, columns: Sequence[pl.Series]) -> None:
        text = _joined([cells_as_text(column) for column in columns])
        if self._compact is None and text.count():
            self._compact = self._dates not in UNITS and text.str.contains(_COMPACT).sum() > 0.9 * text.count()
        if self._compact:
            text = text.str.replace(_COMPACT, "${1}T${2}")
        number = text.str.replace(",", ".", literal=True).cast(pl.Float64, strict=False).fill_nan(None)
        words = text.set(number.is_not_null(), None)
        written = words.str.replace(_CLOCK, " ").str.strip_chars()
        distinct = written.unique(maintain_order=True).drop_nulls().to_list()
        for date in distinct:
            if date not in self._codes:
                self._codes[date] = len(self._readings)
                self._readings.append(date_readings(date))
        codes = [self._codes[date] for date in distinct]
        code = written.replace_strict(distinct, codes, default=None, return_dtype=pl.Int32)
        unreadable = code.is_in([one for one in codes if np.isnan(self._readings[one]).all()])
        if unreadable.any():
            self._example = self._example or text.filter(unreadable)[0]
            if not self._pieces and unreadable.sum() > max(len(text) / 2, 10_000):
                raise self._not_dates(int(unreadable.sum()), len(text))  # there is no need to read on
        clocks = _clocks(words.str.extract(_CLOCK, 0))
        self._pieces.append(clocks.with_columns(code=code, number=number))

    def seconds(self, found: Account, need_clocks: bool = False) -> np.ndarray:
        """Whole seconds since 1970, NaN where there is no date. How they were read is noted in `found`."""
        rows, self._pieces = pl.concat(self._pieces), []
        by_code = np.append(self._days_by_code(found), np.nan)
        seconds = DAY * by_code[rows["code"].fill_null(-1).to_numpy()] + rows["clock"].fill_null(0).to_numpy()
        offset, timed = rows["offset"].cast(pl.Float32).to_numpy(writable=True), rows["clock"].is_not_null().to_numpy()
        numeric = rows["number"].is_not_null().to_numpy()
        if numeric.any():
            numbers = rows["number"].drop_nulls().to_numpy()
            if unit := self._unit(numbers, len(rows), found):
                seconds[numeric] = seconds_of(numbers, unit)
                offset[numeric] = np.nan if unit == "excel" else 0
                timed = timed | (numeric & (unit != "excel" or bool((numbers % 1).any())))
            self._example = self._example or "".join(f"{value:g}" for value in numbers[np.isnan(seconds[numeric])][:1])

        given = rows["code"].is_not_null().to_numpy() | (rows["number"].fill_null(0) != 0).to_numpy()
        if (unreadable := int(np.sum(given & np.isnan(seconds)))) > _MOST_UNREADABLE * len(rows):
            raise self._not_dates(unreadable, len(rows))
        if self._zones:
            self._move(seconds, offset, timed, found)
        else:
            _note_zone(offset, found)
        if need_clocks and (bare := np.sum(~timed & ~np.isnan(seconds))):
            if not timed.any():
                raise EfdmError(
                    f"Column {self._name!r} has no time of day for --with_time. Add the clock, as in --time=DATE,CLOCK."
                )
            found.warnings.append(f"{bare:,} date(s) have no time of day, and count as midnight.")
        return seconds

    def _not_dates(self, count: int, rows: int) -> EfdmError:
        example = f", such as {self._example!r}" if self._example else f" when read {self._dates}"
        return EfdmError(
            f"{count:,} of {rows:,} values in column {self._name!r} are not dates{example}. Write them as 2020-01-31 "
            "or 1/31/2020, with any time after that, or group the rows with --set."
        )

    def _days_by_code(self, found: Account) -> np.ndarray:
        readings = np.reshape(self._readings, (-1, len(ORDERS)))
        if self._dates in ORDERS:
            order, decided = ORDERS.index(self._dates), bool((readings != readings[:, :1]).any())
        else:
            order, decided = settle_order(readings, list(self._codes))
        if decided:
            found.notes.append(f"Dates were read {ORDERS[order].replace('_', ' ')} (--dates sets this).")
        return readings[:, order]

    def _unit(self, numbers: np.ndarray, rows: int, found: Account) -> str:
        filled = numbers[numbers != 0]
        unit = self._dates if self._dates in UNITS else guess_unit(filled) if len(filled) else ""
        if unit:
            found.notes.append(f"Times that are numbers were read as {unit} (--dates sets this).")
        elif len(filled) > _MOST_UNREADABLE * rows:
            raise EfdmError(
                f"Column {self._name!r} holds numbers such as {filled[0]:g}, whose size does not tell what they count. "
                f"Add --dates={'|'.join(UNITS)}, or group the rows with --set."
            )
        return unit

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


def _joined(parts: list[pl.Series]) -> pl.Series:
    """One text from a date and a clock, or from a year, a month, a day and perhaps an hour, a minute and a second."""
    if len(parts) == 1:
        return parts[0]
    if len(parts) == 2:  # a spreadsheet gives the date a midnight, and the clock a date
        date, clock = parts[0].str.replace(_CLOCK, ""), parts[1].str.replace(r"^\S+[ T](\d\d:)", "$1")
        if (clock.is_not_null() & ~clock.str.contains(_CLOCK)).mean() > 0.5:  # type: ignore[operator]
            raise EfdmError(
                f"Two columns in --time must be a date and a clock, but the second holds {clock.drop_nulls()[0]!r}. "
                "Name one column, or YEAR,MONTH,DAY."
            )
        return date + " " + clock.fill_null("")
    year, month, day, *clock_parts = parts
    text = _whole_year(year) + "-" + month + "-" + day
    if clock_parts:
        hour, minute, second = (*clock_parts, pl.Series(["0"]), pl.Series(["0"]))[:3]
        second = second.str.extract(r"^\d\d?", 0).fill_null("0")
        text = text + (" " + hour + ":" + minute.str.zfill(2) + ":" + second.str.zfill(2)).fill_null("")
    return text


def _whole_year(year: pl.Series) -> pl.Series:
    short = (year.cast(pl.Int32, strict=False) + 31) % 100 + 1969
    return year.zip_with((year.str.len_bytes() > 2).fill_null(True), short.cast(pl.String))


def _clocks(text: pl.Series) -> pl.DataFrame:
    """Seconds since midnight, and the offset from UTC in seconds. Without fractions, there are few distinct clocks."""
    text = text.str.replace(r"[.,]\d{3,}", "")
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
    return pl.DataFrame([column.gather(index) for column in table.iter_columns()])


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
