"""Processes on the unit square with about 100 points a set, whose points cluster, keep apart, or do neither."""

import numpy as np
from scipy.spatial import KDTree

PARENTS, CHILDREN, CLUSTER_DEVIATION = 12.5, 8, 0.03
CORE, PROPOSALS = 0.05, 196
_MARGIN = 0.15  # points this far outside bear on those inside


def _uniform(rng: np.random.Generator, rate: float) -> np.ndarray:
    return rng.uniform(-_MARGIN, 1 + _MARGIN, (rng.poisson(rate * (1 + 2 * _MARGIN) ** 2), 2))


def _inside(points: np.ndarray) -> np.ndarray:
    return points[((points > 0) & (points < 1)).all(axis=1)]


def poisson(rng: np.random.Generator) -> np.ndarray:
    return _inside(_uniform(rng, 100))


def thomas(rng: np.random.Generator) -> np.ndarray:
    parents = _uniform(rng, PARENTS)
    return _inside(rng.normal(np.repeat(parents, rng.poisson(CHILDREN, len(parents)), axis=0), CLUSTER_DEVIATION))


def hard_core(rng: np.random.Generator) -> np.ndarray:
    """Matérn's second process: of two proposals within CORE of each other, the later one goes."""
    proposals = _uniform(rng, PROPOSALS)
    return _inside(np.delete(proposals, KDTree(proposals).query_pairs(CORE, output_type="ndarray")[:, 1], axis=0))
