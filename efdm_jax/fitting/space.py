"""Between the user's coordinates and the model's: scaling, rounding and fixed sites."""

import dataclasses

import numpy as np
from scipy.spatial import KDTree

_MOST_SITES = 4096
_NEW_SITE_RATE = 0.005  # the largest share of points that may lie on a place seen only once
_DECIMALS = range(7)
_CORE = (0.025, 0.975)
_FENCE = 5.0  # in widths of the core; for a Gaussian that is 21 standard deviations from the mean


@dataclasses.dataclass(frozen=True)
class Space:
    """The model sees (x - mean) / scale. Only here are coordinates float64, so millions lose no digits."""

    mean: np.ndarray  # (dim,)
    scale: np.ndarray  # (dim,); 0 for a constant column
    step: np.ndarray  # (dim,) the rounding step, or 0
    origin: np.ndarray  # (dim,) one point of the rounding grid
    sites: np.ndarray  # (sites, dim); empty unless the points sit on fixed sites

    def standardise(self, points: np.ndarray) -> np.ndarray:
        return (points - self.mean) / np.where(self.scale > 0, self.scale, 1.0)

    def standardise_typed(self, rows: np.ndarray) -> np.ndarray:
        return np.column_stack([self.standardise(rows[:, :-1]), rows[:, -1]])

    def unstandardise(self, points: np.ndarray) -> np.ndarray:
        return points.astype(np.float64) * self.scale + self.mean

    def with_sites(self, places: np.ndarray) -> "Space":
        """Those that are not among its own are added."""
        new = KDTree(self.standardise(self.sites)).query(self.standardise(places))[0] > 1e-9
        return dataclasses.replace(self, sites=np.vstack([self.sites, places[new].round(10)]))

    def encode(self, rng: np.random.Generator, points: np.ndarray) -> np.ndarray:
        """Spread rounded points over their cells, since a density cannot be learned on a grid, and standardise."""
        if self.step.any():
            points = points + self.step * rng.uniform(-0.5, 0.5, points.shape)
        return self.standardise(points)

    def decode(self, standardised: np.ndarray) -> np.ndarray:
        """Back to the user's units, rounded or moved to the nearest site as the data was."""
        if len(self.sites):
            return self.sites[KDTree(self.standardise(self.sites)).query(standardised)[1]]
        points = self.unstandardise(standardised)
        for axis in np.flatnonzero(self.step):
            step, origin = self.step[axis], self.origin[axis]
            cells = np.rint((points[..., axis] - origin) / step)
            points[..., axis] = np.round(origin + cells * step, _DECIMALS[-1])
        return points


def in_core(points: np.ndarray) -> np.ndarray:
    """Which points are not far from the bulk of them."""
    low = np.quantile(points, _CORE[0], axis=0, method="higher")
    high = np.quantile(points, _CORE[1], axis=0, method="lower")
    reach = np.where(high > low, _FENCE * (high - low), np.inf)
    return ((points >= low - reach) & (points <= high + reach)).all(axis=1)


def fit_space(points: np.ndarray, snap: bool) -> Space:
    """Scale by the core of the pooled training points and, if `snap`, look for sites or rounding."""
    dim = points.shape[1]
    core = points[in_core(points)]
    constant = np.ptp(points, axis=0) == 0
    spread = np.where(np.ptp(core, axis=0) > 0, core.std(axis=0), points.std(axis=0))
    mean, scale = np.where(constant, points[0], core.mean(axis=0)), np.where(constant, 0.0, spread)
    sites = _sites(points) if snap else np.empty((0, dim))
    step = np.array([rounding_step(column) if snap and not len(sites) else 0.0 for column in points.T])
    return Space(mean, scale, step, points[0].copy(), sites)


def isotropic_space(points: np.ndarray) -> Space:
    """One scale for all axes and no shift, so that a rotation in one space is a rotation in the other."""
    dim = points.shape[1]
    zeros, scale = np.zeros(dim), float(np.sqrt(np.mean(points**2))) or 1.0
    return Space(zeros, np.full(dim, scale), zeros, zeros, np.empty((0, dim)))


def _sites(points: np.ndarray) -> np.ndarray:
    """The distinct places, if they are few and a new point would almost surely land on one (Good-Turing)."""
    if len(np.unique(points[: 4 * _MOST_SITES, 0])) <= _MOST_SITES:  # spares most data the sort below
        places, counts = np.unique(points, axis=0, return_counts=True)
        if len(places) <= _MOST_SITES and np.sum(counts == 1) <= _NEW_SITE_RATE * len(points):
            return places
    return points[:0]


def rounding_step(values: np.ndarray) -> float:
    """The largest step with at most six decimals of which all differences are multiples, or 0."""
    for decimals in _DECIMALS:
        scaled = values * 10.0**decimals
        if np.abs(scaled).max() > 1e12:  # float64 can no longer tell
            break
        whole = np.rint(scaled)
        if np.abs(scaled - whole).max() <= 1e-15 * np.abs(scaled).max():
            return float(np.gcd.reduce((whole - whole[0]).astype(np.int64))) / 10.0**decimals
    return 0.0
