"""Editing whole sets, with their marks."""

from collections.abc import Iterator
from typing import Any

import jax
import numpy as np

from efdm_jax.data.collection import split_rows
from efdm_jax.errors import EfdmError
from efdm_jax.sampling.batches import BatchSampler, typed_key
from efdm_jax.sampling.conditions import generators
from efdm_jax.sampling.given import GivenSets, check_whole
from efdm_jax.sampling.joint import Edited
from efdm_jax.sets import SetList, sizes_of
from efdm_jax.shapes import Array
from efdm_jax.tables.samples import Generated
from efdm_jax.training.progress import Progress

_ROOM = 2**20 + 2  # folded into a set's key


def edited(
    sampler: BatchSampler, key: Array, given: GivenSets, strength: float, steps: int | None, task: Edited
) -> Iterator[Generated]:
    run, key, room = sampler.run, typed_key(key), sampler.run.check_joint("Editing")
    task.check(run)
    check_whole(run, given.sets, "Editing")
    if not 0 <= strength <= 1:
        raise EfdmError(f"The strength must be from 0 to 1, but is {strength}.")
    if (largest := sizes_of(given.sets).max()) > room.slots:
        raise EfdmError(f"A set has {largest:,} points, and this model has only {room.slots:,} slots.")
    if not strength:
        yield Generated.of(given.sets, given.covariates)
        return
    # The slots that stay closed tell of the old size, so the stronger the edit, the more are open.
    room = room._replace(opening=1.0 if task.reward else room.opening ** (1 - strength**2))
    steps = sampler.checked_steps(task.steps(steps), 1, True)
    draw_rooms = jax.jit(jax.vmap(room.draw))
    with Progress("Editing", "set", len(given.sets)) as bar:
        for first in range(0, len(given.sets), sampler.block_size):
            old, covariates = given.sets[own := slice(first, first + sampler.block_size)], given.covariates[own]
            keys = jax.vmap(jax.random.fold_in, (None, 0))(jax.random.fold_in(key, _ROOM), first + np.arange(len(old)))
            rooms = np.asarray(draw_rooms(keys, sizes_of(old)))
            settings = np.full(len(old), strength, np.float32), rooms, np.full(len(old), room.opening, np.float32)
            yield Generated.of(_block(sampler, task, key, first, steps, old, covariates, settings), covariates)
            bar.update(len(old))


def _block(
    sampler: BatchSampler, task: Edited, key: Array, first: int, steps: int, old: SetList, *settings: Any
) -> SetList:
    run, (covariates, own), generator = sampler.run, settings, generators(key)
    encoded = [run.encode(generator(first + row), run.joined(one)) for row, one in enumerate(old)]
    features = run.covariates.features(covariates)

    def inputs(rows: np.ndarray, slots: int) -> tuple[Any, ...]:
        return features[rows], sampler.padded(encoded, rows, slots), *(part[rows] for part in own)

    new = sampler.decode(sampler.programs.start(task, key, first, steps, own[1], inputs))
    places, marks = np.split(run.as_written(np.concatenate(new)), [len(run.coords)], axis=1)
    if run.marks.clock is not None:
        marks = run.within_month(marks, covariates.repeat(sizes_of(new), axis=0))
    return split_rows(np.hstack([places, marks]), sizes_of(new))
