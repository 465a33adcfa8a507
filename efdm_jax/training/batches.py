"""Batches as a pure function of the seed and the step, so that a resumed run sees what an unbroken one would."""

import dataclasses
from typing import NamedTuple

import numpy as np
from scipy.spatial.transform import Rotation

from efdm_jax.data.dataset import kept_size, thin
from efdm_jax.data.space import Space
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

    def __getitem__(self, step: int) -> Batch:
        """Sets are drawn with replacement, and thinned and jittered afresh."""
        rng = np.random.default_rng([self.seed, step])
        dim = len(self.space.mean)
        points = np.zeros((self.size, self.slots, dim), np.float32)
        types = np.zeros((self.size, self.slots), np.int32) if self.sets[0].shape[1] > dim else None
        mask = np.zeros((self.size, self.slots), bool)
        for row, index in enumerate(rng.integers(len(self.sets), size=self.size)):
            size = min(kept_size(len(self.sets[index]), self.keep), self.slots)
            chosen = thin(rng, self.sets[index], size)
            points[row, :size] = self.space.encode(rng, chosen[:, :dim])
            if types is not None:
                types[row, :size] = chosen[:, dim]
            mask[row, :size] = True
        times = (np.arange(self.size) + rng.random(self.size)) / self.size
        seeds = rng.integers(2**32, size=self.size, dtype=np.uint32)
        if self.rotate:
            points = points @ Rotation.random(self.size, rng).as_matrix().astype(np.float32)
        return Batch(PointSets(points, mask, types), times.astype(np.float32), seeds)
