"""Batches as a pure function of the seed and the step. The sets live on the devices, which draw their own shares."""

import dataclasses
import itertools
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.spatial.transform import Rotation

from efdm_jax.data.dataset import Dataset, kept_size
from efdm_jax.diffusion.room import Room
from efdm_jax.fitting.marks import Marks
from efdm_jax.fitting.space import Space
from efdm_jax.fitting.ties import Spread
from efdm_jax.sets import PointSets, sizes_of
from efdm_jax.shapes import Array, Int

_REACH = 2.0  # standardised, past the training points: one far validation point would otherwise be all of the loss


class Batch(NamedTuple):
    """Every array has the sets along its first axis."""

    standardised: PointSets
    times: Array  # stratified over [0, 1)
    seeds: Array  # so that sets differ in their noise, however the batch is cut up


class Picks(NamedTuple):
    """The sets of a batch, before their points are fetched."""

    row: Array  # of `extents`
    size: Array
    time: Array
    seed: Array
    bits: Array  # for thinning, jitter and rotation


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Batches:
    """The training sets and then the validation sets, each from the largest down. What the data lacks is None."""

    points: Any  # (points, dim), standardised
    types: Any  # (points,)
    marks: Any  # (points, 4, channels): a class four times, or a number's `Spread`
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
    room: Room | None = dataclasses.field(metadata={"static": True})

    @classmethod
    def of(
        cls,
        dataset: Dataset,
        space: Space,
        slots: int,
        config: Any,
        marks: Marks,
        features: Any,
        room: Room | None = None,
    ) -> "Batches":
        sets, dim, rng = dataset.train + dataset.validation, len(space.mean), np.random.default_rng(0)
        sizes = sizes_of(sets)
        kept = np.array([min(kept_size(size, dataset.keep), slots) for size in sizes])
        rows = np.concatenate(
            [rng.permutation(one) if n < len(one) else one for one, n in zip(sets, kept, strict=True)]
        )
        order = np.lexsort((-kept, np.arange(len(sets)) >= len(dataset.train)))
        extras, ranges = rows[:, dim:], None
        if marks.columns:
            ranges = np.where(marks.classes, marks.channels(extras), np.array(marks.spread(extras)).mT).swapaxes(0, 1)
        points = space.standardise(rows[:, :dim]).astype(np.float32)
        seen = points[: sizes[: len(dataset.train)].sum()]
        return cls(
            points.clip(seen.min(axis=0) - _REACH, seen.max(axis=0) + _REACH),
            extras[:, 0].astype(np.int32) if extras.shape[1] and ranges is None else None,
            None if ranges is None else ranges.astype(np.float32),
            None if features is None else features[order],
            np.stack([np.cumsum(sizes) - sizes, sizes, kept], axis=-1)[order].astype(np.int32),
            (space.step / np.where(space.scale > 0, space.scale, 1)).astype(np.float32) if space.step.any() else None,
            np.array([0, len(dataset.train), len(sets)], np.int32),
            np.uint32(config.seed),
            *(slots, config.train.batch_size, tuple(marks.classes), bool(np.any(kept < sizes)), config.data.rotate),
            room,
        )

    @property
    def size_law(self) -> np.ndarray:
        """Of the slots that training sets need, up to the most that a batch can."""
        law = np.bincount(self.extents[: self.ends[1], 2], minlength=self.extents[:, 2].max() + 1) / self.ends[1]
        return _capped(self.room.law(law), self.slots) if self.room else law

    @property
    def largest(self) -> np.ndarray:
        """For each position of a batch, the most slots that a set which `pick` puts there can need."""
        firsts = self.ends[:2, None] + np.arange(self.size) * np.diff(self.ends)[:, None].astype(np.int64) // self.size
        sizes = self.extents[firsts, 2].max(axis=0)
        return (
            np.maximum.accumulate(self.room.most(np.arange(sizes.max() + 1)))[sizes].clip(max=self.slots)
            if self.room
            else sizes
        )

    def by_need(self, picks: Picks, key: Array) -> tuple[Picks, Array]:
        """With the slots that each needs for a loss with this key, from the most down; and where each was."""
        if not self.room:
            return picks, jnp.arange(len(picks.size))
        rooms = jax.vmap(self.room.in_training)(jax.vmap(jax.random.fold_in, (None, 0))(key, picks.seed), picks.size)
        order = jnp.argsort(-(sizes := jnp.maximum(picks.size, rooms)))
        return jax.tree.map(lambda array: array[order], picks._replace(size=sizes)), order

    def pick(self, step: Any, positions: Int[Array, " sets"], validation: Any = 0) -> Picks:
        """Those `positions` of a batch. Each draws from its own share of the sets, so sizes fall along a batch.

        That steadies the gradient and the work of a step. Validation batches are the same for every seed, and share
        no noise with training batches.
        """
        key = jax.random.fold_in(jax.random.key(jnp.where(validation, jnp.uint32(0), self.seed)), 2 * step + validation)
        drawn = jax.random.bits(key, (self.size + 1, 4), jnp.uint32)
        pick, time, seed, bits = drawn[positions].T
        first, count = self.ends[validation], self.ends[validation + 1] - self.ends[validation]
        # (positions * count + a number below count) // size, in steps that cannot overflow.
        index = (
            first
            + positions * (count // self.size)
            + (positions * (count % self.size) + _below(pick, count)) // self.size
        )
        # Strata of time go round by a stride near the golden section, so that neighbours in size lie far apart.
        stride = next(step for step in itertools.count(round(0.618 * self.size)) if math.gcd(step, self.size) == 1)
        stratum = (
            jnp.asarray(np.arange(self.size) * stride % self.size)[positions] + _below(drawn[-1, 0], self.size)
        ) % self.size
        return Picks(index, self.extents[index, 2], (stratum + (time >> 8) / 2**24) / self.size, seed, bits)

    def fetch(self, picks: Picks, slots: int) -> Batch:
        """Thinned and jittered afresh. With fewer `slots`, a set that fits is the same."""
        return Batch(jax.vmap(self._one, (0, 0, None))(picks.row, picks.bits, slots), picks.time, picks.seed)

    def _one(self, index: Array, shift: Array, slots: int) -> PointSets:
        at, (start, size, kept) = jnp.arange(slots, dtype=jnp.int32), self.extents[index]
        mask, dim = at < kept, self.points.shape[1]
        # One draw serves all purposes, since each takes a while to compile.
        chance = jax.random.uniform(jax.random.key(shift), (slots, 1 + dim + len(self.classes)), jnp.float32)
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
            spread = Spread(*self.marks[rows].swapaxes(0, 1))
            scores = spread.at(chance[:, 1 + dim :], jnp)
            marks = mask[:, None] * jnp.where(np.array(self.classes) > 0, spread.mean, scores)
        types = None if self.types is None else mask * self.types[rows]
        return PointSets(
            mask[:, None] * points, mask, types, marks, None if self.features is None else self.features[index]
        )


def _capped(law: np.ndarray, most: int) -> np.ndarray:
    return np.bincount(np.arange(len(law)).clip(max=most), law)


def _below(bits: Array, limit: Any) -> Array:
    return (bits % jnp.maximum(limit, 1).astype(jnp.uint32)).astype(jnp.int32)
