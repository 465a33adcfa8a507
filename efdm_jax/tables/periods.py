"""Days, weeks and months."""

import datetime
import re
from typing import Any

import numpy as np

from efdm_jax.errors import EfdmError
from efdm_jax.tables.dates import DAY

PER_YEAR = {"day": 365.25, "week": 365.25 / 7, "month": 12.0}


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
