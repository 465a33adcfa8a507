"""Completion for older runs that were not trained on known points.

The model first draws a pool of whole sets. A forest finds those whose part inside the region is like the one observed,
and one of them lends its part outside: the number of points, and a first guess at their places. Those are then noised
and denoised beside the observed points. A point that would land in the region stays where it was, which is the
Metropolis rule for a density that is cut off there.
"""

import dataclasses
import logging
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy.spatial.distance import cdist

from efdm_jax.diffusion.samplers import SAMPLERS
from efdm_jax.errors import EfdmError
from efdm_jax.field.process import SURE, diffuse
from efdm_jax.methods.efdm import Efdm
from efdm_jax.networks.protocol import Params
from efdm_jax.runs.run import Run
from efdm_jax.sampling.batches import BatchSampler
from efdm_jax.sampling.conditions import Conditions, SetValues, generators
from efdm_jax.sets import PointSets, SetList, sizes_of
from efdm_jax.shapes import Array
from efdm_jax.training.progress import Progress

log = logging.getLogger(__name__)

_POOL_SEED = 0x9001
_POOL_SLOTS, _POOL_RANGE = 1_600_000, (1000, 4000)
_TREES, _LEAF, _CELLS = 100, 8, 12
_LOG_SNRS = (0.0, 2.0, 4.0)  # from which the places are drawn again, in turn

InRegion = Callable[[np.ndarray], np.ndarray]


@dataclasses.dataclass(frozen=True)
class Pooled(Efdm):
    @staticmethod
    def completions(
        keep: Callable[..., Any],
        key: Array,
        num: int,
        steps: int,
        rows: np.ndarray,
        region: Any,
        conditions: Conditions,
    ) -> Iterator[tuple[SetValues, SetList]]:
        pool = keep(
            "pool", identity := (conditions.sizes, conditions.rows.tobytes(), steps), draw_pool, conditions, steps
        )
        completer = keep("completer", (identity, region.identity), PoolCompleter, pool, region.holds)
        return completer.completed(key, num, steps, rows, conditions.sizes)

    def redraw(self, params: Params, key: Array, old: PointSets, held: Array, steps: int, log_snr: Array) -> PointSets:
        """Noise a set down to `log_snr` and denoise it again, with the `held` slots bound for where they were."""
        (noise_key, solve_key), evidence = jax.random.split(key), jnp.where(old.mask, SURE, -SURE)

        def denoise(state: Array, level: Array) -> Array:
            return jnp.where(held[:, None], old.points, self.denoiser(params)(state, evidence, level)[0])

        start, steps = diffuse(noise_key, old.points, log_snr).state, steps if self.sampler == "angular" else steps // 2
        log_snrs = jnp.linspace(log_snr, self._log_snr_range[1], max(steps, 2))
        return PointSets(SAMPLERS.find(self.sampler)(solve_key, denoise, start, log_snrs).state, old.mask)


class Pool(NamedTuple):
    sets: SetList
    values: np.ndarray  # their covariates
    features: np.ndarray


def draw_pool(sampler: BatchSampler, conditions: Conditions, steps: int) -> Pool:
    num = int(np.clip(_POOL_SLOTS // sampler.run.summary.slots, *_POOL_RANGE))
    log.info("Drawing %s whole sets to compare with what was observed.", f"{num:,}")
    settings, sets = zip(*sampler.placed(jax.random.key(_POOL_SEED), num, steps, conditions), strict=True)
    values, features, _ = map(np.concatenate, zip(*settings, strict=True))
    return Pool([points for batch in sets for points in batch], values, features)


class PoolCompleter:
    def __init__(self, sampler: BatchSampler, pool: Pool, in_region: InRegion) -> None:
        from sklearn.ensemble import ExtraTreesRegressor  # slow to import

        self._sampler, self._pool, self._in_region = sampler, pool, in_region
        self._space, inside = sampler.run.space, [in_region(points) for points in pool.sets]
        seen = [points[mask] for points, mask in zip(pool.sets, inside, strict=True)]
        self._hidden = [points[~mask] for points, mask in zip(pool.sets, inside, strict=True)]
        self._seen_sizes, everywhere = sizes_of(seen), self._space.standardise(np.concatenate(seen))
        self._cells = np.random.default_rng(0).permutation(everywhere)[:_CELLS]

        hidden = np.array([self._moments(points) for points in self._hidden])
        targets = (hidden - hidden.mean(axis=0)) / (hidden.std(axis=0) + 1e-9)
        targets[:, 0] *= np.sqrt(2 * targets.shape[1])  # the count matters more than all the rest
        features = [self._features(points) for points in seen]
        self._forest = ExtraTreesRegressor(_TREES, min_samples_leaf=_LEAF, random_state=0).fit(features, targets)
        self._leaves = self._forest.apply(features)

    def _moments(self, points: np.ndarray) -> np.ndarray:
        scaled = self._space.standardise(points) if len(points) else np.zeros((1, points.shape[1]))
        return np.concatenate([[np.sqrt(len(points))], scaled.mean(axis=0), scaled.std(axis=0)])

    def _features(self, points: np.ndarray) -> np.ndarray:
        nearest = cdist(self._space.standardise(points), self._cells).argmin(axis=1) if len(self._cells) else []
        return np.append(self._moments(points), np.sqrt(np.bincount(np.array(nearest, int), minlength=_CELLS)))

    def likeness(self, observed: np.ndarray) -> np.ndarray:
        """A weight for each set of the pool: in each tree, those that share the observed part's leaf count alike."""
        if not self._seen_sizes.min() <= len(observed) <= self._seen_sizes.max():
            log.warning(
                "%d points were observed, and the model's sets have %d to %d in this region, so the rest is a guess.",
                *(len(observed), self._seen_sizes.min(), self._seen_sizes.max()),
            )
        together = self._leaves == self._forest.apply([self._features(observed)])
        return (together / together.sum(axis=0)).mean(axis=1)

    def completed(
        self, key: Array, num: int, steps: int, observed: np.ndarray, sizes: range | None
    ) -> Iterator[tuple[SetValues, SetList]]:
        """Batches of sets that start with the observed points, and whose size is among `sizes`."""
        run = self._sampler.run
        observed, sizes = observed[:, : len(run.coords)], sizes or range(run.summary.slots + 1)
        likeness, batch = self.likeness(observed), self._sampler.block_size
        with Progress("Completing", "set", num) as bar:
            for start in range(0, num, batch):
                rngs = list(map(generators(key), range(start, min(start + batch, num))))
                lenders = [rng.choice(len(likeness), p=likeness) for rng in rngs]
                sets = [
                    np.vstack([observed, self._lent(rng, lender, len(observed), sizes)])
                    for rng, lender in zip(rngs, lenders, strict=True)
                ]
                values = self._pool.values[lenders]
                settings = SetValues(values, self._pool.features[lenders], sizes_of(sets))
                for turn in range(len(_LOG_SNRS)):
                    self._redraw(key, start, steps, turn, sets, settings.features, len(observed))
                yield settings, sets
                bar.update(len(sets))

    def _lent(self, rng: np.random.Generator, lender: int, observed: int, sizes: range) -> np.ndarray:
        points = self._hidden[lender]
        count = int(np.clip(len(points), sizes[0] - observed, sizes[-1] - observed))
        if count <= len(points):
            return rng.permutation(points)[:count]
        source = points if len(points) else np.concatenate(self._hidden)
        if not len(source):
            raise EfdmError("The model puts no point outside the region, so a set cannot reach that size.")
        return np.vstack([points, rng.choice(source, count - len(points))])

    def _redraw(
        self, key: Array, start: int, steps: int, turn: int, sets: SetList, features: np.ndarray, observed: int
    ) -> None:
        def inputs(rows: np.ndarray, slots: int) -> tuple[Any, ...]:
            counts = (np.full(len(rows), count, np.int32) for count in (observed, turn))
            return self._sampler.padded(sets, rows, slots), features[rows], *counts

        drawn = self._sampler.decode(self._sampler.programs.start(_redrawn, key, start, steps, sizes_of(sets), inputs))
        for points, proposal in zip(sets, drawn, strict=True):
            accepted = ~self._in_region(proposal) & (np.arange(len(points)) >= observed)
            points[accepted] = proposal[accepted]


def _redrawn(run: Run, params: Params, key: Array, steps: int, slots: int, *inputs: Any) -> PointSets:
    places, features, observed, turn = inputs
    method, params = run.given(params, features)
    held, log_snr = jnp.arange(len(places.mask)) < observed, jnp.array(_LOG_SNRS)[turn]
    return method.with_known_size().redraw(params, jax.random.fold_in(key, turn), places, held, steps, log_snr)
