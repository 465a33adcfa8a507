"""The columns that hold marks of points and covariates of sets: numbers, categories, and those the calendar gives."""

from __future__ import annotations

import re
import unicodedata
from collections.abc import Callable, Collection, Sequence
from typing import Any, NamedTuple

import numpy as np

from efdm_jax.errors import EfdmError, unknown
from efdm_jax.libraries import pl
from efdm_jax.tables.numbers import NumberReader
from efdm_jax.tables.table import cells_as_text, folded, from_text

HOUR = "hour"  # the column of --with_time
TYPE = "type"  # that of typed points
MOST_LEVELS = 100
CALENDAR = {
    "weekday": ("Mon", "Tue", "Wed", "Thu", "Fri", "Sat", "Sun"),
    "month": ("Jan", "Feb", "Mar", "Apr", "May", "Jun", "Jul", "Aug", "Sep", "Oct", "Nov", "Dec"),
}
AS_CATEGORY = ":category"

Cells = Sequence[tuple[NumberReader, "pl.Series"]]  # of one column, from each table with its way of writing numbers


class Column(NamedTuple):
    """Values are floats, and NaN where there is none. Those of a category are indices into its levels."""

    name: str
    levels: tuple[str, ...] = ()
    days: int = 0  # if the values are hours since the start of a period: its most days

    def written(self, values: np.ndarray) -> pl.Series:
        """A blank is written for NaN and for the blank level."""
        series = pl.Series(self.name, values, dtype=pl.Float64, nan_to_null=True)
        if not self.levels:
            return series
        labels = pl.Series(self.name, [level or None for level in self.levels], dtype=pl.String)
        return labels.gather(series.cast(pl.Int64))

    def array(self, values: np.ndarray) -> np.ndarray:
        """Numbers as they are, and labels as text, which is empty for NaN."""
        return np.array([*self.levels, ""])[np.nan_to_num(values, nan=-1).astype(int)] if self.levels else values

    def look_alikes(self) -> list[str]:
        """Two levels that differ only in case, spacing or a full stop, if there are any."""
        seen: dict[str, str] = {}
        for level in self.levels:
            if (first := seen.setdefault(folded(level).rstrip("."), level)) != level:
                return [first, level]
        return []

    def value_of(self, given: object, known: Sequence[str] | None = None) -> float:
        """A user's number or label. A label's case counts only where two levels differ in nothing else."""
        text = (str(given).removesuffix(".0") if isinstance(given, float) else str(given)).strip()
        if self.levels:
            text = unicodedata.normalize("NFC", text)
            known = self.levels if known is None else known
            matches = [text] if text in known else [level for level in known if level.casefold() == text.casefold()]
            if len(matches) != 1:
                raise unknown(self.name, text, known)
            return self.levels.index(matches[0])
        try:
            if np.isfinite(number := float(text)):
                return number
        except ValueError:
            pass
        raise EfdmError(f"{self.name} is a number, so it cannot be {text!r}.")

    def values_of(self, given: np.ndarray) -> np.ndarray:
        """From an array as samples have it: numbers, or labels as text or as indices. A blank is NaN."""
        if given.dtype.kind not in "OUS" and not self.levels:
            return given.astype(float)
        if given.dtype.kind == "i" and (self.name == TYPE or not all(level.isdigit() for level in self.levels)):
            if given.max(initial=0) >= len(self.levels):
                raise EfdmError(f"{self.name} has {len(self.levels)} labels, so {given.max()} is the index of none.")
            return np.where(given < 0, np.nan, given)
        distinct, which = np.unique(given.astype(str), return_inverse=True)
        blank = {"", "None", "nan"} - set(self.levels)
        values = [np.nan if one in blank else self.value_of(one.removesuffix(".0")) for one in distinct.tolist()]
        return np.array(values, float)[which].reshape(given.shape)


def components(name: str, vectors: Any) -> dict[str, Any]:
    """A covariate that is a vector, along the last axis, is held as a column for each of its numbers."""
    return {f"{name}[{at}]": vectors[..., at] for at in range(vectors.shape[-1])}


def as_vectors(columns: dict[str, Any], xp: Any = np) -> dict[str, Any]:
    """The reverse of `components`."""
    joined: dict[str, Any] = {}
    for name, values in columns.items():
        if match := re.fullmatch(r"(.+)\[\d+]", name):
            joined.setdefault(match[1], []).append(values)
        else:
            joined[name] = values
    return {name: xp.stack(one, axis=-1) if isinstance(one, list) else one for name, one in joined.items()}


def bare(request: str) -> str:
    """The name of the column in a request such as zone:category."""
    return request.removesuffix(AS_CATEGORY).strip()


def parse_column(request: str, name: str, cells: Cells) -> tuple[Column, np.ndarray]:
    """Numbers if all cells are, and else categories. Blank is then a category of its own."""
    text = pl.concat([cells_as_text(series) for _, series in cells])
    if not text.count():
        raise EfdmError(f"Column {name!r} is empty, so there is nothing to learn from it. Leave it out.")
    if not request.endswith(AS_CATEGORY) and not text.str.contains(r"^0\d+$").any():
        parts = [reader.read({name: cells_as_text(one) if one.dtype == pl.Boolean else one}) for reader, one in cells]
        values, blank = (np.concatenate(part)[:, 0] for part in zip(*parts, strict=True))
        words, numbers = np.isnan(values) & ~blank, np.isfinite(values)
        if numbers.any() and not words.any():
            return Column(name), np.where(numbers, values, np.nan)
        if words.sum() < numbers.sum():
            raise EfdmError(
                f"Column {name!r} holds numbers and also text such as {text[int(words.argmax())]!r}. "
                f"Mend those cells, or name the column as {name}{AS_CATEGORY}."
            )
    text = text.fill_null("").str.normalize("NFC")
    column, indices = categories(name, text.unique().to_list())
    return column, text.replace_strict(indices, return_dtype=pl.Float64).to_numpy()


def categories(name: str, distinct: Collection[str]) -> tuple[Column, dict[str, int]]:
    """The column whose cells are these, and the index of each among its levels."""
    if len(distinct) > MOST_LEVELS:
        raise EfdmError(
            f"Column {name!r} has {len(distinct):,} categories, and the limit is {MOST_LEVELS}. Merge the rare ones."
        )
    labels = {cell: from_text(cell) for cell in distinct}
    levels = tuple(sorted(set(labels.values()), key=_natural))
    return Column(name, levels), {cell: levels.index(label) for cell, label in labels.items()}


def _natural(label: str) -> list[str]:
    return [re.sub(r"\d+", lambda digits: digits[0].zfill(20), label), label]


def of_each_set(
    column: Column,
    values: np.ndarray,
    index: np.ndarray,
    sets: int,
    title: Callable[[int], str],
    role: str = "covariate",
) -> tuple[Column, np.ndarray]:
    """A covariate, from rows that belong to the sets `index`. Blank rows go by the others of their set."""
    if "" in column.levels:  # it sorts first
        column, values = column._replace(levels=column.levels[1:]), np.where(values > 0, values - 1, np.nan)
    filled, result = ~np.isnan(values), np.full(sets, np.nan)
    result[index[filled]] = values[filled]
    if len(clashes := np.flatnonzero(filled & (values != result[index]))):
        row = clashes[0]
        one, other = column.array(np.array([values[row], result[index[row]]])).tolist()
        raise EfdmError(
            f"The {role} {column.name!r} is both {one!r} and {other!r} in the set of {title(int(index[row]))}. "
            f"Give all rows of a set one value{', or name the column in --marks' * (role == 'covariate')}."
        )
    return column, result


def by_calendar(values: np.ndarray, first_days: np.ndarray) -> np.ndarray:
    """A column that only restates the weekday, the month or the year holds for the periods with no rows too."""
    known, months = ~np.isnan(values), first_days.astype("datetime64[M]").astype(int)
    for key in (first_days.astype(int) % 7, months % 12, months // 12 - months.min() // 12):
        table = np.full(key.max() + 1, np.nan)
        table[key[known]] = values[known]
        if (table[key] == values)[known].all() and known.sum() >= 3 * np.isfinite(table).sum() > 3:
            return table[key]
    return values


def from_calendar(name: str, first_days: np.ndarray, every: str) -> tuple[Column, np.ndarray]:
    """A week belongs to the month of its Thursday."""
    if name == "weekday" and every != "day":
        raise EfdmError(f"A {every} has no one weekday. Use --every=day, or leave that covariate out.")
    middle = first_days + np.timedelta64(3 * (every == "week"), "D")
    values = (middle.astype(int) + 3) % 7 if name == "weekday" else middle.astype("datetime64[M]").astype(int) % 12
    return Column(name, CALENDAR[name]), values.astype(float)
