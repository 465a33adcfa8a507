"""Between marks as the user has them and as the model does: numbers as normal scores, and categories as indices.

Normal scores are standard normal over all training points, so an untrained model already has each mark's own law.
"""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from scipy.special import ndtr, ndtri

from efdm_jax.fitting.laws import number_law, step_of
from efdm_jax.fitting.rounding import to_multiples
from efdm_jax.fitting.space import rounding_step
from efdm_jax.fitting.ties import EDGE, Spread, Ties
from efdm_jax.methods.marks import BINS, Marking
from efdm_jax.tables.attributes import Column

_DAILY_KNOTS = 300
_SCORES = np.linspace(-2.4, 3.3, 58)  # at which a bin may end
_NOWHERE = 9.0  # the edge of a bin that is not needed
_NARROW = 0.01  # of the usual range of a number that is not rounded: the cell over which its density is taken


@dataclasses.dataclass(frozen=True)
class Marks:
    columns: tuple[Column, ...] = ()
    laws: tuple[np.ndarray, ...] = ()  # per mark (2, knots): values, and the shares of the points up to them
    steps: tuple[float, ...] = ()  # per mark: that to which its numbers are rounded, or 0
    ties: Ties = dataclasses.field(default_factory=Ties)

    @classmethod
    def fit(cls, columns: tuple[Column, ...], values: np.ndarray, owners: np.ndarray) -> "Marks":
        """`owners` are the sets that the rows are in."""
        fitted = [
            fit_law(cells[~np.isnan(cells)], owners[~np.isnan(cells)], column)
            for cells, column in zip(values.T, columns, strict=True)
        ]
        marks = cls(columns, *zip(*fitted, strict=True))
        return dataclasses.replace(marks, ties=Ties.fit(marks.ranges(values).mT, np.equal(marks.classes, 0)))

    @property
    def later(self) -> Any:
        """What draws them after the places, in a run of an earlier format."""
        return None

    @property
    def classes(self) -> list[int]:
        """How many each has; 0 for a number."""
        return [len(column.levels) for column in self.columns]

    @property
    def class_laws(self) -> list[np.ndarray]:
        """The shares of each channel's classes; none for a number."""
        laws = zip(self.laws, self.classes, strict=True)
        return [np.diff(law[1])[::2].astype(np.float32) if classes else np.empty(0) for law, classes in laws]

    @property
    def clock(self) -> int | None:
        """Which of them is a time."""
        return next((at for at, column in enumerate(self.columns) if column.days), None)

    def share_before(self, hour: float) -> float:
        """Of the points of a period."""
        return self.ranges(np.full((1, len(self.columns)), hour))[0, 0, self.clock]

    def channels(self, values: Any, xp: Any = np) -> Any:
        return xp.array(values, float)

    def numbers(self, rng: np.random.Generator, values: np.ndarray) -> np.ndarray:
        """The normal scores of the channels that are numbers."""
        return self.encode(rng, values)[:, np.equal(self.classes, 0)] if self.columns else values[:, :0]

    def ranges(self, values: Any, xp: Any = np) -> Any:
        """(2, points, channels): the shares of its law between which a number lies; a missing one spans them all."""
        ends = [
            [xp.interp(at, *law) for at in (xp.nextafter(cells - step / 2, -np.inf), cells + step / 2)]
            for cells, law, step in zip(self.channels(values, xp).T, self.laws, self.steps, strict=True)
        ]
        low, high = xp.moveaxis(xp.array(ends), 0, -1)
        return xp.stack([xp.nan_to_num(low, nan=0), xp.nan_to_num(xp.maximum(high, low), nan=1)])

    def spread(self, values: Any, xp: Any = np) -> Spread:
        """(channels, points): ties are spread over their share of the law, and a missing value over all of it."""
        return self.ties.spread(self.ranges(values, xp).mT, xp)

    def encode(self, rng: np.random.Generator, values: np.ndarray) -> np.ndarray:
        return self.encode_at(values, rng.random((len(self.laws), len(values))))

    def encode_at(self, values: Any, chances: Any, xp: Any = np) -> Any:
        """`chances` are uniform, and (channels, points)."""
        drawn = xp.array([xp.interp(one, law[1], law[0]) for one, law in zip(chances, self.laws, strict=True)])
        labels = xp.where(xp.isnan(channels := self.channels(values, xp)), drawn.T, channels)
        return xp.where(np.array(self.classes) > 0, labels, self.spread(values, xp).at(chances, xp).T)

    def log_spread(self, values: np.ndarray, encoded: np.ndarray) -> float:
        """The density of their scores, over that of an even spread."""
        even = Spread(0, 1, *self.ranges(values).mT)
        return np.sum(self.spread(values).log_density(encoded.T) - even.log_density(encoded.T))

    def decode(self, channels: Any, rounded: bool = True) -> Any:
        """NumPy arrays stay on the host, in float64."""
        xp, cdf = (jnp, jax.scipy.special.ndtr) if isinstance(channels, jax.Array) else (np, ndtr)

        def number(scores: Any, column: Column, law: np.ndarray, step: float) -> Any:
            values = xp.interp(cdf(scores), law[1], law[0])
            values = to_multiples(values, step, xp.rint) + 0.0 if step and rounded else values
            return xp.rint(3600 * values) / 3600 if column.days and rounded else values

        each = zip(channels.T.astype(float), self.columns, self.laws, self.steps, strict=True)
        return xp.column_stack([one[0] if one[1].levels else number(*one) for one in each])

    def marking(self, scale: float, time_scale: float) -> Marking:
        """How they diffuse."""
        order = np.argsort([bool(column.levels) - bool(column.days) for column in self.columns], kind="stable")
        sizes = np.array([[time_scale if self.columns[at].days else scale] for at in order], np.float32)
        cells = self.ranges(self.decode(np.where(self.classes, 0, _SCORES[:, None])))
        edges = np.array([_edges(cells[..., at]) for at in order if not self.classes[at]], np.float32)
        days = np.empty((2, 0))
        if self.clock is not None and (count := self.columns[self.clock].days) > 1:
            times = np.linspace(0, count, 24 * count + 1)
            days = np.stack([ndtri(np.interp(24 * times, *self.laws[self.clock]).clip(EDGE, 1 - EDGE)), times])
        laws = [self.class_laws[at][:, None] for at in order if self.classes[at]]
        return Marking(order, sizes, edges.reshape(-1, BINS - 1, 1), laws, self.clock is not None, days.astype("f"))

    def log_density(self, values: np.ndarray) -> np.ndarray:
        """Of each row, were its marks independent: a label's chance, and a number's density over its cell."""
        total = np.zeros(len(values))
        for cells, law, step, classes in zip(values.T, self.laws, self.steps, self.classes, strict=True):
            width = 1.0 if classes else step or _NARROW * np.ptp(np.interp([0.1, 0.9], law[1], law[0])) or 1.0
            low, high = (np.interp(cells + side * width, *law) for side in (-0.5, 0.5))
            if classes:
                low, high = law[1].reshape(-1, 2)[np.nan_to_num(cells).astype(int)].T
            total += np.where(np.isnan(cells), 0, np.log((high - low).clip(EDGE**2) / width))
        return total


def _edges(shares: np.ndarray) -> np.ndarray:
    """From the ends of the cells of some values. Those between the narrowest bins go."""
    edges = np.unique(ndtri(shares[(shares > 1e-3) & (shares < 1 - 1e-4)]).round(6))
    while len(edges) >= BINS:
        padded = np.concatenate([[-3.3], edges, [4.0]])
        edges = np.delete(edges, np.argmin(padded[2:] - padded[:-2]))
    return np.pad(edges, (0, BINS - 1 - len(edges)), constant_values=_NOWHERE)


def fit_law(values: np.ndarray, owners: np.ndarray, column: Column) -> tuple[np.ndarray, float]:
    """A mark's distribution function and its step."""
    if classes := len(column.levels):
        counts = np.bincount(values.astype(int), minlength=classes) + 1e-3
        shares = np.repeat(np.append(0, np.cumsum(counts) / counts.sum()), 2)[1:-1]
        return np.stack([np.repeat(np.arange(classes), 2), shares]), 0.0
    if not column.days:
        return number_law(values, owners, step := step_of(values), (-np.inf, np.inf)), step
    hours = np.rint(values % 24 * 3600)
    step = rounding_step(np.append(hours, 3600)) / 3600
    daily = number_law(hours / 3600, owners, step, (0.0, 24 - 1 / 3600))
    return (daily if column.days == 1 else _over_days(daily, values, owners, step, column.days)), step


def _over_days(daily: np.ndarray, values: np.ndarray, owners: np.ndarray, step: float, days: int) -> np.ndarray:
    """The law of the hour, repeated, makes a clock on which nights are short. The rest is a law on that clock."""
    daily = daily[:, np.unique(np.linspace(0, daily.shape[1] - 1, _DAILY_KNOTS).astype(int))]
    hours, clock = (
        np.ravel(length * np.arange(days)[:, None] + one) for length, one in zip((24, 1), daily, strict=True)
    )
    spread = values + step * np.random.default_rng(0).uniform(-0.49, 0.49, len(values))
    law = number_law(np.interp(spread, hours, clock), owners, 0.0, (0.0, days))
    knots = np.union1d(hours, np.interp(law[0], clock, hours))
    return np.stack([knots, np.interp(np.interp(knots, hours, clock), *law)])
