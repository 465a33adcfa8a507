"""The calendar day that a text or a number stands for."""

import datetime
import re
import unicodedata

import numpy as np

from efdm_jax.errors import EfdmError
from efdm_jax.tables import ORDERS

_PER_SECOND = {"epoch_s": 1.0, "epoch_ms": 1e3, "epoch_us": 1e6, "epoch_ns": 1e9}
DAY = 86_400
_EXCEL_1970, _EXCEL_2050 = 25_569, 54_789
_FIRST_DAY = datetime.date(1970, 1, 1).toordinal()
# English, German, French, Spanish, Italian, Portuguese and Dutch, without accents.
_MONTH_NAMES = (
    "january januar janner janvier enero gennaio janeiro januari",
    "february februar fevrier febrero febbraio fevereiro februari",
    "march marz mrz mars marzo marco maart mrt",
    "april avril abril aprile",
    "may mai mayo maggio maio mei",
    "june juni juin junio giugno junho",
    "july juli juillet julio luglio julho",
    "august aout agosto augustus",
    "september septembre septiembre settembre setembro",
    "october oktober octobre octubre ottobre outubro",
    "november novembre noviembre novembro",
    "december dezember decembre diciembre dicembre dezembro",
)
_LEADING_DATE = re.compile(r"(\d{1,4}[-/.]\d\d?[-/.]\d{1,4})[T ,]")
_FILLER = re.compile(r"(mon|tue|wed|thu|fri|sat|sun)[a-z]*|st|nd|rd|th|er|of|de|at|t|z|utc|gmt")


def date_readings(text: str) -> tuple[float, ...]:
    """Days since 1970, or NaN, under each of `ORDERS`. A date that has only one reading gives it three times."""
    if leading := _LEADING_DATE.match(text):
        text = leading[1]
    plain = re.sub("[\u0300-\u036f]", "", unicodedata.normalize("NFKD", text.lower()))
    tokens = [token for token in re.findall("[0-9]+|[a-z]+", plain) if not _FILLER.fullmatch(token)]
    if len(tokens) == 1 and len(tokens[0]) == 8:
        tokens = [tokens[0][:4], tokens[0][4:6], tokens[0][6:]]
    if len(tokens) != 3 or max(map(len, tokens)) > 10:
        return (np.nan,) * 3
    first, second, third = tokens
    if len(first) == 4 and first.isdigit():
        return (_day(first, second, third),) * 3
    month_first, day_first = _day(third, first, second), _day(third, second, first)
    if first.isalpha() or second.isalpha():
        return (month_first if first.isalpha() else day_first,) * 3
    return month_first, day_first, _day(first, second, third)


def _day(year: str, month: str, day: str) -> float:
    if month.isalpha() and len(month) > 2:
        matches = [index for index, names in enumerate(_MONTH_NAMES, 1) if f" {month}" in f" {names}"]
        month = str(matches[0]) if len(matches) == 1 else ""
    if len(year) not in (2, 4) or year in ("0001", "9999"):  # databases write those two for "never"
        return np.nan
    try:
        whole = int(year) if len(year) == 4 else int(year) + (2000 if int(year) < 69 else 1900)
        return datetime.date(whole, int(month), int(day)).toordinal() - _FIRST_DAY
    except (ValueError, OverflowError):
        return np.nan


def settle_order(readings: np.ndarray, written: list[str]) -> tuple[int, bool]:
    """The index of the order that reads all distinct dates, and whether there was anything to settle."""
    readable = ~np.isnan(readings)
    open_ = readable.any(axis=1) & ~(readings == readings[:, :1]).all(axis=1)
    if not open_.any():
        return 0, False
    readings, readable, examples = readings[open_], readable[open_], np.array(written)[open_]
    orders = [int(order) for order in np.flatnonzero(readable.all(axis=0))]
    if not orders:
        best, second = np.argsort(-readable.sum(axis=0), kind="stable")[:2]
        odd = np.flatnonzero(~readable[:, best])[0]
        second = second if readable[odd, second] else readable[odd].argmax()
        ways = {best: examples[readable[:, best] & ~readable[:, second]][0], second: examples[odd]}
        named = (f"{ORDERS[order].replace('_', ' ')} ({ways[order]})" for order in sorted(ways))
        raise EfdmError(f"The dates mix {' and '.join(named)}. Write them all in one way.")
    # 31/01/20 can be read as 2031-01-20, but a month of such dates would then be strewn over thirty years.
    spans = np.ptp(readings[:, orders], axis=0)
    if orders[-1] == 2 and spans[-1] > spans.min():
        orders.pop()
    if len(either := examples[(readings[:, orders] != readings[:, orders[:1]]).any(axis=1)]):
        names = [ORDERS[order] for order in orders]
        raise EfdmError(
            f"Dates such as {either[0]} could be {' or '.join(names).replace('_', ' ')}, and no row settles it. "
            f"Add {' or '.join(f'--dates={name}' for name in names)}."
        )
    return orders[0], True


def guess_unit(numbers: np.ndarray) -> str:
    """The one of `UNITS` that puts the typical number in modern times, or none."""
    typical = float(np.median(np.abs(numbers)))
    if _EXCEL_1970 <= typical <= _EXCEL_2050:
        return "excel"
    return next((unit for unit, scale in _PER_SECOND.items() if 1e8 <= typical / scale < 1e10), "")


def seconds_of(numbers: np.ndarray, unit: str) -> np.ndarray:
    """Since 1970. Zero is how a missing time is stored, and numbers of another size are NaN too."""
    # A serial for midnight often falls a rounding error short of it.
    seconds = np.round((numbers - _EXCEL_1970) * DAY, 3) if unit == "excel" else numbers / _PER_SECOND[unit]
    return np.where((numbers != 0) & (np.abs(seconds) < 1e10), np.floor(seconds), np.nan)
