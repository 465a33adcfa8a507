"""The authors' synthetic processes: that of appendix A.1, whose size picks one of four shapes; and Bent."""

import numpy as np

from efdm_jax.sets import SetList

SMALLEST, LARGEST = 20, 400
REGIME_STARTS = (80, 160, 280)


def synthetic_sets(rng: np.random.Generator, count: int) -> SetList:
    """The paper gives only the range of the size; it is uniform here."""
    return [synthetic_set(rng, int(size)) for size in rng.integers(SMALLEST, LARGEST + 1, count)]


def synthetic_set(rng: np.random.Generator, size: int) -> np.ndarray:
    regime = int(np.searchsorted(REGIME_STARTS, size, side="right"))
    points = (_arc, _ellipse, _ring, _sheared_pair)[regime](rng, size)
    if regime > 0:
        points += rng.normal(0.0, 0.55 * (80 / size) ** 0.15, points.shape)
    return points + rng.normal(0.0, 0.3, 2)


def bent_sets(rng: np.random.Generator, count: int) -> SetList:
    """Two clusters on a parabola. The further apart they are, the more points the set tends to have."""
    sets = []
    for a, b in rng.random((count, 2)):
        x, y = rng.normal(0.0, 0.2, (2, round(30 + 40 * (a + b))))
        x += rng.choice([-0.5, 0.5], len(x)) * (0.5 + 1.5 * a)
        sets.append(np.column_stack([x, y + x**2]))
    return sets


def _gaussian(rng: np.random.Generator, size: int, mean: list[float], covariance: list[list[float]]) -> np.ndarray:
    return rng.standard_normal((size, 2)) @ np.linalg.cholesky(covariance).T + mean


def _arc(rng: np.random.Generator, size: int) -> np.ndarray:
    points = _gaussian(rng, size, [1.6, 1.6], [[0.85, 0.20], [0.20, 0.85]])
    points[:, 1] += 0.35 * np.sin(0.7 * points[:, 0])
    return points


def _ellipse(rng: np.random.Generator, size: int) -> np.ndarray:
    rotation = np.array([[np.cos(0.8), -np.sin(0.8)], [np.sin(0.8), np.cos(0.8)]])
    return (rng.standard_normal((size, 2)) * [1.25, 0.55]) @ rotation.T + [-1.6, 1.6]


def _ring(rng: np.random.Generator, size: int) -> np.ndarray:
    angle, radius = rng.uniform(0.0, 2 * np.pi, size), rng.normal(1.8, 0.35, size)
    return radius[:, None] * np.stack([np.cos(angle), np.sin(angle)], axis=-1) + [-1.4, -1.4]


def _sheared_pair(rng: np.random.Generator, size: int) -> np.ndarray:
    first = _gaussian(rng, size, [1.2, -1.2], [[0.45, 0.15], [0.15, 0.25]])
    second = _gaussian(rng, size, [2.2, -2.0], [[0.25, -0.05], [-0.05, 0.55]])
    points = np.where(rng.random((size, 1)) < 0.55, first, second)
    points[:, 0] += 0.25 * points[:, 1]
    return points
