"""The calendar day that a text stands for."""

import datetime
import re
import unicodedata
from typing import NamedTuple

import numpy as np

from efdm_jax.errors import EfdmError
from efdm_jax.tables import ORDERS

DAY = 86_400
_LAST_SHORT_YEAR = 2039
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
_WEEK_OR_ORDINAL = re.compile(r"(\d{4})(?:-?W(\d\d)(?:-?(\d))?|[-/.,: ](\d{3}))")
_FILLER = re.compile(r"(mon|tue|wed|thu|fri|sat|sun)[a-z]*|st|nd|rd|th|er|of|de|at|t|m|z|utc|gmt")


class WrittenDate(NamedTuple):
    days: tuple[float, ...]  # since 1970, or NaN, under each of `ORDERS`; with one reading, that three times
    short_year: bool = False  # it has two digits, and its century is still open
    period: str = "day"  # or the week or the month that starts on that day


def read_date(text: str, order: str = "auto") -> WrittenDate:
    if leading := _LEADING_DATE.match(text):
        text = leading[1]
    if iso := _WEEK_OR_ORDINAL.fullmatch(text):
        return WrittenDate((_numbered_day(*iso.groups()),) * 3, period="week" if iso[2] and not iso[3] else "day")
    plain = re.sub("[\u0300-\u036f]", "", unicodedata.normalize("NFKD", text.lower()))
    tokens = [token for token in re.findall("[0-9]+|[a-z]+", plain) if not _FILLER.fullmatch(token)]
    if len(tokens) == 1 and len(digits := tokens[0]) in (6, 7, 8) and digits.isdigit():
        year = 4 if re.match(r"(1[5-9]|20)\d\d(0[1-9]|1[0-2])\d\d", digits) else 2
        digits = digits.zfill(8 if len(digits) == 7 else 0)
        tokens = [digits[:year], digits[year : year + 2], digits[year + 2 :]]
    long_years = [token for token in tokens if len(token) == 4 and token.isdigit()]
    if len(tokens) == 2 and len(long_years) == 1:
        return WrittenDate((_day(long_years[0], tokens[tokens[0] in long_years], "1"),) * 3, period="month")
    if len(tokens) != 3 or max(map(len, tokens)) > 10:
        return WrittenDate((np.nan,) * 3)
    first, second, third = tokens
    month_first, day_first, year_first = _day(third, first, second), _day(third, second, first), _day(*tokens)
    if first in long_years or (second.isalpha() and order == "year_first" and not long_years):
        return WrittenDate((year_first,) * 3, not long_years)
    if first.isalpha() or second.isalpha():
        return WrittenDate((month_first if first.isalpha() else day_first,) * 3, not long_years)
    return WrittenDate((month_first, day_first, year_first), not long_years)


def _numbered_day(year: str, week: str | None, weekday: str | None, ordinal: str | None) -> float:
    try:
        if week:
            return datetime.date.fromisocalendar(int(year), int(week), int(weekday or 1)).toordinal() - _FIRST_DAY
        date = datetime.datetime.strptime(f"{year} {ordinal}", "%Y %j")
        return date.toordinal() - _FIRST_DAY if date.year == int(year) else np.nan
    except ValueError:
        return np.nan


def _day(year: str, month: str, day: str) -> float:
    if month.isalpha() and len(month) > 2:
        matches = [index for index, names in enumerate(_MONTH_NAMES, 1) if f" {month}" in f" {names}"]
        month = str(matches[0]) if len(matches) == 1 else ""
    if len(year) not in (2, 4) or year in ("0001", "9999"):  # databases write those two for "never"
        return np.nan
    try:
        whole = int(year) if len(year) == 4 else int(year) + 2000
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
    spans = np.array([np.ptp(with_century(readings[:, order])) for order in orders])
    if orders[-1] == 2 and spans[-1] > spans.min():
        orders.pop()
    if len(either := examples[(readings[:, orders] != readings[:, orders[:1]]).any(axis=1)]):
        names = [ORDERS[order] for order in orders]
        raise EfdmError(
            f"Dates such as {either[0]} could be {' or '.join(names).replace('_', ' ')}, and no row settles it. "
            f"Add {' or '.join(f'--dates={name}' for name in names)}."
        )
    return orders[0], True


def with_century(days: np.ndarray) -> np.ndarray:
    """Days whose years were written in two digits. They go up to 2039, unless that would cut their run in two."""
    months = (dates := days.astype(np.int64).astype("datetime64[D]")).astype("datetime64[M]")
    years, last = months.astype(np.int64) // 12 + 1970, _LAST_SHORT_YEAR
    used = set(np.unique(years % 100).tolist())

    def cuts(year: int) -> bool:
        return bool(used & {year % 100, (year - 1) % 100} and used & {(year + 1) % 100, (year + 2) % 100})

    last = next((year for year in range(last, last - 100, -1) if not cuts(year)), last)
    moved = months + (last - (last - years) % 100 - years).astype("timedelta64[Y]")
    return (moved.astype("datetime64[D]") + (dates - months)).astype(float)
