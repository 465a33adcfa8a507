"""How many points of a set are hidden, given those in a region. It is learned from random regions of real sets."""

import dataclasses
import functools
from typing import Any

import numpy as np
from scipy.spatial import KDTree
from scipy.spatial.distance import cdist
from scipy.special import ndtri, softmax

from efdm_jax.diffusion.counts import CountLaw
from efdm_jax.diffusion.reference import rates_given_size, tilted_weights
from efdm_jax.diffusion.regions import BOX_CHANCES, FAR, in_boxes, random_boxes
from efdm_jax.fitting.counts import CountNetwork, Examples, fit_counts
from efdm_jax.methods.protocol import DataSummary
from efdm_jax.sets import SetList, sizes_of

_PROBES, _CELLS, _REACHES = 512, 16, (0.25, 0.7)
_INDEPENDENT = 30  # points of one set count as at most so many independent ones
_PRIOR_SETS = 3
_REGIONS, _BOXES, _WIDTH = 1024, 3, 96
_MOST_NUMBERS = 8e6  # in the covariates' features of all examples
_EXAMPLES_PER_STEP, _MOST_POINTS, _MOST_SETS, _MOST_PER_SET = 32, 3e7, 3000, 256


@dataclasses.dataclass(frozen=True)
class HiddenCount:
    """Rows of points are standardised places, and then the normal scores of any marks that are numbers."""

    probes: np.ndarray  # places from the training sets, by which a region of any shape is described
    masses: np.ndarray  # (fill rates, probes): the training points nearest to each, in sets of about that size
    network: CountNetwork | None = None

    @functools.cached_property
    def _tree(self) -> KDTree:
        return KDTree(self.probes)

    @functools.cached_property
    def _cells(self) -> np.ndarray:
        """(probes, cells)."""
        return softmax(-8 * cdist(self.probes, self.probes[:_CELLS], "sqeuclidean"), axis=1)

    @functools.cached_property
    def _densities(self) -> np.ndarray:
        return self.masses / self.masses.sum(axis=1, keepdims=True)

    @functools.cached_property
    def _log_densities(self) -> np.ndarray:
        return np.log(self._densities).T.copy()

    @functools.cached_property
    def _blurs(self) -> list[np.ndarray]:
        squares = cdist(self.probes, self.probes, "sqeuclidean")
        return [softmax(-squares / (2 * reach**2), axis=0) for reach in _REACHES]

    def regions(self, covered: np.ndarray, until: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """From (regions, probes): features, and for each probe the odds of an unseen neighbour.

        The features start with the share of all points that is seen, and end with that at each fill rate.
        """
        seen = covered * until[:, None]
        near = np.stack([seen @ blur for blur in self._blurs], axis=1)
        means = [side @ self.probes / (side.sum(axis=1, keepdims=True) + 1) for side in (seen, 1 - seen)]
        cells, share = seen @ self._cells / (self._cells.sum(axis=0) + 1e-9), seen @ self.masses.sum(axis=0)
        features = [share / self.masses.sum(), until, *means, cells, seen @ self._densities.T]
        return np.column_stack(features), ((1 - near).clip(0) / (near + 0.05)).astype(np.float32)

    def points(self, rows: np.ndarray, known: np.ndarray, odds: np.ndarray) -> np.ndarray:
        """Features of the `known` (regions, points) of a set: first their number, and last each fill rate's fit."""
        probe = self._tree.query(rows[:, : self.probes.shape[1]])[1]
        known, count = known.astype(np.float32), known.sum(axis=1, keepdims=True)
        mean, square, product = (known @ one / count.clip(1) for one in (rows, rows**2, rows * np.roll(rows, 1, 1)))
        spread, cells = np.sqrt((square - mean**2).clip(0)), known @ self._cells[probe]
        tops = [(known * (column + 5)).max(axis=1, initial=0) for column in rows.T[self.probes.shape[1] :]]
        beyond = np.log1p((odds[..., probe] * known[:, None]).sum(axis=-1))
        moments = mean, spread, product - mean * np.roll(mean, 1, 1)
        cells, fits = np.sqrt(cells / (count + 1)), known @ self._log_densities[probe]
        return np.column_stack([count, np.log1p(count), beyond, *moments, *tops, cells, fits])

    def law(self, summary: DataSummary, tilts: np.ndarray, *parts: np.ndarray) -> CountLaw:
        """From the features of the points, of the region and of the covariates, each with a row for each set."""
        assert self.network is not None
        return self.network(_features(summary, tilts, *parts))


def _features(summary: DataSummary, tilts: np.ndarray, points: Any, regions: Any, covariates: Any) -> np.ndarray:
    """The guess weighs the fill rates by where the seen points lie, and by how many they are.

    It allows for sets whose share in the region is not quite that of their rate.
    """
    rates, weights = np.asarray(summary.reference.fill_rates), tilted_weights(summary.reference, tilts, covariates)
    (points, fits), (regions, seen) = (np.split(np.float32(one), [-len(rates)], axis=1) for one in (points, regions))
    count, sizes, unseen = points[:, :1], summary.slots * rates, (1 - seen).clip(0)
    by_place = np.log(weights, dtype=np.float32) + (fits - count * np.log(seen + 1e-9)) / (1 + count / _INDEPENDENT)
    doubt = 0.03 + 0.15 * unseen**2 + 1 / (count + 1)
    posterior = softmax(by_place - (np.log((count + 0.5) / (sizes * seen + 0.5)) ** 2 / doubt + np.log(doubt)) / 2, 1)
    hidden = np.log1p(sizes * unseen)
    mean = (posterior * hidden).sum(axis=1, keepdims=True)
    variance = (posterior * ((hidden - mean) ** 2 + 0.02 + 0.2 * seen**2 + np.exp(-hidden) / 2)).sum(axis=1)
    others = np.log1p((sizes - count).clip(0)), np.log1p(count * unseen / (seen + 0.02))
    likely = [(odds * one).sum(axis=1) for odds in (posterior, softmax(by_place, 1)) for one in (np.log(rates), seen)]
    likely += [(posterior * one).sum(axis=1) for one in others]
    guess = np.column_stack([mean, np.log(variance) / 2, *likely])
    return np.hstack([guess, points, regions, covariates[:, : len(tilts) - 1]], dtype=np.float32)


def _probed(rng: np.random.Generator, summary: DataSummary, sets: SetList) -> HiddenCount:
    """Small sets get more than their share of the probes. A rare rate has nearly the pooled density."""
    odds = np.sqrt(sizes_of(sets))
    probes = np.array([rng.choice(sets[row]) for row in rng.choice(len(sets), _PROBES, p=odds / odds.sum())])
    tree, members = KDTree(probes), rates_given_size(summary.reference, summary.slots)[sizes_of(sets)]
    counts = np.array([np.bincount(tree.query(points)[1], minlength=_PROBES) for points in sets])
    masses, pooled = members.T @ counts, counts.mean(axis=0) + 1e-3
    prior = _PRIOR_SETS * summary.slots * np.asarray(summary.reference.fill_rates)[:, None] + 1
    return HiddenCount(probes.astype(np.float32), (masses + prior * pooled / pooled.sum()).astype(np.float32))


def fit_hidden(
    rng: np.random.Generator,
    summary: DataSummary,
    tilts: np.ndarray,
    sides: list[tuple[SetList, np.ndarray]],
    clock: int | None,
    steps: int,
) -> HiddenCount:
    """`sides` are the rows and covariates' features of the training and the validation sets. `clock` is a column."""
    dim = summary.dim
    hidden = _probed(rng, summary, [rows[:, :dim] for rows in sides[0][0] if len(rows)][:_MOST_SETS])
    low, high = random_boxes(rng.random((BOX_CHANCES, _REGIONS, _BOXES, dim), np.float32))
    unused = np.arange(_BOXES) > rng.choice(_BOXES, (_REGIONS, 1), p=[0.7, 0.2, 0.1])
    inverted, kind = rng.random((_REGIONS, 1)) < 0.1, rng.random(_REGIONS) + (clock is None)
    low[unused], until = FAR, np.where(kind < 0.5, rng.random(_REGIONS), 1)
    low[kind < 0.4], inverted[kind < 0.4] = FAR, True

    def inside(which: Any, places: np.ndarray) -> np.ndarray:
        return in_boxes(low[which], high[which], places.astype(np.float32)).any(axis=1) ^ inverted[which]

    regions, odds = hidden.regions(inside(slice(None), hidden.probes), until)

    def examples(sets: SetList, covariates: np.ndarray, wanted: float) -> Examples:
        wanted = min(wanted, _MOST_POINTS / (sizes_of(sets).mean() + 1), _MOST_NUMBERS / len(tilts))
        sets = sets[: int(min(_MOST_SETS, wanted / 4 + 1))]
        chosen, parts = rng.integers(_REGIONS, size=(len(sets), int(np.clip(wanted / len(sets), 1, _MOST_PER_SET)))), []
        for rows, which in zip(sets, chosen, strict=True):
            known = inside(which, rows[:, :dim])
            if clock is not None:
                known &= rows[:, clock] < ndtri(until[which, None])
            parts.append(hidden.points(rows, known, odds[which]))
        points, owner = np.concatenate(parts, dtype=np.float32), np.arange(len(sets)).repeat(chosen.shape[1])
        features = _features(summary, tilts, points, regions.astype(np.float32)[chosen.ravel()], covariates[owner])
        return Examples(features, sizes_of(sets)[owner] - points[:, 0])

    train, held_out = examples(*sides[0], _EXAMPLES_PER_STEP * steps + 64), examples(*sides[1], 2 * steps + 4)
    return dataclasses.replace(hidden, network=fit_counts(rng, train, held_out, steps, _WIDTH, whitened=True))
