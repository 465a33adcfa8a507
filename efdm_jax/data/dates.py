"""The calendar day of each row. It is the date as written: an offset from UTC moves no row to another day."""

import numpy as np
import polars as pl

from efdm_jax.errors import EfdmError

_DATE = r"^(\d{4}[-/.]\d{1,2}[-/.]\d{1,2}|\d{1,2}[-/.]\d{1,2}[-/.]\d{4})(?:[T ,]|$)"
_END_OF_DAY = r"^\S+?[T ]24:00"
_FORMATS = {"month_first": "%m-%d-%Y", "day_first": "%d-%m-%Y"}
_MOST_UNREADABLE = 0.05


def time_as_text(column: pl.Series) -> pl.Series:
    """One type for the time columns of all files."""
    if isinstance(column.dtype, pl.Datetime):
        column = column.dt.date()
    return column.cast(pl.String)


def read_days(times: pl.Series, name: str, order: str) -> tuple[np.ndarray, list[str]]:
    """Days since 1970-01-01, NaN where there is no date, and notes on how they were read."""
    times = times.str.strip_chars()
    written = times.str.extract(_DATE)
    distinct = written.unique().drop_nulls().sort()
    dashed = distinct.str.replace_all(r"[/.]", "-")
    year_first = dashed.str.contains(r"^\d{4}")
    dates = dashed.set(~year_first, None).str.to_date("%Y-%m-%d", strict=False)
    notes = []
    if not year_first.all():
        others = dashed.set(year_first, None)
        readings = {way: others.str.to_date(form, strict=False) for way, form in _FORMATS.items()}
        order = _settle_order(readings, distinct) if order == "auto" else order
        dates = dates.fill_null(readings[order])
        notes.append(f"Dates were read {order.replace('_', ' ')} (--dates sets this).")
    days = written.replace_strict(distinct, dates.cast(pl.Int32), default=None, return_dtype=pl.Int32)

    unreadable = times.filter(days.is_null() & (times.str.len_bytes() > 0))
    if len(unreadable) > _MOST_UNREADABLE * len(times):
        raise EfdmError(
            f"{len(unreadable):,} of the {len(times):,} values in column {name!r} are not dates, such as "
            f"{unreadable[0]!r}. Write them as 2020-01-31 or 1/31/2020, with any time after that, "
            "or group the rows with --set."
        )
    days = days + times.str.contains(_END_OF_DAY).cast(pl.Int32)
    return days.cast(pl.Float64).to_numpy(), notes


def _settle_order(readings: dict[str, pl.Series], written: pl.Series) -> str:
    """Month first or day first, from the dates that can be read in only one way."""
    month_first, day_first = readings["month_first"], readings["day_first"]
    only_month = written.filter(month_first.is_not_null() & day_first.is_null())
    only_day = written.filter(day_first.is_not_null() & month_first.is_null())
    if len(only_month) and len(only_day):
        raise EfdmError(
            f"The dates mix month first ({only_month[0]}) and day first ({only_day[0]}). Write them all in one way."
        )
    if len(only_day):
        return "day_first"
    either = written.filter(month_first != day_first)
    if len(either) and not len(only_month):
        raise EfdmError(
            f"Dates such as {either[0]} could be month first or day first, and no row settles it. "
            "Add --dates=month_first or --dates=day_first."
        )
    return "month_first"
