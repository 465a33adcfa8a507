"""Batches as a pure function of the seed and the step, so that a resumed run sees what an unbroken one would."""

import dataclasses
from typing import NamedTuple

import numpy as np
from scipy.spatial.transform import Rotation

from efdm_jax.data.dataset import kept_size, thin
from efdm_jax.fitting.marks import Marks
from efdm_jax.fitting.space import Space
from efdm_jax.sets import PointSets, SetList


class Batch(NamedTuple):
    sets: PointSets
    times: np.ndarray  # (sets,) stratified over [0, 1)
    seeds: np.ndarray  # (sets,) for the noise


@dataclasses.dataclass(frozen=True)
class Batches:
    sets: SetList
    space: Space
    keep: float
    slots: int
    size: int
    seed: int
    rotate: bool = False
    marks: Marks = dataclasses.field(default_factory=Marks)
    features: np.ndarray | None = None  # of each set's covariates

    def __getitem__(self, step: int) -> Batch:
        """Sets are drawn with replacement, and thinned and jittered afresh."""
        rng = np.random.default_rng([self.seed, step])
        dim = len(self.space.mean)
        points = np.zeros((self.size, self.slots, dim), np.float32)
        marks = np.zeros((self.size, self.slots, len(self.marks.laws)), np.float32) if self.marks.laws else None
        types = np.zeros((self.size, self.slots), np.int32) if self.sets[0].shape[1] > dim and marks is None else None
        mask = np.zeros((self.size, self.slots), bool)
        indices = rng.integers(len(self.sets), size=self.size)
        for row, index in enumerate(indices):
            size = min(kept_size(len(self.sets[index]), self.keep), self.slots)
            chosen = thin(rng, self.sets[index], size)
            points[row, :size] = self.space.encode(rng, chosen[:, :dim])
            if types is not None:
                types[row, :size] = chosen[:, dim]
            if marks is not None:
                marks[row, :size] = self.marks.encode(rng, chosen[:, dim:])
            mask[row, :size] = True
        times = (np.arange(self.size) + rng.random(self.size)) / self.size
        seeds = rng.integers(2**32, size=self.size, dtype=np.uint32)
        if self.rotate:
            points = points @ Rotation.random(self.size, rng).as_matrix().astype(np.float32)
        features = None if self.features is None else self.features[indices]
        return Batch(PointSets(points, mask, types, marks, features), times.astype(np.float32), seeds)
