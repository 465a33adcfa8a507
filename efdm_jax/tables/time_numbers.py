"""Times that are written as numbers: compact dates, epochs, spreadsheet serials, decimal years, and clocks."""

from typing import NamedTuple

import numpy as np

from efdm_jax.errors import EfdmError
from efdm_jax.tables import UNITS
from efdm_jax.tables.dates import DAY, with_century
from efdm_jax.tables.periods import PER_YEAR, first_day

MOST_UNREADABLE = 0.05  # of a column
_PER_SECOND = {"epoch_s": 1.0, "epoch_ms": 1e3, "epoch_us": 1e6, "epoch_ns": 1e9}
_EXCEL_1970, _EXCEL_2050 = 25_569, 54_789
_MONTHS = "YYYYMM"
# Each may go on with hh, hhmm, hhmmss, and a fraction of a second.
_LONG = {"YYYYMMDD": "year_first", "MMDDYYYY": "month_first", "DDMMYYYY": "day_first", "YYYYJJJ": "year_first"}
_SHORT = {"YYMMDD": "year_first", "MMDDYY": "month_first", "DDMMYY": "day_first"}
_SAMPLE = 5000
_FEW = 8  # distinct values, which could all be valid compact times by chance
_TIGHTER = 10  # a reading that spans so many times less than another is the one that was meant


class NumericTimes(NamedTuple):
    seconds: np.ndarray  # since 1970, or NaN
    timed: np.ndarray | bool  # whether there is a time of day
    form: str  # a compact layout, or one of `UNITS`


def read_numbers(numbers: np.ndarray, dates: str, every: str, name: str) -> NumericTimes:
    """Zero is how a missing time is stored."""
    sample = numbers[numbers != 0]
    sample = np.unique(sample[:: len(sample) // _SAMPLE + 1], return_counts=True)
    form = dates if dates in UNITS else _settle(*sample, dates, every, name)
    if form not in UNITS:
        return _compact(numbers, form)
    if form == "decimal_year":
        return _decimal_years(numbers, every, name, guessed=dates != form)
    # A serial for midnight often falls a rounding error short of it.
    seconds = np.round((numbers - _EXCEL_1970) * DAY, 3) if form == "excel" else numbers / _PER_SECOND[form]
    seconds = np.where((numbers != 0) & (np.abs(seconds) < 1e10), np.floor(seconds), np.nan)
    return NumericTimes(seconds, form != "excel" or bool((numbers % 1).any()), form)


def _decimal_years(numbers: np.ndarray, every: str, name: str, guessed: bool) -> NumericTimes:
    """If all are the start of a month or of a day, up to their rounding, they are taken as just that."""
    good = (numbers > 0) & (numbers < 9999)
    years, share = np.divmod(np.where(good, numbers, 1970), 1)
    step = next((10.0**-at for at in range(9) if np.allclose(share, share.round(at), 0, 1e-11)), 1e-9)
    monthly = every == "month" and np.allclose(12 * share, np.round(12 * share), 0, 6.01 * step) and step <= 0.01
    if (guessed and step >= 0.001 and share.max() < 0.3665) or step * PER_YEAR[every] > 0.5:
        raise EfdmError(
            f"Times such as {numbers.max():g} in column {name!r} may be a year with its month or day, and as decimal "
            f"years they are coarse for {every}s. Write dates, or add --dates=decimal_year with longer periods."
        )
    months = (12 * (years - 1970) + monthly * np.round(12 * share)).astype(np.int64)
    start, stop = (first_day(months + ahead, "month").astype(np.int64) for ahead in (0, 12))
    days = share * (stop - start) * (not monthly)
    timed = not np.allclose(days, days.round(), 0, 184 * step)
    return NumericTimes(
        np.where(good, np.round(DAY * (start + (days if timed else days.round()))), np.nan), timed, "decimal_year"
    )


def _settle(values: np.ndarray, counts: np.ndarray, dates: str, every: str, name: str) -> str:
    def most(good: np.ndarray) -> bool:
        return counts[good].sum() >= (1 - MOST_UNREADABLE) * counts.sum()

    def valid(layouts: dict[str, str]) -> dict[str, np.ndarray]:
        """If there is a choice, those in the user's order."""
        days = {layout: _compact(values, layout).seconds // DAY for layout in layouts}
        days = {layout: one for layout, one in days.items() if most(~np.isnan(one))}
        return {layout: one for layout, one in days.items() if layouts[layout] == dates} or days

    typical = float(np.median(np.repeat(values, counts)))
    unit, example = _unit(abs(typical)), np.format_float_positional(values[counts.argmax()], trim="-")
    if 1000 <= typical < 2200 and (values % 1).any():
        return "decimal_year"
    months, long = valid({_MONTHS: "year_first"}), valid(_LONG)
    fits = long or (months if every == "month" else {}) or valid(_SHORT) | (months if dates == "auto" else {})
    spans = {layout: _span(days, layout) for layout, days in fits.items()}
    if unit == "excel" and dates == "auto":
        spans[unit] = np.ptp(values[(values > typical / 2) & (values < 2 * typical)])
    if not long:  # with the wrong two digits for a year, a few months of dates are strewn over decades
        widest = max(_TIGHTER * min(spans.values(), default=0), 2 * 365)
        spans = {form: span for form, span in spans.items() if span <= widest or form == _MONTHS}
    forms = [one for one in spans if not any(_same(fits, one, other) for other in spans if other > one)]
    modern = bool(long) and 1900 <= typical // 10 ** (len(str(int(typical))) - 4) < 2100
    if unit.startswith("epoch") and dates == "auto" and len(values) < _FEW and forms and not modern:
        forms.append(unit)

    if len(forms) > 1:
        flags = [(_LONG | _SHORT).get(form, form) for form in forms]
        advice = " or ".join("--every=month" if flag == _MONTHS else f"--dates={flag}" for flag in flags)
        raise EfdmError(f"Times such as {example} could be {' or '.join(forms)}, and no row settles it. Add {advice}.")
    if forms == [_MONTHS] and every != "month":
        raise EfdmError(f"Column {name!r} holds months, such as {example}, with no day. Use --every=month.")
    if forms and dates not in ("auto", (_LONG | _SHORT).get(forms[0], dates)) and not forms[0].startswith("YYYY"):
        raise EfdmError(
            f"Times such as {example} are not dates when read {dates}, but are as {forms[0]}. Check --dates."
        )
    if forms:
        return forms[0]
    leading = values // 10.0 ** (_digits(values) - 6)
    if typical >= 1e6 and most((leading >= 190_000) & (leading < 210_000) & np.isin(leading % 100, range(1, 13))):
        raise EfdmError(
            f"The numbers in column {name!r}, such as {example}, start with a year and a month, but many go on with "
            f"no valid day or time. Has a spreadsheet rounded them? For epochs, add --dates={unit or 'epoch_s'}."
        )
    if not unit:
        raise EfdmError(
            f"Column {name!r} holds numbers such as {example}, which are no compact dates, and whose size does not "
            f"tell what they count. Add --dates={'|'.join(UNITS)}, or group the rows with --set."
        )
    return unit


def _same(fits: dict[str, np.ndarray], one: str, other: str) -> bool:
    return one in fits and other in fits and np.array_equal(fits[one], fits[other], equal_nan=True)


def _span(days: np.ndarray, layout: str) -> float:
    days = days[~np.isnan(days)]
    return float(np.ptp(with_century(days) if layout in _SHORT else days))


def _unit(typical: float) -> str:
    """The one of `UNITS` that puts the typical number in modern times, or none."""
    if _EXCEL_1970 <= typical <= _EXCEL_2050:
        return "excel"
    return next((unit for unit, scale in _PER_SECOND.items() if 1e8 <= typical / scale < 1e10), "")


def _digits(numbers: np.ndarray) -> np.ndarray:
    return np.searchsorted(10.0 ** np.arange(25), numbers, side="right")


def has_short_years(form: str) -> bool:
    return form in _SHORT


def _compact(numbers: np.ndarray, layout: str) -> NumericTimes:
    """As numbers, the times have lost any leading zero. Two-digit years are put into this century."""
    digits = _digits(numbers)
    if not layout.startswith("YYYY"):
        digits = digits + digits % 2 if layout in _LONG else np.maximum(np.median(digits + digits % 2) // 2 * 2, 6)
    extra = np.broadcast_to(digits - len(layout), numbers.shape).astype(int)
    good = np.isin(extra, (0, 2, 4, 6)) | ((extra > 6) & (extra <= 15) & (layout == "YYYYMMDD"))
    good &= (numbers > 0) & (numbers < 10.0**digits) & ((extra == 0) | (layout != _MONTHS))
    good &= (numbers % 1 == 0) | (extra > 0) | (layout == "YYYYMMDD")
    # A float cannot hold all digits of a fraction of a second, and may fall short of a whole one.
    stamp = np.floor(np.where(extra > 6, numbers / 10.0 ** (extra - 6) + 0.004, numbers))
    stamp = np.where(good, stamp, 0).astype(np.int64) * 10 ** (6 - extra.clip(0, 6))
    date, clock = np.divmod(stamp, 10**6)

    def field(letter: str) -> np.ndarray:
        later = len(layout) - 1 - layout.rfind(letter)
        return date // 10**later % 10 ** layout.count(letter) if letter in layout else np.ones_like(date)

    year, month, ordinal = field("Y") + 2000 * (layout in _SHORT), field("M"), "J" in layout
    day, first = field("J" if ordinal else "D"), (12 * (year - 1970) + month - 1).astype("datetime64[M]")
    start, stop = (
        (first + np.timedelta64(ahead, "M")).astype("datetime64[D]").astype(np.int64)
        for ahead in (0, 12 if ordinal else 1)
    )
    good &= (year >= (1500 if len(layout) == 8 else 1800)) & (year < 2100) & (month >= 1) & (month <= 12)
    good &= (day >= 1) & (start + day <= stop)
    return NumericTimes(np.where(good, DAY * (start + day - 1) + _hhmmss(clock), np.nan), extra > 0, layout)


def _hhmmss(clock: np.ndarray) -> np.ndarray:
    hour, minute, second = clock // 10_000, clock // 100 % 100, clock % 100
    good = (clock >= 0) & (clock <= 240_000) & (minute < 60) & (second <= 60)
    return np.where(good, 3600 * hour + 60 * minute + np.minimum(second, 59), np.nan)  # a leap second stays in its day


def read_clocks(numbers: np.ndarray, digits: int) -> tuple[np.ndarray, str]:
    """Seconds since midnight or NaN, and the form. `digits` is the most that any has as written, before a point."""
    fraction, whole = np.round(numbers % 1, 6), np.floor(numbers)
    forms = {
        "fractions of a day": np.where((numbers < 1) & fraction.any(), np.round(DAY * numbers), np.nan),
        "hh.mm": np.where(fraction.any() & (np.round(100 * fraction, 3) % 1 == 0), 1, np.nan)
        * _hhmmss(100 * np.round(100 * numbers)),
        "hours": np.where(digits <= 2, np.round(3600 * numbers), np.nan),
        "hhmm": np.where(digits <= 4 or np.mean(whole > 2400) < MOST_UNREADABLE < np.mean(whole > 24), 1, np.nan)
        * _hhmmss(100 * whole),
        "hhmmss": np.where(digits > 4, _hhmmss(whole), np.nan),
        "minutes since midnight": np.round(60 * numbers),
        "seconds since midnight": whole,
    }
    for form, seconds in forms.items():
        if np.mean(good := (seconds >= 0) & (seconds <= DAY)) >= 1 - MOST_UNREADABLE:
            return np.where(good, seconds, np.nan), form
    raise EfdmError(
        f"Two columns in --time must be a date and a clock, but the second holds numbers up to {numbers.max():g}. "
        "Write clocks as 04:43."
    )
