"""The marks of sets whose places are settled."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from scipy.special import ndtri

from efdm_jax.errors import EfdmError
from efdm_jax.fitting.marks import EDGE
from efdm_jax.networks.protocol import Params
from efdm_jax.runs.run import Run
from efdm_jax.sampling.batches import BatchSampler
from efdm_jax.sampling.programs import results
from efdm_jax.sets import PointSets, SetList, sizes_of
from efdm_jax.shapes import Array

_MARKS = 2**20  # folded into a set's key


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

    done = results(sampler.programs.start(marks_of, key, start, run.marker.steps, sizes, inputs))
    drawn = {row: one[: sizes[row]] for rows, batch in done for row, one in zip(rows, batch, strict=True)}
    channels = np.concatenate([drawn[row] for row in range(len(sets))])
    if not np.isfinite(channels).all():
        raise EfdmError("The model gave marks that are not finite. Train it again with a lower learning rate.")
    return channels.astype(float)


def marks_of(
    run: Run, params: Params, key: Array, steps: int, slots: int, places: PointSets, known: Array, floors: Any = None
) -> Array:
    return run.marker.sample(params["marks"], jax.random.fold_in(key, _MARKS), places, known, steps, floors)
