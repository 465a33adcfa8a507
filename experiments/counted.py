"""Small processes on the unit square, whose tilted laws and posteriors can be had exactly or by simulation."""

import numpy as np
from scipy import optimize, special, stats

from efdm_jax.sets import SetList

RATE = 20


def poisson(rng: np.random.Generator) -> np.ndarray:
    return rng.random((rng.poisson(RATE), 2))


def hill(rng: np.random.Generator) -> np.ndarray:
    """A Poisson process in metres, with a smooth peak."""
    return rng.normal([5e5, 2e5], [3000, 800], (rng.poisson(RATE), 2))


def poisson_log_density(name: str, points: np.ndarray) -> float:
    shape = stats.norm.logpdf(points, [5e5, 2e5], [3000, 800]).sum() if name == "hill" else 0.0
    return shape + len(points) * np.log(RATE) - RATE


def cox(rng: np.random.Generator) -> np.ndarray:
    """Each quarter has a gamma rate, and all share another."""
    counts = rng.poisson(6 * rng.gamma(16, 1 / 16) * rng.gamma(6, 1 / 6, 4))
    return (np.repeat([[0, 0], [0, 1], [1, 0], [1, 1]], counts, axis=0) + rng.random((counts.sum(), 2))) / 2


def thomas(rng: np.random.Generator, deviation: float = 0.03, children: float = 4) -> np.ndarray:
    parents = rng.random((rng.poisson(24 / children), 2))
    return rng.normal(np.repeat(parents, rng.poisson(children, len(parents)), axis=0), deviation)


def looser(rng: np.random.Generator) -> np.ndarray:
    return thomas(rng, 0.04, 5) * [3, 2] + 10


def strips(rng: np.random.Generator) -> np.ndarray:
    """10 to 40 points along a line across the square, at a height of its own."""
    size = rng.integers(10, 41)
    return np.column_stack([rng.random(size), rng.normal(rng.random(), 0.03, size)])


def strips_hidden_mean(seen: int) -> float:
    """Given so many points in the left half."""
    odds = stats.binom.pmf(seen, sizes := np.arange(10, 41), 0.5)
    return float(odds @ sizes / odds.sum() - seen)


def counts_of(sets: SetList) -> np.ndarray:
    """(sets, 2): all points, and those in the right half."""
    return np.array([(len(points), np.sum(points[:, 0] > 0.5)) for points in sets])


def tilted(counts: np.ndarray, column: int, deviations: float) -> tuple[float, np.ndarray]:
    """The reward for each point that moves this count's mean so far, and the means of both counts under it."""

    def means(reward: float) -> np.ndarray:
        return special.softmax(reward * counts[:, column]) @ counts

    aim = counts[:, column].mean() + deviations * counts[:, column].std()
    reward = optimize.brentq(lambda reward: means(reward)[column] - aim, -5, 5)
    return reward, means(reward)
