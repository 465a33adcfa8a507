"""The log Janossy density of given sets, in the data's units."""

from typing import Any, NamedTuple

import numpy as np
from scipy.special import gammaln

from efdm_jax.errors import EfdmError
from efdm_jax.fitting.detail import pooled_log_density
from efdm_jax.methods.efdm import Efdm
from efdm_jax.networks.protocol import Params
from efdm_jax.runs.run import Run
from efdm_jax.sampling.batches import BatchSampler, typed_key
from efdm_jax.sampling.conditions import generators
from efdm_jax.sampling.given import check_whole
from efdm_jax.sampling.programs import results
from efdm_jax.sets import PointSets, SetList, sizes_of
from efdm_jax.shapes import Array
from efdm_jax.training.progress import Progress

DRAWS = 64
_POINTS_IN_A_BLOCK = 2**12


class Likelihood(NamedTuple):
    """Each has a number for each set."""

    sizes: np.ndarray
    of_size: np.ndarray  # the log of its chance
    of_places: np.ndarray  # their log-density given the size, in any one order

    @property
    def total(self) -> np.ndarray:
        return self.of_size + self.of_places + gammaln(self.sizes + 1)


def has_likelihood(run: Run) -> bool:
    return isinstance(run.method, Efdm)


def check_likelihood(run: Run, purpose: str) -> None:
    if not has_likelihood(run):
        raise EfdmError(f"{purpose} needs a likelihood, which this model lacks. Train one on events with the defaults.")
    if run.history:
        raise EfdmError(f"{purpose} takes no earlier events, which this model needs. Train one without --history.")


def likelihood(
    sampler: BatchSampler, key: Array, sets: SetList, features: np.ndarray, draws: int = DRAWS
) -> Likelihood:
    """`sets` are rows whose places run on past any seam. Rounded ones are spread over their cells, as in training."""
    run, key, sizes = sampler.run, typed_key(key), sizes_of(sets)
    if not isinstance(draws, int) or draws < 1:
        raise EfdmError(f"The number of draws must be a whole number, 1 or more, but is {draws!r}.")
    generator, found = generators(key), np.zeros((2, len(sets)))
    check_whole(run, sets, "A likelihood")
    spread = [_spread(run, generator(at), one) for at, one in enumerate(sets)]
    block = max(sampler.block_size // draws, int(_POINTS_IN_A_BLOCK / (sizes.mean() + 1)), 1)
    with Progress("Scoring", "set", len(sets)) as bar:
        for first in range(0, len(sets), block):

            def inputs(rows: np.ndarray, slots: int, first: int = first) -> tuple[Any, ...]:
                return features[first + rows], sampler.padded(spread, first + rows, slots)

            for rows, parts in results(sampler.programs.start(_task, key, first, draws, sizes[first:][:block], inputs)):
                found[:, first + rows] = parts
                bar.update(len(rows))
    for row, (one, at) in enumerate(zip(sets, spread, strict=True)):
        ties = run.marks.log_spread(one[:, len(run.coords) :], at[:, len(run.coords) :]) if run.marking else 0
        found[1, row] += _to_units(run, one, at) - ties
    return Likelihood(sizes, *found)


def _task(run: Run, params: Params, key: Array, draws: int, _: int, features: Array, one: PointSets) -> Any:
    method, params = run.given(params, features)
    return method.log_prob(params, key, one, draws)


_task.copies = 16  # type: ignore[attr-defined]


def _spread(run: Run, rng: np.random.Generator, rows: np.ndarray) -> np.ndarray:
    encoded, dim = run.encode(rng, rows).copy(), len(run.coords)
    encoded[:, :dim] += run.space.step * rng.uniform(-0.5, 0.5, (len(rows), dim))
    return encoded


def _to_units(run: Run, rows: np.ndarray, encoded: np.ndarray) -> float:
    """The log-Jacobian of standardising, and the marks' own laws. Outside the bounds or the window, no density."""
    dim = len(run.coords)
    written, spread = run.as_written(rows[:, :dim]), encoded[:, :dim]
    if not run.bounds.holds(written).all() or (run.window and not run.window.holds(written).all()):
        return -np.inf
    nudge = 1e-4 * np.where(run.space.scale > 0, run.space.scale, 1)
    stretch = (run.space.standardise(spread + nudge) - run.space.standardise(spread)) / nudge
    return float(np.log(stretch).sum() + (run.marks.log_density(rows[:, dim:]).sum() if run.marking else 0))


def poisson_log_prob(run: Run, sets: SetList) -> np.ndarray:
    """Under an inhomogeneous Poisson process with the training sets' mean size and map, and independent marks."""
    rng, mean = np.random.default_rng(0), run.summary.size_law @ np.arange(len(run.summary.size_law))

    def one(rows: np.ndarray) -> float:
        places = run.space.standardise((spread := _spread(run, rng, rows))[:, : len(run.coords)])
        rates = pooled_log_density(run.summary.reference, places) + np.log(mean)
        return rates.sum() - places.size / 2 * np.log(2 * np.pi) - mean + _to_units(run, rows, spread)

    return np.array(list(map(one, sets)))
