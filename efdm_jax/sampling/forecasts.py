"""Sets for given periods, each from the events before it and, further ahead, from its own."""

from __future__ import annotations

import dataclasses
import itertools
import logging
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from efdm_jax.data.collection import split_rows
from efdm_jax.data.timeline import Timeline
from efdm_jax.diffusion.counts import chance_of_more, chances
from efdm_jax.errors import EfdmError
from efdm_jax.fitting.influence import Past
from efdm_jax.libraries import pl
from efdm_jax.methods.period_prior import PeriodPrior
from efdm_jax.runs.histories import Histories, as_events
from efdm_jax.runs.run import Run
from efdm_jax.sampling.batches import BatchSampler, of_size, typed_key
from efdm_jax.sampling.earlier import history_of
from efdm_jax.sets import SetList, sizes_of
from efdm_jax.shapes import Array
from efdm_jax.tables.attributes import CALENDAR, from_calendar
from efdm_jax.tables.periods import days_in, first_day
from efdm_jax.tables.samples import Generated, as_table
from efdm_jax.training.progress import Progress

log = logging.getLogger(__name__)

_BLOCK = 8192  # sets
_NUMBERS = 2**31
_MOST_PARTS = 32  # a set that is larger than the slots is drawn in parts
_CUT_SHARE = 0.01  # of a law of sizes, for a warning that even so many leave it out
_FAR = 6.0  # standardised, past which a diffusion from unit noise gives a place too few of the points


class Forecast(NamedTuple):
    """Some of the sets for one period."""

    origin: int  # the first period that they have not seen
    period: int
    first: int  # the number of the first set
    sets: SetList  # places, which run on past any seam, and marks
    covariates: np.ndarray

    def table(self, run: Run, with_origin: bool) -> pl.DataFrame:
        block = Generated.of(list(map(run.as_written, self.sets)), self.covariates)
        table = as_table(block, run.coords, run.point_columns + run.covariates.columns, self.first)
        period, origin = (pl.lit(str(first_day(one, run.config.data.every))) for one in (self.period, self.origin))
        table = table.select(period.alias("period"), pl.all())
        return table.with_columns(origin=origin) if with_origin else table


class _Request(NamedTuple):
    """Sets of one period that share a past."""

    origin: int
    period: int
    numbers: range
    past: Past


class Forecaster:
    def __init__(
        self, sampler: BatchSampler, key: Array, steps: int | None = None, given: Mapping[str, Any] | None = None
    ) -> None:
        run = sampler.run
        self._sampler, self._run, self._history, self._key = sampler, run, history_of(run), typed_key(key)
        self._steps, self._given = sampler.checked_steps(steps), dict(given or {})
        self._seed, self._rows = np.asarray(jax.random.key_data(self._key)).tolist(), {}  # type: ignore[var-annotated]
        self._most = _MOST_PARTS * run.summary.slots
        self._cut: set[int] = set()
        self._calendar = [one.name for one in run.covariates.columns if one.levels == CALENDAR.get(one.name)]
        if fixed := {name.strip().casefold() for name in self._given} & set(self._calendar):
            raise EfdmError(f"The {min(fixed)} is that of the period forecast, so it cannot be given.")
        if taken := {"period", "origin"} & {
            *run.coords,
            *(one.name for one in run.point_columns + run.covariates.columns),
        }:
            raise EfdmError(f"Forecasts have a column named {min(taken)!r}. Rename yours, and train again.")

    def __call__(self, timeline: Timeline, origins: Sequence[int], num: int, horizon: int = 1) -> Iterator[Forecast]:
        self._sampler.checked_steps(None, num)
        if not isinstance(horizon, int | np.integer) or horizon < 1:
            raise EfdmError(f"The horizon must be a whole number, 1 or more, but is {horizon!r}.")
        histories, each, unrecorded = Histories(self._run, timeline), min(num, _BLOCK // horizon + 1), set()
        self._cut.clear()
        units = ((origin, range(num)[at : at + each]) for origin in origins for at in range(0, num, each))
        with Progress("Forecasting", "set", len(origins) * num * horizon) as bar:
            while block := list(itertools.islice(units, max(_BLOCK // (each * horizon), 1))):
                requests = [_Request(origin, origin, numbers, histories(origin)) for origin, numbers in block]
                unrecorded |= {one.origin for one in requests if not one.past.recorded[0]}
                steps: list[Forecast] = []
                for ahead in range(horizon):
                    drawn = self._drawn(requests)
                    steps += _joined(drawn)
                    requests = self._following(requests, drawn) if ahead + 1 < horizon else []
                for forecast in sorted(steps, key=lambda one: one[:3]):
                    bar.update(len(forecast.sets))
                    yield forecast
        if unrecorded:
            message = "%d forecast(s), such as that for %s, follow a gap in the records, and go by older events."
            log.warning(message, len(unrecorded), first_day(min(unrecorded), self._run.config.data.every))
        if self._cut:
            log.warning(
                "In %d period(s), such as %s, a set may well be larger than %d points, which none here is. "
                "More --config.data.slots raise that limit.",
                *(len(self._cut), first_day(min(self._cut), self._run.config.data.every), self._most),
            )

    def _covariates(self, period: int) -> np.ndarray:
        """Rows to draw from. Those that are neither given nor of the calendar are those of like training sets."""
        every, covariates = self._run.config.data.every, self._run.covariates
        calendar = [from_calendar(name, first_day(np.array([period]), every), every) for name in self._calendar]
        if (values := tuple(value[0] for _, value in calendar)) not in self._rows:
            names = [column.name for column in covariates.columns]
            self._rows[values] = covariates.matching(
                self._given, fixed=dict(zip(map(names.index, self._calendar), values, strict=True))
            )[0]
        return self._rows[values]

    def _settled(self, request: _Request) -> tuple[np.ndarray, ...]:
        """Each set's number for the key, its covariates and its size; and distinct features, with each set's own."""
        rng = np.random.default_rng([*self._seed, request.origin % _NUMBERS, request.period - request.origin])
        numbers = (rng.integers(_NUMBERS) + np.array(request.numbers)) % _NUMBERS
        rng.bit_generator.advance(2 * request.numbers.start)  # type: ignore[attr-defined]
        (pick, chance), rows = rng.random((len(numbers), 2)).T, self._covariates(request.period)
        rows = rows[(pick * len(rows)).astype(int)]
        distinct, which = np.unique(self._run.covariates.features(rows), axis=0, return_inverse=True)
        priors = self._history.priors(request.period, request.past, distinct)
        sizes = self._sizes(request.period, PeriodPrior.sizes(priors).astype(float), which.ravel(), chance)
        return numbers, rows, sizes.astype(np.int32), np.hstack([distinct, priors]), which.ravel()

    def _sizes(self, period: int, laws: np.ndarray, which: np.ndarray, chance: np.ndarray) -> np.ndarray:
        """The quantiles `chance` of the laws `which`. Sizes past the slots are rare, and looked at only if drawn."""
        slots = self._run.summary.slots
        below = chances(laws, slots).cumsum(axis=1)
        sizes = np.array([np.searchsorted(below[at], one) for at, one in zip(which, chance, strict=True)])
        for at in np.unique(which[sizes > slots]):
            own, rest = (sizes > slots) & (which == at), chances(laws[at], self._most)[slots + 1 :].cumsum()
            sizes[own] += np.searchsorted(rest, rest[-1] * (chance[own] - below[at, -1]) / (1 - below[at, -1]))
        if chance_of_more(laws, self._most).mean() > _CUT_SHARE:
            self._cut.add(period)
        return sizes

    def _drawn(self, requests: list[_Request]) -> list[Forecast]:
        numbers, rows, sizes, distinct, which = zip(*map(self._settled, requests), strict=True)
        distinct, far = zip(*(PeriodPrior.parted(one, len(self._run.coords), _FAR) for one in distinct), strict=True)
        features = np.concatenate([one[own] for one, own in zip(distinct, which, strict=True)])
        every_size = np.concatenate(sizes)
        owner, part_numbers, part_sizes = _in_parts(np.concatenate(numbers), every_size, self._run.summary.slots)
        features = features[owner]
        pending = self._sampler.programs.start(
            of_size, self._key, part_numbers, self._steps, part_sizes, lambda at, _: (features[at], part_sizes[at])
        )
        drawn = iter(split_rows(np.concatenate(self._sampler.decode(pending, standardised=True)), every_size))
        places = [
            self._decoded(one.past, [self._with_far(next(drawn), number, *gaussians) for number in own])
            for one, own, gaussians in zip(requests, numbers, far, strict=True)
        ]
        sets = list(itertools.chain(*places))
        if later := self._run.marks.later:
            pieces = split_rows(np.concatenate(sets), part_sizes)
            pieces = later.added(self._sampler, self._key, part_numbers, pieces, features)
            sets = split_rows(np.concatenate(pieces), every_size)
        if self._run.marks.clock is not None and (every := self._run.config.data.every) == "month":
            for one, period in zip(
                sets, np.repeat([one.period for one in requests], sizes_of(list(rows))), strict=True
            ):
                one[:, -1] %= 24 * days_in(period, every)
        parts = zip(requests, split_rows(np.arange(len(sets)), sizes_of(list(rows))), rows, strict=True)
        return [Forecast(*one[:2], one.numbers.start, [sets[row] for row in at], own) for one, at, own in parts]

    def _with_far(
        self, points: np.ndarray, number: int, weights: np.ndarray, means: np.ndarray, variances: np.ndarray
    ) -> np.ndarray:
        """Far events, as of a town that has opened since training, get their share straight from their Gaussians."""
        if not len(weights):
            return points
        rng = np.random.default_rng([*self._seed, number, 2])
        which = np.searchsorted(weights.cumsum(), rng.random(len(points)))
        far, points = which < len(weights), points.copy()
        points[far, : means.shape[1]] = rng.normal(means[which[far]], np.sqrt(variances[which[far]]))
        return points

    def _decoded(self, past: Past, sets: SetList) -> SetList:
        """Sites that have opened since training count too."""
        run = self._run
        if len(run.space.sites):
            seen = run.space.unstandardise(np.unique(past.places, axis=0))
            run = dataclasses.replace(run, space=run.space.with_sites(seen))
        return split_rows(run.decode(np.concatenate(sets)), sizes_of(sets))

    def fractions(self, forecast: Forecast, row: int) -> np.ndarray:
        """How far into the period each event of a set comes. A model without times takes those of training events."""
        rows, every = forecast.sets[row], self._run.config.data.every
        if self._run.marks.clock is not None:
            return rows[:, -1] / (24 * days_in(forecast.period, every))
        rng = np.random.default_rng([*self._seed, forecast.period % _NUMBERS, forecast.first + row, 1])
        return rng.choice(self._history.bands.fractions, len(rows))

    def _following(self, requests: list[_Request], drawn: list[Forecast]) -> list[_Request]:
        """Each set now has a past of its own."""
        following = []
        for request, forecast in zip(requests, drawn, strict=True):
            for row, rows in enumerate(forecast.sets):
                places, terms = as_events(self._run, rows)
                past = request.past.then(self.fractions(forecast, row), places, terms / self._run.config.data.keep)
                following.append(_Request(request.origin, request.period + 1, request.numbers[row : row + 1], past))
        return following


def _in_parts(numbers: np.ndarray, sizes: np.ndarray, slots: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Of each part: its set, its number for the key, and its size. Most sets are one part."""
    counts = np.maximum(-(-sizes // slots), 1)
    owner = np.arange(len(sizes)).repeat(counts)
    rank = np.arange(len(owner)) - (counts.cumsum() - counts)[owner]
    part_sizes = (sizes[owner] + rank) // counts[owner]
    return owner, (numbers[owner] + rank * (_NUMBERS // _MOST_PARTS)) % _NUMBERS, part_sizes.astype(np.int32)


def _joined(drawn: list[Forecast]) -> Iterator[Forecast]:
    for _, group in itertools.groupby(drawn, key=lambda one: one.origin):
        parts = list(group)
        sets, covariates = [rows for one in parts for rows in one.sets], [one.covariates for one in parts]
        yield parts[0]._replace(sets=sets, covariates=np.concatenate(covariates))
