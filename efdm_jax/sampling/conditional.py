"""Whole samples, with their marks and covariates, under whatever the user has fixed."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Array

from efdm_jax.data.cleaning import outside_box
from efdm_jax.data.collection import split_rows
from efdm_jax.data.observed import read_observed
from efdm_jax.errors import EfdmError
from efdm_jax.networks.protocol import Params
from efdm_jax.runs.run import Run
from efdm_jax.sampling.batches import BatchSampler, typed_key
from efdm_jax.sampling.completion import Completer, Pool, draw_pool
from efdm_jax.sampling.conditions import Conditions, SetValues, Size, generator_of
from efdm_jax.sampling.programs import results
from efdm_jax.sets import PointSets, SetList, sizes_of
from efdm_jax.tables.samples import GeneratedSet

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
        first = 0
        for settings, sets in batches:
            if run.marks.columns:
                sets = self._marked(key, first, sets, settings, observed[:, dim:])
            first += len(sets)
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
        marks, sizes = self._run.marks, sizes_of(sets)

        def inputs(rows: np.ndarray, slots: int) -> tuple[PointSets, np.ndarray]:
            places = self._sampler.padded(sets, rows, slots)
            values = np.zeros((*places.mask.shape, len(marks.classes)), np.float32)
            known = np.zeros(values.shape, bool)
            if len(observed):
                known[:, : len(observed)] = marks.present(observed)
                values[:, : len(observed)] = [marks.encode(generator_of(key, start + row), observed) for row in rows]
            return PointSets(places.points, places.mask, marks=values, covariates=settings.features[rows]), known

        done = results(self._sampler.programs.start(marks_of, key, start, self._run.marker.steps, sizes, inputs))
        drawn = {row: one[: sizes[row]] for rows, batch in done for row, one in zip(rows, batch, strict=True)}
        channels = np.concatenate([drawn[row] for row in range(len(sets))])
        if not np.isfinite(channels).all():
            raise EfdmError("The model gave marks that are not finite. Train it again with a lower learning rate.")
        return split_rows(np.hstack([np.concatenate(sets), marks.decode(channels)]), sizes)


def marks_of(run: Run, params: Params, key: Array, steps: int, slots: int, places: PointSets, known: Array) -> Array:
    return run.marker.sample(params["marks"], jax.random.fold_in(key, _MARKS), places, known, steps)
