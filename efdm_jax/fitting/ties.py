"""Where in its cell a tied value is put, such as a count of zero: where a Gaussian copula expects it.

Spread evenly, ties would hide a link from all but the few points outside them. This way every point shows it, and it
runs on into the tail. Marks are placed in turn, each given the median scores of those before it.

Arrays are (marks, points). `ends` are two such: the shares of its law between which each value lies.
"""

from typing import Any, NamedTuple

import jax
import numpy as np
import scipy.special

EDGE = 1e-6  # a share is kept this far from 0 and 1
_WIDE = 0.002  # the share of its law from which a cell is a tie
_RULED_OUT = 1e-4  # a cell to which the copula gives less is spread evenly
_MOST_EXPLAINED = 0.85  # of a score's variance
_ROUNDS, _POINTS, _RIDGE = 200, 20_000, 10.0  # of stochastic EM, which is the slower the more ties hide


class Spread(NamedTuple):
    """A normal law of a score, cut to the part between two of its shares."""

    mean: Any
    deviation: Any
    low: Any
    high: Any

    @classmethod
    def within(cls, ends: Any, mean: Any, deviation: Any, xp: Any = np) -> "Spread":
        low, high = _special(xp).ndtr((_special(xp).ndtri(ends.clip(EDGE, 1 - EDGE)) - mean) / deviation)
        tied = (ends[1] - ends[0] > _WIDE) & (high - low > _RULED_OUT)
        return cls(*(xp.where(tied, *one) for one in zip((mean, deviation, low, high), (0, 1, *ends), strict=True)))

    def at(self, chances: Any, xp: Any = np) -> Any:
        shares = self.low + (self.high - self.low) * chances
        return self.mean + self.deviation * _special(xp).ndtri(shares.clip(EDGE, 1 - EDGE))

    def log_density(self, scores: np.ndarray) -> np.ndarray:
        """Up to a constant."""
        mass = self.deviation * (self.high - self.low).clip(EDGE)
        return -(((scores - self.mean) / self.deviation) ** 2) / 2 - np.log(mass)


class Ties(NamedTuple):
    turns: Any = ()  # the marks that depend on others, in order
    slopes: Any = ()  # for each of those, of its score on the others
    deviations: Any = ()  # of what that leaves

    @classmethod
    def fit(cls, ends: np.ndarray, numbers: np.ndarray) -> "Ties":
        """Only `numbers`, a mask of the marks, are linked. The least tied come first."""
        rng, widths, found = np.random.default_rng(0), np.mean(ends[1] - ends[0], axis=1), []
        ends, earlier = ends[..., rng.permutation(ends.shape[-1])[:_POINTS]], np.zeros(len(numbers), bool)
        medians = Spread(0, 1, *ends).at(0.5)
        for at in (at for at in np.argsort(widths, kind="stable") if numbers[at]):
            if earlier.any() and widths[at] > _WIDE:
                given, spread = earlier[:, None] * medians, Spread(0, 1, *ends[:, at])
                regression = np.linalg.solve(given @ given.T + _RIDGE * np.eye(len(given)), given)
                for _ in range(10 + int(_ROUNDS * widths[at] ** 2)):
                    slopes = regression @ spread.at(rng.random(given.shape[1]))
                    slopes /= max(np.mean((slopes @ given) ** 2) / _MOST_EXPLAINED, 1) ** 0.5
                    deviation = (1 - np.mean((slopes @ given) ** 2)) ** 0.5
                    spread = Spread.within(ends[:, at], slopes @ given, deviation)
                medians[at] = spread.at(0.5)
                found.append((at, slopes, deviation))
            earlier[at] = True
        return cls(*map(np.array, zip(*found, strict=True)))

    def spread(self, ends: Any, xp: Any = np) -> Spread:
        each = [Spread(0 * low, 0 * low + 1, low, high) for low, high in zip(*ends, strict=True)]
        medians = list(Spread(0, 1, *ends).at(0.5, xp))
        for at, slopes, deviation in zip(*self, strict=True):
            each[at] = Spread.within(ends[:, at], slopes @ xp.stack(medians), deviation, xp)
            medians[at] = each[at].at(0.5, xp)
        return Spread(*map(xp.stack, zip(*each, strict=True)))


def _special(xp: Any) -> Any:
    return scipy.special if xp is np else jax.scipy.special
