"""Longitudes and latitudes with hemisphere letters, or in degrees, minutes and seconds."""

from __future__ import annotations

from efdm_jax.errors import EfdmError
from efdm_jax.libraries import pl

_NUMBER = r"\d+(?:[.,]\d+)?"
_DEGREE, _MINUTE, _SECOND = "[°º˚*]|DEG|D", "['\u2032\u2019\u00b4]|M", "[\"\u2033\u201d]|''|\u2032\u2032"
_ANGLE = (
    rf"^(?<before>[NSEW])?\s*(?<sign>[-+\u2212\u2013])?\s*(?<degrees>{_NUMBER})\s*(?<mark>{_DEGREE})?"
    rf"(?:[\s:-]*(?<minutes>{_NUMBER})\s*(?:{_MINUTE})?(?:[\s:-]*(?<seconds>{_NUMBER})\s*(?:{_SECOND})?)?)?"
    r"\s*(?<after>[NSEW])?$"
)
_MOST_IMPOSSIBLE = 0.05


def read_angles(text: pl.Series, degrees: bool, where: str) -> tuple[pl.Series, pl.Series]:
    """Decimal degrees, and which cells are written as angles. Bare numbers are, if the column holds `degrees`."""
    upper = text.str.replace(r"(m\s*[\d.,]+)s", '$1"').str.to_uppercase()
    for word in ("NORTH", "SOUTH", "EAST", "WEST"):
        upper = upper.str.replace(word, word[0], literal=True)
    parts = upper.str.extract_groups(_ANGLE).struct.unnest()
    whole, minutes, seconds = (
        pl.col(name).str.replace(",", ".").cast(pl.Float64) for name in ("degrees", "minutes", "seconds")
    )
    letter, sign = pl.coalesce("before", "after"), pl.col("sign")
    lettered, split = letter.is_not_null(), minutes.is_not_null()
    # Navigation writes DDMM.mm and DDMMSS, with a third D in a longitude.
    digits = pl.col("degrees").str.extract(r"^\d+", 0).str.len_bytes()
    packed = lettered & ~split & degrees & ((digits > 4) | (digits == 4) & pl.col("degrees").str.contains("[.,]"))
    stamp = pl.when(digits > 5).then(whole).otherwise(100 * whole)
    minutes = pl.when(packed & (digits > 5)).then(whole // 100 % 100).when(packed).then(whole % 100).otherwise(minutes)
    seconds = pl.when(packed & (digits > 5)).then(whole % 100).otherwise(seconds)
    whole = pl.when(packed).then(stamp // 10_000).otherwise(whole)

    size = whole + minutes.fill_null(0) / 60 + seconds.fill_null(0) / 3600
    minus, far_side = (sign != "+").fill_null(False), letter.is_in(["S", "W"]).fill_null(False)
    impossible = (minutes > 60) | (seconds > 60) | (split & (whole % 1 != 0)) | (minus & lettered & ~far_side)
    impossible = impossible.fill_null(False) | (size > pl.when(letter.is_in(["N", "S"])).then(90).otherwise(360))
    table = parts.select(
        value=pl.when(~impossible).then(pl.when(minus | far_side).then(-size).otherwise(size).round(10)),
        angle=lettered | (split & (pl.col("mark").is_not_null() | degrees)),
    )
    if len(wrong := text.filter(table["angle"] & table["value"].is_null())) > max(_MOST_IMPOSSIBLE * len(text), 2):
        raise EfdmError(
            f"{where} holds {wrong[0]!r}, which is no possible angle. Write degrees as in -85.75 or 85.75W."
        )
    return table["value"], table["angle"]
