"""Between marks as the user has them and as the model does: numbers as normal scores, and categories as indices.

Normal scores are standard normal over all training points, so an untrained model already has each mark's own law.
"""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from scipy.special import ndtr, ndtri

from efdm_jax.errors import EfdmError
from efdm_jax.fitting.laws import number_law, step_of
from efdm_jax.fitting.rounding import to_multiples
from efdm_jax.fitting.space import rounding_step
from efdm_jax.tables.attributes import Column

EDGE = 1e-6  # a share is kept this far from 0 and 1


@dataclasses.dataclass(frozen=True)
class Marks:
    columns: tuple[Column, ...] = ()
    laws: tuple[np.ndarray, ...] = ()  # per channel (2, knots): values, and the shares of the points up to them
    steps: tuple[float, ...] = ()  # per channel: that to which its numbers are rounded, or 0

    @classmethod
    def fit(cls, columns: tuple[Column, ...], values: np.ndarray, owners: np.ndarray) -> "Marks":
        """`owners` are the sets that the rows are in."""
        for column, cells in zip(columns, values.T, strict=True):
            if np.isnan(cells).all():
                raise EfdmError(f"No point of the training sets has a value of {column.name!r}. Leave that mark out.")
        return cls.fit_channels(columns, cls(columns).channels(values), owners)

    @classmethod
    def fit_channels(cls, columns: tuple[Column, ...], channels: np.ndarray, owners: np.ndarray) -> "Marks":
        kinds = [(column, day) for column in columns for day in (True, False)[column.days <= 1 :]]
        fitted = [
            _law(cells[~np.isnan(cells)], owners[~np.isnan(cells)], *kind)
            for cells, kind in zip(channels.T, kinds, strict=True)
        ]
        return cls(columns, *zip(*fitted, strict=True))

    @property
    def classes(self) -> list[int]:
        """How many each channel has; 0 for a number. A time within several days is two channels: day and hour."""
        return [len(column.levels) for column in self.columns for _ in range(1 + (column.days > 1))]

    @property
    def class_laws(self) -> list[np.ndarray]:
        """The shares of each channel's classes; none for a number."""
        laws = zip(self.laws, self.classes, strict=True)
        return [np.diff(law[1])[::2].astype(np.float32) if classes else np.empty(0) for law, classes in laws]

    @property
    def clock(self) -> int | None:
        """The first channel of any time."""
        spans = [column.days for column in self.columns for _ in range(1 + (column.days > 1))]
        return next((channel for channel, days in enumerate(spans) if days), None)

    def shares_before(self, hour: float) -> list[float]:
        """The share of the points that come before this hour of a period; and, for several days, of its day."""
        assert self.clock is not None
        values = np.where([column.days for column in self.columns], hour, 0.0)[None]
        (low, high), last = self.ranges(values)[:, 0, self.clock :], int(max(one.days for one in self.columns) > 1)
        return [low[0] + (high[0] - low[0]) * low[1], low[1]] if last else [low[0]]

    def numbers(self, rng: np.random.Generator, values: np.ndarray) -> np.ndarray:
        """The normal scores of the channels that are numbers."""
        return self.encode(rng, values)[:, np.equal(self.classes, 0)] if self.columns else values[:, :0]

    def present(self, values: np.ndarray) -> np.ndarray:
        return ~np.isnan(self.channels(values))

    def ranges(self, values: Any, xp: Any = np) -> Any:
        """(2, points, channels): the shares of its law between which a number lies; a missing one spans them all."""
        ends = [
            [xp.interp(at, *law) for at in (xp.nextafter(cells - step / 2, -np.inf), cells + step / 2)]
            for cells, law, step in zip(self.channels(values, xp).T, self.laws, self.steps, strict=True)
        ]
        low, high = xp.moveaxis(xp.array(ends), 0, -1)
        return xp.stack([xp.nan_to_num(low, nan=0), xp.nan_to_num(xp.maximum(high, low), nan=1)])

    def encode(self, rng: np.random.Generator, values: np.ndarray) -> np.ndarray:
        """(points, channels). Ties are spread over their share of the law, and a missing value over all of it."""
        channels = self.channels(values)
        for cells, ends, law, classes in zip(channels.T, self.ranges(values).T, self.laws, self.classes, strict=True):
            share = rng.uniform(*ends.T)
            drawn = np.where(np.isnan(cells), np.interp(share, law[1], law[0]), cells)
            cells[:] = drawn if classes else ndtri(share.clip(EDGE, 1 - EDGE))
        return channels

    def decode(self, channels: Any) -> Any:
        """NumPy arrays stay on the host, in float64."""
        xp, cdf = (jnp, jax.scipy.special.ndtr) if isinstance(channels, jax.Array) else (np, ndtr)

        def number(scores: Any, law: np.ndarray, step: float) -> Any:
            values = xp.interp(cdf(scores), law[1], law[0])
            return to_multiples(values, step, xp.rint) + 0.0 if step else values

        each = zip(channels.T.astype(float), self.laws, self.steps, self.classes, strict=True)
        parts = (cells if classes else number(cells, law, step) for cells, law, step, classes in each)
        columns = []
        for column in self.columns:
            values = 24 * xp.rint(next(parts)) + next(parts) if column.days > 1 else next(parts)
            columns.append(xp.rint(3600 * values) / 3600 if column.days else values)
        return xp.column_stack(columns)

    def decode_after(self, channels: np.ndarray, late: np.ndarray, hour: float) -> np.ndarray:
        """The `late` points, whose first channel of time has been kept high enough, come no sooner than `hour`."""
        column, channels = next(at for at, one in enumerate(self.columns) if one.days), channels.copy()
        if self.clock is not None and self.columns[column].days > 1:
            same_day, share = (
                late & (self.decode(channels)[:, column] < hour // 24 * 24 + 24),
                self.shares_before(hour)[1],
            )
            shares = share + (1 - share) * ndtr(channels[same_day, self.clock + 1])
            channels[same_day, self.clock + 1] = ndtri(shares.clip(EDGE, 1 - EDGE))
        values = self.decode(channels)
        values[late, column] = values[late, column].clip(hour)
        return values

    def channels(self, values: Any, xp: Any = np) -> Any:
        parts = []
        for column, cells in zip(self.columns, values.T, strict=True):
            parts += [cells // 24, xp.rint(cells % 24 * 3600) / 3600] if column.days > 1 else [cells]
        return xp.column_stack(parts)


def _law(values: np.ndarray, owners: np.ndarray, column: Column, day: bool) -> tuple[np.ndarray, float]:
    """A channel's distribution function and its step. A time has the channel of the `day`, and that of the hour."""
    if classes := len(column.levels):
        counts = np.bincount(values.astype(int), minlength=classes) + 1e-3
        shares = np.repeat(np.append(0, np.cumsum(counts) / counts.sum()), 2)[1:-1]
        return np.stack([np.repeat(np.arange(classes), 2), shares]), 0.0
    if day:
        step, limits = 1.0, (0.0, column.days - 1.0)
    elif column.days:
        step, limits = rounding_step(np.append(np.rint(3600 * values), 3600)) / 3600, (0.0, 24 - 1 / 3600)
    else:
        step, limits = step_of(values), (-np.inf, np.inf)
    return number_law(values, owners, step, limits), step
