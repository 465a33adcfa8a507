"""Whole samples, with their marks and covariates, under whatever the user has fixed."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Array

from efdm_jax.data.cleaning import outside_box
from efdm_jax.data.observed import read_observed
from efdm_jax.errors import EfdmError
from efdm_jax.networks.protocol import Params
from efdm_jax.runs.run import Run
from efdm_jax.sampling.batches import BatchSampler, typed_key
from efdm_jax.sampling.completion import Completer, Pool, draw_pool
from efdm_jax.sampling.conditions import Conditions, SetValues, Size, generator_of
from efdm_jax.sets import PointSets, SetList
from efdm_jax.tables.samples import GeneratedSet

MARK_STEPS = 32
_MARKS = 2**20  # folded into a set's key


class Conditioning(NamedTuple):
    size: Size | None = None
    given: Mapping[str, Any] | None = None
    observed: Any = None  # a file, a frame or an array
    region: Sequence[float] | None = None


class ConditionalSampler:
    """It keeps the pool and the forest of the last completion, so that more in the same region come quickly."""

    def __init__(self, sampler: BatchSampler) -> None:
        self._sampler, self._run = sampler, sampler.run
        self._pool: tuple[Any, Pool] | None = None
        self._completer: tuple[Any, Completer] | None = None

    def generate(self, key: Array, num: int, steps: int | None, conditioning: Conditioning) -> Iterator[GeneratedSet]:
        """Coordinates are as they are written."""
        run, dim = self._run, len(self._run.coords)
        key, steps = typed_key(key), self._sampler.checked_steps(steps, num)
        conditions = Conditions(run, conditioning.size, conditioning.given)
        observed = np.empty((0, dim + len(run.marks.columns)))
        if conditioning.observed is None and conditioning.region is None:
            batches = self._sampler.placed(key, num, steps, conditions)
        else:
            observed, batches = self._completions(key, num, steps, conditioning, conditions)
        for at, (settings, sets) in enumerate(batches):
            if run.marks.columns:
                sets = self._marked(key, at * self._sampler.batch_size, sets, settings, observed[:, dim:])
            for rows, values in zip(map(run.as_written, sets), settings.values, strict=True):
                if len(observed):  # to the last digit, whatever the way through the model did to them
                    rows[: len(observed)] = np.where(np.isnan(observed), rows[: len(observed)], observed)
                yield GeneratedSet(rows, values)

    def _completions(
        self, key: Array, num: int, steps: int, conditioning: Conditioning, conditions: Conditions
    ) -> tuple[np.ndarray, Iterator[tuple[SetValues, SetList]]]:
        run = self._run
        if conditioning.observed is None or conditioning.region is None:
            raise EfdmError("The observed points and the region in which they were looked for go together. Give both.")
        run.check_conditionable("Completion")
        region = tuple(conditioning.region)

        def in_region(points: np.ndarray) -> np.ndarray:
            return ~outside_box(points, region, run.coords, run.degrees, "--region")

        observed = read_observed(conditioning.observed, run.coords, run.marks.columns, run.config.data)
        places = observed[:, : len(run.coords)]
        sizes = conditions.sizes or range(run.summary.slots + 1)
        for where, holds in ({"region": in_region} | ({"window": run.window.holds} if run.window else {})).items():
            if (wrong := ~holds(places)).any():
                example = ", ".join(f"{value:g}" for value in places[wrong][0])
                raise EfdmError(
                    f"{np.sum(wrong):,} observed point(s), such as ({example}), lie outside the {where}. Remove them."
                )
        if len(places) > sizes[-1]:
            raise EfdmError(f"{len(places):,} points were observed, but a set is to have at most {sizes[-1]:,}.")

        identity = conditions.identity, steps
        if self._pool is None or self._pool[0] != identity:
            self._pool = identity, draw_pool(self._sampler, conditions, steps)
        if self._completer is None or self._completer[0] != (identity, region):
            self._completer = (identity, region), Completer(self._sampler, self._pool[1], in_region)
        return observed, self._completer[1].completed(key, num, steps, run.joined(places), sizes)

    def _marked(self, key: Array, start: int, sets: SetList, settings: SetValues, observed: np.ndarray) -> SetList:
        """`observed` are the marks of each set's first points, with NaN for those to be drawn."""
        marks, places = self._run.marks, self._sampler.padded(sets)
        values = np.zeros((*places.mask.shape, len(marks.classes)), np.float32)
        known = np.zeros(values.shape, bool)
        known[:, : len(observed)] = marks.present(observed)
        for row in range(len(sets) if len(observed) else 0):
            values[row, : len(observed)] = marks.encode(generator_of(key, start + row), observed)
        inputs = PointSets(places.points, places.mask, marks=values, covariates=settings.features), known
        drawn = jax.device_get(self._sampler.apply(marks_of, key, start, MARK_STEPS, *inputs))
        if not np.isfinite(drawn).all():
            raise EfdmError("The model gave marks that are not finite. Train it again with a lower learning rate.")
        return [np.hstack([points, marks.decode(drawn[row, : len(points)])]) for row, points in enumerate(sets)]


def marks_of(run: Run, params: Params, key: Array, steps: int, places: PointSets, known: Array) -> Array:
    return run.marker.sample(params["marks"], jax.random.fold_in(key, _MARKS), places, known, steps)
