"""One whole set as a pure function of a key, for the caller's own `jit`, `vmap` and sharding."""

import logging
from collections.abc import Callable

import jax
import jax.numpy as jnp
from numpy.typing import ArrayLike

from efdm_jax.networks.protocol import Params
from efdm_jax.passes import in_passes, peak_bytes
from efdm_jax.runs.run import Run
from efdm_jax.sampling.batches import of_any_size, of_size, typed_key
from efdm_jax.sampling.conditions import Conditions
from efdm_jax.sampling.units import Units
from efdm_jax.sets import PointSets
from efdm_jax.shapes import Array
from efdm_jax.tables.attributes import Column, as_vectors
from efdm_jax.training.capacity import capacity

log = logging.getLogger(__name__)

_ALWAYS_FIT = 16  # sets


def pure_sampler(
    run: Run, params: Params, steps: int, conditions: Conditions, origin: ArrayLike | None
) -> Callable[[Array], PointSets]:
    if (units := Units(run, origin)).problem:
        message = "%s With sampler(origin=%s), points are given from there, and you can add that in float64."
        log.warning(message, units.problem, run.space.mean.round().tolist())

    def draw(key: Array) -> PointSets:
        key = typed_key(key)
        row, size = conditions.draw_one(key)
        features = jnp.asarray(conditions.features)[row]
        drawn = (of_size if conditions.sizes else of_any_size)(
            run, params, key, steps, run.summary.slots, features, size
        )
        if run.marks.later:
            drawn = run.marks.later.of_one(run, params, key, drawn, features)
        points, mask, types, marks = drawn.points, drawn.mask, drawn.types, {}
        if run.marks.columns:
            values = run.within_month(run.marks.decode(drawn.marks), jnp.asarray(conditions.rows)[row], jnp)
            marks = _by_name(run.marks.columns, values)
            types = marks.pop(run.marks.columns[-1].name) if run.types else None
        covariates = as_vectors(_by_name(run.covariates.columns, jnp.asarray(conditions.rows)[row]), jnp)
        return PointSets(units.to_data(points), mask, types, marks or None, covariates or None)

    if any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(params)):  # a gradient may be taken
        return draw
    return _in_memory(jax.jit(draw), run.summary.slots)


def _in_memory(draw: Callable[[Array], PointSets], slots: int) -> Callable[[Array], PointSets]:
    """Under a `vmap` of more sets than the device can work on at once, it goes in passes."""
    many = jax.vmap(draw)

    def most(keys: Array) -> int:
        if len(keys) <= _ALWAYS_FIT:
            return len(keys)
        return capacity().sets_in_a_pass(peak_bytes(many, keys) / len(keys), slots)

    bounded = in_passes(many, most)
    return lambda key: jax.tree.map(lambda array: array[0], bounded(typed_key(key)[None]))


def _by_name(columns: tuple[Column, ...], values: Array) -> dict[str, Array]:
    """A label is its index, and -1 where there is none."""
    return {
        column.name: jnp.nan_to_num(values[..., at], nan=-1).astype(jnp.int32) if column.levels else values[..., at]
        for at, column in enumerate(columns)
    }
