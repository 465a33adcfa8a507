"""Batches as a pure function of the seed and the step. The sets live on the devices, which draw their own shares."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.spatial.transform import Rotation
from jaxtyping import Array, Int

from efdm_jax.data.dataset import Dataset, kept_size
from efdm_jax.fitting.marks import EDGE, Marks
from efdm_jax.fitting.space import Space
from efdm_jax.sets import PointSets, sizes_of


class Batch(NamedTuple):
    """Every array has the sets along its first axis."""

    sets: PointSets  # standardised
    times: Array  # stratified over [0, 1)
    seeds: Array  # so that sets differ in their noise, however the batch is cut up


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Batches:
    """The training sets and then the validation sets, end to end. What the data lacks is None."""

    points: Any  # (points, dim), standardised
    types: Any  # (points,)
    marks: Any  # (points, 2, channels): a class twice, or the shares of its law between which a number lies
    features: Any  # (sets, features) of the covariates
    extents: Any  # (sets, 3): the first point, the number of points, and how many of them to keep
    cell: Any  # (dim,) the rounding step
    ends: Any  # (3,) of the training sets and the validation sets
    seed: Any
    slots: int = dataclasses.field(metadata={"static": True})
    size: int = dataclasses.field(metadata={"static": True})
    classes: tuple[int, ...] = dataclasses.field(metadata={"static": True})
    thinned: bool = dataclasses.field(metadata={"static": True})
    rotate: bool = dataclasses.field(metadata={"static": True})

    @classmethod
    def of(cls, dataset: Dataset, space: Space, slots: int, config: Any, marks: Marks, features: Any) -> "Batches":
        sets, dim, rng = dataset.train + dataset.validation, len(space.mean), np.random.default_rng(0)
        sizes = sizes_of(sets)
        kept = np.array([min(kept_size(size, dataset.keep), slots) for size in sizes])
        rows = np.concatenate(
            [rng.permutation(one) if n < len(one) else one for one, n in zip(sets, kept, strict=True)]
        )
        extras, ranges = rows[:, dim:], None
        if marks.columns:
            ranges = np.where(marks.classes, marks.channels(extras), marks.ranges(extras)).swapaxes(0, 1)
        return cls(
            space.standardise(rows[:, :dim]).astype(np.float32),
            extras[:, 0].astype(np.int32) if extras.shape[1] and ranges is None else None,
            None if ranges is None else ranges.astype(np.float32),
            features,
            np.stack([np.cumsum(sizes) - sizes, sizes, kept], axis=-1).astype(np.int32),
            (space.step / np.where(space.scale > 0, space.scale, 1)).astype(np.float32) if space.step.any() else None,
            np.array([0, len(dataset.train), len(sets)], np.int32),
            np.uint32(config.seed),
            *(slots, config.train.batch_size, tuple(marks.classes), bool(np.any(kept < sizes)), config.data.rotate),
        )

    def draw(self, step: Any, positions: Int[Array, " sets"], validation: Any = 0) -> Batch:
        """Those `positions` of a batch. Sets are drawn with replacement, and thinned and jittered afresh.

        Validation batches are the same for every seed, and share no noise with training batches.
        """
        key = jax.random.fold_in(jax.random.key(jnp.where(validation, jnp.uint32(0), self.seed)), 2 * step + validation)
        first, last = self.ends[validation], self.ends[validation + 1]
        return jax.vmap(lambda position: self._one(jax.random.fold_in(key, position), position, first, last))(positions)

    def _one(self, key: Array, position: Array, first: Array, last: Array) -> Batch:
        pick, shift, time, seed = jax.random.bits(key, (4,), jnp.uint32)
        index, at = first + _below(pick, last - first), jnp.arange(self.slots, dtype=jnp.int32)
        start, size, kept = self.extents[index]
        mask, dim = at < kept, self.points.shape[1]
        # One draw serves all purposes, since each takes a while to compile.
        chance = jax.random.uniform(jax.random.key(shift), (self.slots, 1 + dim + len(self.classes)), jnp.float32)
        if self.thinned:  # one point from each of `kept` runs of the shuffled set, which costs nothing per point left
            length, longer = jnp.divmod(size, jnp.maximum(kept, 1))
            within = (chance[:, 0] * (length + (at < longer))).astype(jnp.int32)
            at = (_below(shift, size) + at * length + jnp.minimum(at, longer) + within) % jnp.maximum(size, 1)
        rows = jnp.where(mask, start + at, 0)

        points, marks = self.points[rows], None
        if self.cell is not None:
            points += self.cell * (chance[:, 1 : 1 + dim] - 0.5)
        if self.rotate:
            turn = Rotation.from_quat(jax.random.normal(jax.random.key(~shift), (4,), jnp.float32)).as_matrix()
            points = jnp.matmul(points, turn, precision="highest")
        if self.marks is not None:
            low, high = self.marks[rows].swapaxes(0, 1)
            scores = jax.scipy.special.ndtri((low + (high - low) * chance[:, 1 + dim :]).clip(EDGE, 1 - EDGE))
            marks = mask[:, None] * jnp.where(np.array(self.classes) > 0, low, scores)
        types = None if self.types is None else mask * self.types[rows]
        sets = PointSets(
            mask[:, None] * points, mask, types, marks, None if self.features is None else self.features[index]
        )
        return Batch(sets, (position + (time >> 8) / 2**24) / self.size, seed)


def _below(bits: Array, limit: Array) -> Array:
    return (bits % jnp.maximum(limit, 1).astype(jnp.uint32)).astype(jnp.int32)
