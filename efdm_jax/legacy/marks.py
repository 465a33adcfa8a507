"""Marks up to format 5, which a model of their own draws once the places are settled."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from scipy.special import ndtr, ndtri

from efdm_jax.data.collection import split_rows
from efdm_jax.diffusion.reference import tilted_weights
from efdm_jax.errors import EfdmError
from efdm_jax.fitting.laws import number_law
from efdm_jax.fitting.marks import Marks, fit_law
from efdm_jax.fitting.ties import EDGE
from efdm_jax.legacy.marker import Marker, MarkNetwork
from efdm_jax.methods.attributed import Attributed
from efdm_jax.methods.period_prior import CONTEXT
from efdm_jax.networks.protocol import Params
from efdm_jax.runs.run import Run
from efdm_jax.sampling.batches import BatchSampler
from efdm_jax.sampling.conditions import generators
from efdm_jax.sampling.programs import results
from efdm_jax.sets import PointSets, SetList, sizes_of
from efdm_jax.shapes import Array
from efdm_jax.tables.attributes import Column

_MARKS = 2**20  # folded into a set's key


@dataclasses.dataclass(frozen=True)
class LaterMarks(Marks):
    """A time within several days is two channels, the day and the hour."""

    @classmethod
    def fit(cls, columns: tuple[Column, ...], values: np.ndarray, owners: np.ndarray) -> "LaterMarks":
        return cls.fit_channels(columns, cls(columns).channels(values), owners)

    @classmethod
    def fit_channels(cls, columns: tuple[Column, ...], channels: np.ndarray, owners: np.ndarray) -> "LaterMarks":
        def law(cells: np.ndarray, column: Column, day: bool) -> tuple[np.ndarray, float]:
            given = cells[~np.isnan(cells)], owners[~np.isnan(cells)]
            return (number_law(*given, 1.0, (0.0, column.days - 1.0)), 1.0) if day else fit_law(*given, _daily(column))

        kinds = [(column, day) for column in columns for day in (True, False)[column.days <= 1 :]]
        return cls(columns, *zip(*(law(one, *kind) for one, kind in zip(channels.T, kinds, strict=True)), strict=True))

    @property
    def later(self) -> "LaterMarks":
        return self

    @property
    def _split(self) -> tuple[Column, ...]:
        return tuple(one for column in self.columns for one in (Column("day"), _daily(column))[column.days <= 1 :])

    @property
    def classes(self) -> list[int]:
        return [len(column.levels) for column in self._split]

    @property
    def clock(self) -> int | None:
        return next((at for at, column in enumerate(self.columns) if column.days), None)

    def _shares_before(self, hour: float) -> list[float]:
        """Of the period; and, for several days, of its day."""
        assert self.clock is not None
        values = np.where([column.days for column in self.columns], hour, 0.0)[None]
        (low, high), last = self.ranges(values)[:, 0, self.clock :], self.columns[self.clock].days > 1
        return [low[0] + (high[0] - low[0]) * low[1], low[1]] if last else [low[0]]

    def share_before(self, hour: float) -> float:
        return self._shares_before(hour)[0]

    def channels(self, values: Any, xp: Any = np) -> Any:
        parts = []
        for column, cells in zip(self.columns, values.T, strict=True):
            parts += [cells // 24, xp.rint(cells % 24 * 3600) / 3600] if column.days > 1 else [cells]
        return xp.column_stack(parts)

    def decode(self, channels: Any, rounded: bool = True) -> Any:
        parts = iter(Marks(self._split, self.laws, self.steps).decode(channels, rounded).T)
        columns = [24 * next(parts) + next(parts) if column.days > 1 else next(parts) for column in self.columns]
        return (jnp if isinstance(channels, jax.Array) else np).column_stack(columns)

    def learner(self, run: Run, places: Attributed) -> Attributed:
        return _WithMarker(places.make, places.summary, places.tilts, places.features, _marker(run))

    def of_one(self, run: Run, params: Params, key: Array, drawn: PointSets, features: Array) -> PointSets:
        order, blank = jnp.argsort(~drawn.mask), jnp.zeros((len(drawn.mask), len(self.classes)))
        places = PointSets(drawn.points[order], drawn.mask[order], None, blank, features)
        channels = marks_of(run, params, key, run.config.marks.steps, len(blank), places, blank > 0)
        return dataclasses.replace(places, marks=channels)

    def added(
        self, sampler: BatchSampler, key: Array, first: Any, sets: SetList, features: np.ndarray, seen: Any = None
    ) -> SetList:
        """New points in the region that was `seen` come after the time up to which it was."""
        observed = () if seen is None else seen.rows[:, len(sampler.run.coords) :]
        places, sizes, late, passed = np.concatenate(sets), sizes_of(sets), None, None
        if seen is not None and seen.hour is not None:
            late = seen.region.holds(places) & np.concatenate([np.arange(size) >= len(observed) for size in sizes])
            passed = split_rows(late * self.share_before(seen.hour), sizes)

        def known(row: int) -> tuple[np.ndarray, np.ndarray]:
            rows = np.asarray(observed)
            return self.encode(generators(key)(first + row), rows), ~np.isnan(self.channels(rows))

        channels = draw_marks(sampler, key, first, sets, features, known if len(observed) else None, passed)
        if late is not None and self.clock is not None and self.columns[self.clock].days > 1:
            same_day = late & (self.decode(channels)[:, self.clock] < seen.hour // 24 * 24 + 24)
            share, hours = self._shares_before(seen.hour)[1], channels[same_day, self.clock + 1]
            channels[same_day, self.clock + 1] = ndtri((share + (1 - share) * ndtr(hours)).clip(EDGE, 1 - EDGE))
        return split_rows(np.hstack([places, self.decode(channels)]), sizes)


def _daily(column: Column) -> Column:
    return column._replace(days=min(column.days, 1))


def _marker(run: Run) -> Marker:
    options, context = run.config.marks, len(run.tilts) - 1 + CONTEXT
    network = MarkNetwork(options.width, options.depth)
    return Marker(network, run.marks.class_laws, run.summary.slots, options.sampler, options.steps, context)


@dataclasses.dataclass(frozen=True)
class _WithMarker(Attributed):
    marker: Marker

    def init(self, key: Array) -> Params:
        points = jnp.zeros((self.summary.slots, self.summary.dim))
        blank = PointSets(points, points[:, 0] > 0, covariates=jnp.zeros(self.features))
        return super().init(key) | {"marks": self.marker.init(jax.random.split(key)[1], blank)}

    def loss(self, params: Params, key: Array, clean: PointSets, time: Array) -> Array:
        reference = self.summary.reference
        typical = self.summary.slots * tilted_weights(reference, self.tilts, clean.covariates) @ reference.fill_rates
        of_marks = self.marker.loss(params["marks"], jax.random.fold_in(key, 10), clean, time)
        return super().loss(params, key, clean, time) + of_marks * 2 / (clean.mask.sum() + typical)


def draw_marks(
    sampler: BatchSampler,
    key: Array,
    start: Any,
    sets: SetList,
    features: np.ndarray,
    known: Callable[[int], tuple[np.ndarray, np.ndarray]] | None = None,
    passed: SetList | None = None,
) -> np.ndarray:
    """(points, channels), for the sets from number `start` on, or of these numbers.

    `known` gives the channels of a set's first points, and which of them hold. `passed` has, for each point, the
    share of the times that it must come after.
    """
    run, sizes = sampler.run, sizes_of(sets)

    def inputs(rows: np.ndarray, slots: int) -> tuple[Any, ...]:
        places = sampler.padded(sets, rows, slots)
        values = np.zeros((*places.mask.shape, len(run.marks.classes)), np.float32)
        held, floors = np.zeros(values.shape, bool), None
        for at, (channels, present) in enumerate(map(known, rows) if known else ()):
            values[at, : len(channels)], held[at, : len(channels)] = channels, present
        if passed is not None:
            floors = np.full(values.shape, -np.inf, np.float32)
            floors[places.mask, run.marks.clock] = ndtri(
                np.concatenate([passed[row] for row in rows]).clip(0, 1 - EDGE)
            )
        return PointSets(places.points, places.mask, marks=values, covariates=features[rows]), held, floors

    done = results(sampler.programs.start(marks_of, key, start, run.config.marks.steps, sizes, inputs))
    drawn = {row: one[: sizes[row]] for rows, batch in done for row, one in zip(rows, batch, strict=True)}
    channels = np.concatenate([drawn[row] for row in range(len(sets))])
    if not np.isfinite(channels).all():
        raise EfdmError("The model gave marks that are not finite. Train it again with a lower learning rate.")
    return channels.astype(float)


def marks_of(
    run: Run, params: Params, key: Array, steps: int, slots: int, places: PointSets, known: Array, floors: Any = None
) -> Array:
    return _marker(run).sample(params["marks"], jax.random.fold_in(key, _MARKS), places, known, steps, floors)
