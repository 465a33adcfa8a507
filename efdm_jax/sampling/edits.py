"""Editing whole sets, with their marks."""

from collections.abc import Iterator
from typing import Any

import jax
import numpy as np

from efdm_jax.data.collection import split_rows
from efdm_jax.errors import EfdmError
from efdm_jax.sampling.batches import BatchSampler, typed_key
from efdm_jax.sampling.conditions import generators
from efdm_jax.sampling.given import GivenSets
from efdm_jax.sampling.joint import Edited
from efdm_jax.sampling.marks import draw_marks
from efdm_jax.sampling.programs import results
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
    run, (covariates, own) = sampler.run, settings
    places, features = [run.joined(one) for one in run.places(old)], run.covariates.features(covariates)

    def inputs(rows: np.ndarray, slots: int) -> tuple[Any, ...]:
        return features[rows], sampler.padded(places, rows, slots), *(part[rows] for part in own)

    pending = sampler.programs.start(task, key, first, steps, own[1], inputs)
    new = sampler.decode(pending)
    if not run.marks.columns:
        return list(map(run.as_written, new))

    # A point that stays in its slot keeps its marks, by a chance that falls with the strength.
    held = {
        row: np.flatnonzero(mask) for rows, sets in results(pending) for row, mask in zip(rows, sets.mask, strict=True)
    }
    kept, generator = [], generators(key)
    for row, rows in enumerate(old):
        stays = (held[row] < len(rows)) & (generator(first + row).random(len(held[row])) >= own[0][row])
        kept.append(np.full((len(stays), len(run.marks.columns)), np.nan))
        kept[-1][stays] = rows[held[row][stays], len(run.coords) :]

    def known(row: int) -> tuple[np.ndarray, np.ndarray]:
        return run.marks.encode(generator(first + row), kept[row]), run.marks.present(kept[row])

    drawn, sizes = run.marks.decode(draw_marks(sampler, key, first, new, features, known)), sizes_of(new)
    marks = np.where(
        np.isnan(given := np.concatenate(kept)), run.within_month(drawn, covariates.repeat(sizes, 0)), given
    )
    return split_rows(np.hstack([run.as_written(np.concatenate(new)), marks]), sizes)
