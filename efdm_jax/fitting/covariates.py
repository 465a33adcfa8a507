"""The covariates of the training sets: their features for the model, and those that go with given values."""

import dataclasses
import functools
import logging
from collections.abc import Mapping
from typing import Any

import numpy as np

from efdm_jax.errors import EfdmError, unknown
from efdm_jax.fitting.rounding import SHARED, round_step, to_multiples
from efdm_jax.tables.attributes import Column

log = logging.getLogger(__name__)

_KNOTS = 5
_NEAREST_SHARE, _FEWEST_NEAREST = 0.1, 5
_MOST_FEATURES = 1024


def check_count(columns: tuple[Column, ...]) -> None:
    if (count := sum(len(column.levels) or _KNOTS + 1 for column in columns)) > _MOST_FEATURES:
        raise EfdmError(
            f"These {len(columns):,} covariates make {count:,} features, one for each label and {_KNOTS + 1} for each "
            f"number, and the limit is {_MOST_FEATURES:,}. Give fewer, such as the leading principal components."
        )


@dataclasses.dataclass(frozen=True)
class Covariates:
    columns: tuple[Column, ...] = ()
    table: np.ndarray = dataclasses.field(default_factory=lambda: np.empty((1, 0)))  # (training sets, columns)
    knots: np.ndarray | None = None  # (columns, knots), filled up with NaN; by default, quantiles of the table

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
        return [np.unique(np.quantile(values, np.linspace(0, 1, _KNOTS))) for values in self._seen]

    def rounded(self) -> "Covariates":
        """With nearly the same features, and no number that fewer than ten sets share."""
        table, knots = self.table.copy(), np.full((len(self.columns), _KNOTS), np.nan)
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

    def features(self, rows: np.ndarray) -> np.ndarray:
        """A category is one-hot. A number gives its rank and hat functions of that. A missing value gives zeros."""
        parts = [np.empty((len(rows), 0))]
        for column, values, knots in zip(self.columns, rows.T, self._knots, strict=True):
            if column.levels:
                parts.append(values[:, None] == np.arange(len(column.levels)))
            else:
                ranks = np.arange(len(knots))
                rank = np.interp(values, knots, ranks)[:, None]
                parts += [rank - ranks.mean(), np.maximum(1 - np.abs(rank - ranks), 0)]
        return np.nan_to_num(np.concatenate(parts, axis=1)).astype(np.float32)

    def matching(
        self, given: Mapping[str, Any], among: Any = slice(None), fixed: Mapping[int, float] | None = None
    ) -> tuple[np.ndarray, np.ndarray]:
        """The rows of the training sets that are most like `given`, with its values put in, and which they are.

        `fixed` are categories by position, which training need not have seen.
        """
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
            if not low <= number <= high:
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
        names = [column.name for column in self.columns]
        if not names:
            raise EfdmError(f"This model has no covariates. To give {name}, train one with --covariates={name}.")
        matches = [other for other in names if other.casefold() == name.strip().casefold()]
        if name not in names and len(matches) != 1:
            raise unknown("covariate", name, names)
        return names.index(name if name in names else matches[0])
