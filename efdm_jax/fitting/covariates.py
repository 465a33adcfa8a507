"""The covariates of the training sets: their features for the model, and those that go with given values."""

import dataclasses
import functools
import logging
from collections.abc import Mapping
from typing import Any

import numpy as np

from efdm_jax.errors import EfdmError, unknown
from efdm_jax.fitting.rounding import SHARED, round_step, to_multiples
from efdm_jax.tables.attributes import Column, components

log = logging.getLogger(__name__)

_KNOTS = 5
_NEAREST_SHARE, _FEWEST_NEAREST = 0.1, 5
_MOST_FEATURES, _MOST_CURVED = 4096, 16  # more numbers than that are a vector, and each enters as it is


def check_count(columns: tuple[Column, ...]) -> None:
    if (count := sum(len(column.levels) or 1 for column in columns)) > _MOST_FEATURES:
        raise EfdmError(
            f"These {len(columns):,} covariates make {count:,} features, one for each label or "
            f"number, and the limit is {_MOST_FEATURES:,}. Give fewer, such as the leading principal components."
        )


@dataclasses.dataclass(frozen=True)
class Covariates:
    columns: tuple[Column, ...] = ()
    table: np.ndarray = dataclasses.field(default_factory=lambda: np.empty((1, 0)))  # (training sets, columns)
    knots: np.ndarray | None = None  # (columns, knots), filled up with NaN; by default, quantiles of the table

    @property
    def _most_knots(self) -> int:
        return _KNOTS if self.knots is None else self.knots.shape[1]

    @classmethod
    def fit(cls, columns: tuple[Column, ...], table: np.ndarray) -> "Covariates":
        plain = cls(columns, table)
        if sum(not column.levels for column in columns) <= _MOST_CURVED:
            return plain
        return cls(columns, table, np.array([[one[0], one[-1] if len(one) > 1 else np.nan] for one in plain._seen]))

    @functools.cached_property
    def _seen(self) -> list[np.ndarray]:
        seen = [np.unique(values[~np.isnan(values)]) for values in self.table.T]
        for column, values in zip(self.columns, seen, strict=True):
            if not len(values):
                raise EfdmError(f"No training set has a value of {column.name!r}. Leave that covariate out.")
        return seen

    @functools.cached_property
    def _knots(self) -> list[np.ndarray]:
        if self.knots is not None:
            return [knots[~np.isnan(knots)] for knots in self.knots]
        return [np.unique(np.quantile(values, np.linspace(0, 1, self._most_knots))) for values in self._seen]

    def rounded(self) -> "Covariates":
        """With nearly the same features, and no number that fewer than ten sets share."""
        table, knots = self.table.copy(), np.full((len(self.columns), self._most_knots), np.nan)
        for column, values, new, old in zip(self.columns, table.T, knots, self._knots, strict=True):
            new[: len(old)] = old
            distinct, counts = np.unique(values[~np.isnan(values)], return_counts=True)
            if column.levels or len(distinct) == 1:
                continue
            widths = np.minimum(np.append(np.diff(old), np.inf), np.append(np.inf, np.diff(old)))
            steps, common = round_step(widths / 16), distinct[counts >= SHARED]
            ends = to_multiples(old[0], steps[0], np.floor), to_multiples(old[-1], steps[-1], np.ceil)
            rounded = np.concatenate([ends[:1], to_multiples(old, steps)[1:-1], ends[1:]])
            new[: len(old)] = old = np.where(np.isin(old, common), old, rounded)
            rare = ~np.isin(values, common) & ~np.isnan(values)
            rank, spread = np.searchsorted(distinct, values[rare]), np.std(distinct)
            gaps = distinct.take(rank + 2, mode="clip") - distinct.take(rank - 2, mode="clip")
            values[rare] = to_multiples(values[rare], round_step(gaps.clip(max=spread / 2))).clip(old[0], old[-1])
        return Covariates(self.columns, table, knots)

    def features(self, rows: Any, xp: Any = np) -> Any:
        """A category is one-hot. A number gives its rank and hat functions of that. A missing value gives zeros."""
        parts = [xp.empty((len(rows), 0))]
        for column, values, knots in zip(self.columns, rows.T[..., None], self._knots, strict=True):
            ranks = np.arange(len(column.levels) or len(knots), dtype=float)
            if column.levels:
                parts.append(values == ranks)
            elif self._most_knots == 2:
                parts.append(2 * (values - knots.mean()) / (np.ptp(knots) or np.inf))
            else:
                rank = xp.interp(values, knots, ranks)
                parts += [rank - ranks.mean(), xp.maximum(1 - xp.abs(rank - ranks), 0)]
        return xp.nan_to_num(xp.concatenate(parts, axis=1)).astype(np.float32)

    def expanded(self, given: Mapping[str, Any]) -> dict[str, Any]:
        """With a vector as its numbers."""
        names, flat = {column.name for column in self.columns}, {}
        for name, value in given.items():
            if f"{name}[0]" not in names:
                flat[name] = value
                continue
            length = sum(one.startswith(f"{name}[") for one in names)
            if np.shape(value)[-1:] != (length,):
                raise EfdmError(f"{name} is a vector of {length} numbers, but was given the shape {np.shape(value)}.")
            flat |= components(name, value if hasattr(value, "shape") else np.asarray(value))
        return flat

    def rows_of(self, given: Mapping[str, Any], count: int) -> np.ndarray:
        """For so many sets, from all covariates by name. Each has one value, or one for each set."""
        values = {self._position(name): np.asarray(value) for name, value in self.expanded(given).items()}
        rows = np.empty((count, len(self.columns)))
        for at, column in enumerate(self.columns):
            if at not in values or values[at].shape not in ((), (count,)):
                raise EfdmError(f"This model needs the covariate {column.name!r}: one value, or one for each set.")
            rows[:, at] = column.values_of(values[at])
        return rows

    def matching(
        self, given: Mapping[str, Any], among: Any = slice(None), fixed: Mapping[int, float] | None = None
    ) -> tuple[np.ndarray, np.ndarray]:
        """The rows of the training sets that are most like `given`, with its values put in, and which they are.

        `fixed` are categories by position, which training need not have seen.
        """
        given = self.expanded(given)
        values = {self._position(name): value for name, value in given.items()}
        if len(values) < len(given):
            raise EfdmError(f"A covariate is given twice among {', '.join(given)}. Give each one value.")
        table = self.table[among] if self.columns else np.empty((np.size(among), 0))
        rows, misses, distance = table.copy(), np.zeros(len(table)), np.zeros(len(table))
        for at, value in values.items():
            column, seen = self.columns[at], self._seen[at]
            known = [column.levels[int(index)] for index in seen] if column.levels else None
            rows[:, at] = number = column.value_of(value, known)
            if column.levels:
                misses += table[:, at] != number
                continue
            low, high = self._knots[at][[0, -1]]
            if not low <= number <= high and self._most_knots > 2:
                message = "%s ran from %g to %g in training, so %g counts as the nearer end."
                log.warning(message, column.name, low, high, number)
            distance += np.nan_to_num(np.abs(table[:, at] - number) / (np.ptp(seen) or 1), nan=np.inf)
        for at, level in (fixed or {}).items():
            rows[:, at], misses = level, misses + (table[:, at] != level) / (len(self.columns) + 1)
        if misses.min() >= 1:
            log.warning("No training set has all of the given values together, so the model has to extrapolate.")
        best = np.flatnonzero(misses == misses.min())
        nearest = min(max(int(_NEAREST_SHARE * len(best)), _FEWEST_NEAREST), len(best))
        best = best[distance[best] <= np.sort(distance[best])[nearest - 1]]
        return rows[best], best

    def _position(self, name: str) -> int:
        if name in (names := [column.name for column in self.columns]):
            return names.index(name)
        if not names:
            raise EfdmError(f"This model has no covariates. To give {name}, train one with --covariates={name}.")
        matches = [other for other in names if other.casefold() == name.strip().casefold()]
        if len(matches) != 1:
            raise unknown("covariate", name, names)
        return names.index(matches[0])
