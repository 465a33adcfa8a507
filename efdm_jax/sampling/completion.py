"""Completing a set of which all points in one region, or up to some time, were seen.

The number of the others is drawn from `HiddenCount`, and the network then places them beside the known ones.
"""

import logging
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np
from scipy.special import logsumexp, softmax

from efdm_jax.data.collection import split_rows
from efdm_jax.data.region import SeenRegion
from efdm_jax.diffusion.counts import chances
from efdm_jax.diffusion.reference import tilted_weights
from efdm_jax.diffusion.regions import FAR, Known, Region
from efdm_jax.errors import EfdmError
from efdm_jax.fitting.hidden import HiddenCount
from efdm_jax.networks.protocol import Params
from efdm_jax.runs.run import Run
from efdm_jax.sampling.batches import BatchSampler
from efdm_jax.sampling.conditions import Conditions, SetValues, generators
from efdm_jax.sets import PointSets, SetList, sizes_of
from efdm_jax.shapes import Array
from efdm_jax.training.progress import Progress

log = logging.getLogger(__name__)

_EXTENT = 6.0  # standardised, as far as polygons are followed at least
_ESCAPES, _DIRECTIONS = 2.0 ** np.arange(-10, 4), 24


class Completer:
    def __init__(self, sampler: BatchSampler, hidden: HiddenCount, region: SeenRegion, until: float) -> None:
        """`until` is the share of a period's points that have come."""
        self._sampler, self._run, self._hidden, self._region = sampler, sampler.run, hidden, region
        space = self._run.space
        covered = region.holds(probes := space.unstandardise(hidden.probes))
        self._region_features, self._odds = hidden.regions(covered[None], np.array([until]))
        reach = max(_EXTENT, np.abs(hidden.probes).max() + 1)
        boxes = space.standardise(
            region.boxes(space.unstandardise(np.outer([-reach, reach], np.ones_like(space.mean))))
        )
        boxes[..., space.scale == 0] += np.reshape([-1, 1], (2, 1, 1))  # the model is not exactly constant there
        spare = (1 << max(boxes.shape[1] - 1, 0).bit_length()) - boxes.shape[1]  # few shapes to compile
        boxes = np.pad(boxes.clip(-FAR, FAR), ((0, 0), (0, spare), (0, 0)), constant_values=FAR)
        self._boxes, self._closed = jax.tree.map(np.float32, Region(boxes[0], boxes[1], until)), until == 1
        self._full = self._closed and covered.all() and region.holds(self._escaped(probes[:8])).all()

    def completed(
        self, key: Array, num: int, steps: int, observed: np.ndarray, conditions: Conditions
    ) -> Iterator[tuple[SetValues, SetList]]:
        """Batches of sets that start with the `observed` rows."""
        run, dim, block = self._run, len(self._run.coords), self._sampler.block_size
        places, marks = observed[:, :dim], run.marks.numbers(np.random.default_rng(0), observed[:, dim:])
        seen = self._hidden.points(
            np.hstack([run.space.standardise(places), marks]), np.ones((1, len(places)), bool), self._odds
        )
        likely = self._likely_rows(len(places), conditions)
        with Progress("Completing", "set", num) as bar:
            for start in range(0, num, block):
                chance = np.array(
                    [rng.random(2) for rng in map(generators(key), range(start, min(start + block, num)))]
                )
                rows = np.searchsorted(likely.cumsum()[:-1], chance[:, 0], side="right")
                distinct, which = np.unique(rows, return_inverse=True)
                laws = self._size_laws(seen, conditions.features[distinct], conditions.sizes).cumsum(axis=1)
                sizes = len(places) + np.array(
                    [np.sum(laws[at, :-1] <= one) for at, one in zip(which, chance[:, 1], strict=True)]
                )
                values = SetValues(conditions.rows[rows], conditions.features[rows], sizes.astype(np.int32))
                yield values, self._placed(key, start, steps, values, observed)
                bar.update(len(rows))

    def _likely_rows(self, count: int, conditions: Conditions) -> np.ndarray:
        """The chance of each row of covariates, given how many points were seen."""
        summary, share = self._run.summary, self._region_features[0, 0]
        weights = tilted_weights(summary.reference, self._run.tilts, conditions.features)
        usual = summary.size_knots[-1] - 1
        if count > usual or (count and not share):
            log.warning("The training sets seldom have as many points in this region, so the rest is a guess.")
        rates = np.asarray(summary.reference.fill_rates, float) * np.clip(share, 0.002, 0.998)
        fits = count * np.log(rates) + (summary.slots - count) * np.log1p(-rates)
        likelihood = logsumexp(np.log(weights) + fits, axis=1)
        return softmax(likelihood + np.log(conditions.odds + 1e-300))

    def _size_laws(self, seen: np.ndarray, features: np.ndarray, sizes: range | None) -> np.ndarray:
        """(rows, hidden counts), kept to the sizes that were asked for, or else to those that the data has."""
        run, count = self._run, int(seen[0, 0])
        shared = (part.repeat(len(features), axis=0) for part in (seen, self._region_features))
        room = run.summary.slots - count
        laws = chances(self._hidden.law(run.summary, run.tilts, *shared, features), room) + 1e-30
        if len(factors := run.summary.reference.size_factors):
            laws *= np.minimum(factors[count:], 1)
        allowed = np.isin(np.arange(count, count + room + 1), sizes) if sizes else np.ones(room + 1, bool)
        allowed[1:] &= not self._full
        if not allowed.any():
            raise EfdmError("The model puts no point outside the region, so a set cannot reach that size.")
        return laws * allowed / (laws @ allowed)[:, None]

    def _placed(self, key: Array, start: int, steps: int, values: SetValues, observed: np.ndarray) -> SetList:
        run, dim, generator = self._run, len(self._run.coords), generators(key)

        def inputs(rows: np.ndarray, slots: int) -> tuple[Any, ...]:
            encoded = [run.encode(generator(start + row), observed) for row in rows]
            encoded = [np.where(np.isnan(observed[:, : one.shape[1]]), np.nan, one) for one in encoded]
            known = self._sampler.padded(encoded, np.arange(len(rows)), slots)
            region = jax.tree.map(lambda part: np.broadcast_to(part, (len(rows), *part.shape)), self._boxes)
            return values.features[rows], values.sizes[rows], Known(known.points, known.mask, region, known.marks)

        sets = self._sampler.decode(self._sampler.programs.start(_completed, key, start, steps, values.sizes, inputs))
        rows, new = np.concatenate(sets), np.concatenate([np.arange(len(one)) >= len(observed) for one in sets])
        rows[~new, :dim] = np.tile(observed[:, :dim], (len(sets), 1))
        if self._closed:
            rows[new, :dim] = self._escaped(rows[new, :dim])
            if self._region.holds(rows[new, :dim]).any():
                raise EfdmError("The region leaves too little room for other points. Give a smaller one.")
        return split_rows(rows, sizes_of(sets))

    def _escaped(self, points: np.ndarray) -> np.ndarray:
        """Any that are in the region go to a near place outside that the data's grid, sites and window allow."""
        points, strays = points.copy(), np.flatnonzero(self._region.holds(points))
        directions = np.random.default_rng(0).normal(size=(_DIRECTIONS, points.shape[1]))
        for reach in _ESCAPES:
            if not len(strays):
                break
            tried = self._run.space.standardise(points[strays])[:, None] + reach * directions
            tried = self._run.decode(tried.reshape(-1, points.shape[1]))
            free = ~self._region.holds(tried).reshape(-1, _DIRECTIONS)
            found = np.flatnonzero(free.any(axis=1))
            points[strays[found]] = tried[found * _DIRECTIONS + free[found].argmax(axis=1)]
            strays = np.delete(strays, found)
        return points


def _completed(run: Run, params: Params, key: Array, steps: int, slots: int, *inputs: Any) -> PointSets:
    features, size, known = inputs
    method, params = run.given(params, features)
    return method.sample_of_size(params, key, steps, size, slots, known)
