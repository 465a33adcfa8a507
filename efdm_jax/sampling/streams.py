"""A caller's own batch, in the data's units, as training takes it."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from efdm_jax.errors import EfdmError
from efdm_jax.runs.run import Run
from efdm_jax.sampling.units import Units
from efdm_jax.sets import PointSets
from efdm_jax.shapes import Array
from efdm_jax.tables.attributes import TYPE, Column
from efdm_jax.training.batches import Batch


def encoded(run: Run, key: Array, sets: PointSets) -> Batch:
    if run.history:
        raise EfdmError("A model with a history needs each period's past, so it trains only on `setup.batch`.")
    mask, shape = jnp.asarray(sets.mask, bool), np.shape(sets.points)
    if shape != (*mask.shape, run.summary.dim) or mask.ndim != 2:
        raise EfdmError(f"A batch has points (sets, slots, {run.summary.dim}) and a mask (sets, slots), not {shape}.")
    room = run.room
    slots = min(int(room.most(np.arange(shape[1] + 1)).max()), room.slots) if room else shape[1]
    slots = max(slots, shape[1]) if run.any_slots else run.summary.slots
    if shape[1] > slots:
        raise EfdmError(f"This batch has {shape[1]} slots, and the model {slots}. Raise data.slots in `overrides`.")

    (cell_key, mark_key, seed_key), space = jax.random.split(jax.random.fold_in(key, 1), 3), run.space
    cell = space.step / np.where(space.scale > 0, space.scale, 1)
    points = Units(run).to_model(sets.points) + cell * (jax.random.uniform(cell_key, shape) - 0.5)
    named = dict(sets.marks or {}) | ({} if sets.types is None else {TYPE: sets.types})
    values = [named_values(column, named, "marks") for column in run.point_columns]
    chances = jax.random.uniform(mark_key, (mask.size, len(run.marks.classes)))
    marks = scores_of(run, values, chances) if run.marks.columns else None
    types = values[0].astype(jnp.int32) if values and marks is None else None

    def first(array: Array) -> Array:
        """The points of each set, and then zeros."""
        array = jax.vmap(
            lambda one, held: jnp.where(held.reshape(-1, *[1] * (one.ndim - 1)), one, 0)[jnp.argsort(~held)]
        )(array, mask)
        return jnp.pad(array, [(0, 0), (0, slots - shape[1]), *[(0, 0)] * (array.ndim - 2)])

    points, present, types, marks = jax.tree.map(first, (points, mask, types, marks))
    covariates, features = run.covariates.expanded(sets.covariates or {}), None
    if columns := tuple(map(Column, run.properties)) or run.covariates.columns:
        features = jnp.stack([named_values(column, covariates, "covariates") for column in columns], axis=-1)
        features = features if run.properties else run.covariates.features(features, jnp)
    seeds = jax.random.bits(seed_key, (len(mask),), jnp.uint32)
    return Batch(PointSets(points, present > 0, types, marks, features), jnp.arange(len(mask)) / len(mask), seeds)


def named_values(column: Column, named: dict[str, Any], field: str) -> Array:
    if column.name not in named:
        raise EfdmError(f"The model learns {column.name!r}, so a set needs that among its {field}.")
    if not isinstance(values := named[column.name], jax.Array):
        return jnp.asarray(column.values_of(np.asarray(values)), jnp.float32)
    return jnp.where(values < 0, jnp.nan, values) if column.levels else values.astype(jnp.float32)


def scores_of(run: Run, values: list[Array], chances: Any) -> Array:
    rows = jnp.stack(values, axis=-1).reshape(-1, len(values))
    chances = jnp.broadcast_to(chances, (len(rows), len(run.marks.laws)))
    return run.marks.encode_at(rows, chances.T, jnp).reshape(*values[0].shape, -1)
