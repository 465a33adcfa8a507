"""The copy check: are generated sets closer to the training sets than unseen real sets are?"""

from typing import Any

import numpy as np
from scipy.spatial import KDTree

from efdm_jax.sets import SetList, sizes_of

COPY_THRESHOLD = 0.7
_MOST_QUERIES = 200
_SAME, _MOST = 1e-4, 0.8  # standardised; of the points
_LOOK_UPS = 4_000_000  # per direction; bounds the time at a few seconds


def copy_check(generated: SetList, test: SetList, train: SetList) -> dict[str, Any]:
    """Median Chamfer distance to the nearest training set, for generated and for test sets, and their ratio.

    Empty sets have no such distance and are passed over. Up to 200 sets of each kind are compared; where comparing
    each with every training set would take long, only with those nearest in size, mean and spread.
    """
    generated, test, train = ([points for points in sets if len(points)] for sets in (generated, test, train))
    generated, test = generated[:_MOST_QUERIES], test[:_MOST_QUERIES]
    result: dict[str, Any] = {"generated": None, "test": None, "ratio": None}
    if generated and test:
        affordable = int(_LOOK_UPS / (_MOST_QUERIES * sizes_of(train).mean()))
        candidates = min(max(affordable, 16), len(train))
        ours, theirs = (float(np.median(nearest_chamfer(sets, train, candidates))) for sets in (generated, test))
        result = {"generated": ours, "test": theirs, "ratio": ours / theirs if theirs else None}
        result |= {"generated_sets": len(generated), "test_sets": len(test), "candidates": candidates}
    return result


def are_own(sets: SetList, train: SetList, held_out: SetList) -> bool:
    """Whether most points are in sets that repeat real ones, marks and all, where real sets do not do so by chance."""
    pooled = np.concatenate(train)
    given = np.isfinite(np.concatenate(sets)).any(axis=0)
    centre, scale = np.nanmean(pooled, axis=0), np.nanstd(pooled, axis=0) + 1e-12

    def signatures(side: SetList) -> np.ndarray:
        scaled = (np.nan_to_num((one - centre) / scale)[:, given] for one in side)
        return np.array([[len(one), *one.mean(0), *(one.T @ one.sum(1) / len(one))] for one in scaled if len(one)])

    def share(ours: np.ndarray, theirs: np.ndarray) -> float:
        return np.average(KDTree(theirs).query(ours, p=np.inf)[0] < _SAME, weights=ours[:, 0])

    if not (given.any() and any(map(len, held_out))):
        return False
    ours, seen, unseen = map(signatures, (sets, train, held_out))
    return share(ours, np.vstack([seen, unseen])) > _MOST > 2 * share(unseen, seen)


def nearest_chamfer(queries: SetList, train: SetList, candidates: int) -> np.ndarray:
    """For each query, the least sum of the two mean nearest-point distances over its candidate training sets."""
    shortlist = KDTree(_outlines(train)).query(_outlines(queries), k=range(1, candidates + 1))[1]
    chamfer = np.array(
        [_mean_distances(queries[row], [train[i] for i in picks]) for row, picks in enumerate(shortlist)]
    )
    for index in np.unique(shortlist):
        rows, columns = np.nonzero(shortlist == index)
        chamfer[rows, columns] += _mean_distances(train[index], [queries[row] for row in rows])
    return chamfer.min(axis=1)


def _outlines(sets: SetList) -> np.ndarray:
    return np.array([[0.2 * np.log(len(points)), *points.mean(axis=0), *points.std(axis=0)] for points in sets])


def _mean_distances(target: np.ndarray, sets: SetList) -> np.ndarray:
    """For each set, the mean distance from its points to the nearest point of `target`."""
    sizes = sizes_of(sets)
    return np.add.reduceat(KDTree(target).query(np.concatenate(sets))[0], np.cumsum(sizes) - sizes) / sizes
