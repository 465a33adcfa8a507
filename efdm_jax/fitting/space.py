"""Between the user's coordinates and the model's: scaling, any warp, rounding and fixed sites."""

import dataclasses
from typing import Any

import numpy as np
from scipy.spatial import KDTree

from efdm_jax.fitting.rounding import SHARED, sets_with
from efdm_jax.fitting.warp import fit_warp, moved

_MOST_SITES = 4096
_NEW_SITE_RATE = 0.005  # the largest share of points that may lie on a place seen only once
_DECIMALS = range(7)


@dataclasses.dataclass(frozen=True)
class Space:
    """The model sees (x - mean) / scale, warped. Only here are coordinates float64, so millions lose no digits."""

    mean: np.ndarray  # (dim,)
    scale: np.ndarray  # (dim,); 0 for a constant column
    step: np.ndarray  # (dim,) the rounding step, or 0
    origin: np.ndarray  # (dim,) one point of the rounding grid
    sites: np.ndarray  # (sites, dim); empty unless the points sit on fixed sites
    warp: np.ndarray = dataclasses.field(
        default_factory=lambda: np.empty(0)
    )  # (dim, 2, knots) as in `fit_warp`, or none

    def standardise(self, points: np.ndarray) -> np.ndarray:
        scaled = (points - self.mean) / np.where(self.scale > 0, self.scale, 1.0)
        for axis, (knots, shifts) in enumerate(self.warp):
            scaled[..., axis] = moved(scaled[..., axis], knots, shifts)
        return scaled

    def unwarped(self, points: Any, xp: Any = np) -> Any:
        """From standardised points, (x - mean) / scale."""
        shifts = [xp.interp(points[..., axis], one.sum(axis=0), one[1]) for axis, one in enumerate(self.warp)]
        return points - xp.stack(shifts, axis=-1) if shifts else points

    def standardise_typed(self, rows: np.ndarray) -> np.ndarray:
        return np.column_stack([self.standardise(rows[:, :-1]), rows[:, -1]])

    def unstandardise(self, points: np.ndarray) -> np.ndarray:
        return self.unwarped(points.astype(np.float64)) * self.scale + self.mean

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
        return self.snap(self.unstandardise(standardised))

    def snap(self, points: np.ndarray) -> np.ndarray:
        """Rounded, or moved to the nearest site, as the data was."""
        if len(self.sites):
            return self.sites[KDTree(self.standardise(self.sites)).query(self.standardise(points))[1]]
        points = points.copy() if self.step.any() else points
        for axis in np.flatnonzero(self.step):
            step, origin = self.step[axis], self.origin[axis]
            cells = np.rint((points[..., axis] - origin) / step)
            points[..., axis] = np.round(origin + cells * step, _DECIMALS[-1])
        return points


def fit_space(points: np.ndarray, owners: np.ndarray, snap: bool) -> Space:
    """Scale by the pooled training points, which are in the sets `owners`. If `snap`, look for sites or rounding."""
    dim, warps = points.shape[1], [fit_warp(column) for column in points.T]
    most, constant = max(warp.shape[1] for warp in warps), np.ptp(points, axis=0) == 0
    near = points
    if most:
        near = np.column_stack([moved(column, *warp) for column, warp in zip(points.T, warps, strict=True)])
    mean, scale = np.where(constant, points[0], near.mean(axis=0)), np.where(constant, 0.0, near.std(axis=0))
    sites = _sites(points, owners) if snap else np.empty((0, dim))
    step = np.array([rounding_step(column) if snap and not len(sites) else 0.0 for column in points.T])
    space = Space(mean, scale, step, points[0].copy(), sites)
    if not most:
        return space
    scaled = [(warp - [[at], [0]]) / (unit or 1) for warp, at, unit in zip(warps, mean, scale, strict=True)]
    return dataclasses.replace(space, warp=np.stack([_padded(warp, most) for warp in scaled]))


def _padded(warp: np.ndarray, knots: int) -> np.ndarray:
    last = warp[:, -1:] if warp.size else np.zeros((2, 1))
    return np.hstack([warp, last + np.outer([1, 0], 1 + np.arange(knots - warp.shape[1]))])


def isotropic_space(points: np.ndarray) -> Space:
    """One scale for all axes and no shift, so that a rotation in one space is a rotation in the other."""
    dim = points.shape[1]
    zeros, scale = np.zeros(dim), float(np.sqrt(np.mean(points**2))) or 1.0
    return Space(zeros, np.full(dim, scale), zeros, zeros, np.empty((0, dim)))


def _sites(points: np.ndarray, owners: np.ndarray) -> np.ndarray:
    """The distinct places, if they are few and a new point would almost surely land on one (Good-Turing).

    Most points must be on places that many sets share, since a model keeps no others.
    """
    if len(np.unique(points[: 4 * _MOST_SITES, 0])) <= _MOST_SITES:  # spares most data the sort below
        places, index, counts = np.unique(points, axis=0, return_inverse=True, return_counts=True)
        if len(places) <= _MOST_SITES and np.sum(counts == 1) <= _NEW_SITE_RATE * len(points):
            common = sets_with(index.ravel(), owners, len(places)) >= SHARED
            return places if 2 * counts[common].sum() > len(points) else points[:0]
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
