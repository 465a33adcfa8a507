"""The classifier's test of generated sets against real ones, as written to metrics.json."""

from typing import Any

import numpy as np

from efdm_jax.classifier.features import Feature, Features
from efdm_jax.classifier.forest import FEWEST_ROWS, Separation, separate
from efdm_jax.classifier.links import Links
from efdm_jax.fitting.space import Space, rounding_step
from efdm_jax.sets import SetList

_MOST_SETS = 1000  # on each side
_JITTER = 1e-4  # standardised; it hides the last digits of a file or of float32
_COARSEST_FORMAT = 0.01  # standardised; samples that are rounded more than this are at fault
_OF_MARKS = 160  # features, at most
_CLUES, _SUSPECTS, _BINS = 3, 4, 30


class TwoSampleTest:
    """Sets are in the data's units, with the marks of any `links`. Validation sets, on neither side, are the map."""

    def __init__(
        self, space: Space, coords: tuple[str, ...], validation: SetList, test: SetList, links: Links | None = None
    ) -> None:
        self._space, self._coords, self._mapped, self._links = space, coords, validation, links
        self._test = [test[row] for row in _some(test)]
        self._real = np.concatenate(validation + test)[:, : len(coords)]
        self._step = _steps(self._real)
        self._seen: dict[bytes, tuple[Features, np.ndarray]] = {}

    def __call__(self, sets: SetList) -> dict[str, Any]:
        """The AUC and its interval, what gave the sets away, and the numbers of those that it was surest of."""
        rows = _some(sets)
        sets = [sets[row] for row in rows]
        if min(len(sets), len(self._test)) < FEWEST_ROWS or not any(map(len, self._mapped)):
            return {"auc": None, "low": None, "high": None, "clues": [], "suspects": []}
        own = _steps(np.concatenate(sets)[:, : len(self._coords)])
        step = np.maximum(self._step, own * (own <= _COARSEST_FORMAT * self._space.scale))
        if step.tobytes() not in self._seen:
            features = Features(self._alike(self._mapped, step, 0))
            self._seen[step.tobytes()] = features, features(self._alike(self._test, step, 1))
        features, theirs = self._seen[step.tobytes()]
        ours, names = features(self._alike(sets, step, 2)), features.names(self._coords)
        if self._links:
            tables = [self._links.table(side, self._coords, own_scale=False) for side in (sets, self._test)]
            more = [(table.sums / (table.weights + 1e-12))[:, :_OF_MARKS] for table in tables]
            ours, theirs, names = np.hstack([ours, more[0]]), np.hstack([theirs, more[1]]), names + tables[0].names
        found = separate(ours, theirs)
        return {
            **{key: getattr(found, key) for key in ("auc", "low", "high")},
            "clues": _clues(found, names, ours, theirs),
            "suspects": rows[np.argsort(-found.suspicion)[:_SUSPECTS]].tolist(),
        }

    def _alike(self, sets: SetList, step: np.ndarray, seed: int) -> SetList:
        """Rounded as the other side is, or the classifier would read the file format."""
        rng, grid = np.random.default_rng(seed), np.where(step > 0, step, 1)
        origin = np.where(step == self._step, self._real[0], 0)
        places = (one[:, : len(step)] for one in sets)
        rounded = (np.where(step > 0, origin + np.rint((one - origin) / grid) * grid, one) for one in places)
        return [rng.normal(self._space.standardise(points), _JITTER) for points in rounded]


def _some(sets: SetList) -> np.ndarray:
    return np.random.default_rng(0).permutation(len(sets))[:_MOST_SETS]


def _steps(points: np.ndarray) -> np.ndarray:
    return np.array([rounding_step(column) if len(column) else 0.0 for column in points.T])


def _clues(found: Separation, names: list[Feature], ours: np.ndarray, theirs: np.ndarray) -> list[dict[str, Any]]:
    """The most used feature of each of the most used families, with its histogram on both sides."""
    leading: dict[str, int] = {}
    for column in np.argsort(-found.importance):
        leading.setdefault(names[column].family, int(column))
    clues = []
    for column in list(leading.values())[:_CLUES]:
        sides = {"generated": ours[:, column], "real": theirs[:, column]}
        edges = np.histogram_bin_edges(np.quantile(np.concatenate(list(sides.values())), [0.01, 0.99]), _BINS)
        shares = {side: (np.histogram(one, edges)[0] / len(one)).tolist() for side, one in sides.items()}
        clues.append(names[column]._asdict() | {"how": _how(*sides.values()), "edges": edges.tolist()} | shares)
    return clues


def _how(ours: np.ndarray, theirs: np.ndarray) -> str:
    """Whether the generated values are shifted or spread, by their ranks among the real ones."""
    ranks = sum(np.searchsorted(np.sort(theirs), ours, side) for side in ("left", "right")) / (2 * len(theirs))
    shift, spread = np.mean(ranks) - 0.5, 2 * np.mean(np.abs(ranks - 0.5)) - 0.5
    if 1.5 * abs(shift) >= abs(spread):
        return "is higher" if shift > 0 else "is lower"
    return "varies more" if spread > 0 else "varies less"
