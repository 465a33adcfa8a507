"""What marks and times have to do with each other, with the place, and with those of neighbours.

Each statistic is the mean of a value that a point has, so it serves one set as well as a whole collection. A link is
about a correlation, and is 0 where there is none.
"""

import itertools
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree
from scipy.special import ndtri

from efdm_jax.classifier.features import Feature
from efdm_jax.sets import SetList, sizes_of
from efdm_jax.tables.attributes import Column

LAW = "law of a mark"
_RANKS = (0.1, 0.5, 0.9, 0.99)
_MOST_LEVELS, _MOST_POINTS, _OTHERS = 6, 60_000, 4  # of a label, in its links; in all; at random from a point's set
_SOON = 0.2  # of the mean gap between the times of a set
_CLEAR, _SLIGHT = 4.0, 0.03  # standard errors; a correlation


class Table(NamedTuple):
    """Each is (sets, statistics). A point of a set of n weighs 1 / sqrt(n), so that a few huge sets do not rule."""

    names: list[Feature]
    sums: np.ndarray
    weights: np.ndarray

    @property
    def means(self) -> np.ndarray:
        return self.sums.sum(axis=0) / (self.weights.sum(axis=0) + 1e-12)

    @property
    def variances(self) -> np.ndarray:
        """Of the means, with sets as the independent units."""
        return np.sum((self.sums - self.means * self.weights) ** 2, axis=0) / (self.weights.sum(axis=0) + 1e-12) ** 2


class Points(NamedTuple):
    """Of many sets, one after the other, each in random order."""

    owners: np.ndarray
    places: np.ndarray  # standardised
    values: np.ndarray  # (points, marks): the normal scores of numbers among the real ones, and the indices of labels

    def nearest(self, coordinates: np.ndarray) -> np.ndarray:
        """Each point's nearest other of its own set. For a lone point it means nothing."""
        apart = np.column_stack([coordinates, (2 + 2 * np.ptp(coordinates, axis=0).sum()) * self.owners])
        first, second = KDTree(apart).query(apart, k=2)[1].clip(max=len(apart) - 1).T
        return np.where(first == np.arange(len(apart)), second, first)


class Links:
    """Rows are places in the data's units, and then marks. The `real` sets say what the usual values are."""

    def __init__(
        self, columns: Sequence[Column], standardise: Callable[[np.ndarray], np.ndarray], real: SetList
    ) -> None:
        self.clock = next((at for at, column in enumerate(columns) if column.days), None)
        daily = [Column("the time of day") for column in columns if column.days > 1]
        self.columns, self._count, self._standardise, self._real = [*columns, *daily], len(columns), standardise, real
        self._usual = [np.sort(cells[~np.isnan(cells)]) for cells in self._values(np.concatenate(real)).T]

    def _values(self, rows: np.ndarray) -> np.ndarray:
        values = rows[:, -self._count :]
        return np.column_stack([values, values[:, self.clock] % 24]) if len(self.columns) > self._count else values

    def points(self, sets: SetList) -> Points:
        """A blank number is filled in at random, as it is for training."""
        rng, sizes = np.random.default_rng(0), sizes_of(sets)
        rows = np.concatenate([rng.permutation(one) for one in sets])
        values = np.nan_to_num(self._values(rows), nan=-1)
        for at, (cells, usual) in enumerate(zip(self._values(rows).T, self._usual, strict=True)):
            if not self.columns[at].levels and len(usual):
                cells = np.where(np.isnan(cells), rng.choice(usual, len(cells)), cells)
                slack = 1e-6 * np.abs(cells)  # for the last digits of a file or of float32
                ranks = np.searchsorted(usual, cells - slack) + np.searchsorted(usual, cells + slack, "right")
                values[:, at] = ndtri((ranks + 1) / (2 * len(usual) + 2))
        return Points(np.arange(len(sets)).repeat(sizes), self._standardise(rows[:, : -self._count]), values)

    def some(self, sets: SetList) -> SetList:
        """As many as are quick to look at."""
        order = np.random.default_rng(0).permutation(len(sets))
        return [sets[at] for at in order[: max(np.sum(sizes_of(sets)[order].cumsum() <= _MOST_POINTS), 100)]]

    def table(self, sets: SetList, axes: Sequence[str] = (), own_scale: bool = True) -> Table:
        """With their `own_scale`, links are correlations within these sets, whatever the laws of their marks."""
        points, sizes = self.points(sets or self._real[:1]), sizes_of(sets)
        if not len(points.owners):
            empty = self.table([max(self._real, key=len)], axes)
            return Table(empty.names, *np.zeros((2, len(sets), len(empty.names))))
        scale = points if own_scale else self.points(self.some(self._real))
        names, sums, weights = [], [], []
        for name, values, fewest in itertools.chain(self._laws(points), self._links(points, scale, sizes, axes)):
            weight = (sizes >= fewest) / np.sqrt(sizes.clip(1))
            names.append(name)
            sums.append(weight * np.bincount(points.owners, values, len(sets)))
            weights.append(weight * sizes)
        return Table(names, np.transpose(sums), np.transpose(weights))

    def _levels(self, at: int) -> np.ndarray:
        """From the most common down. A number has none."""
        counts = np.diff(np.searchsorted(self._usual[at], np.arange(len(self.columns[at].levels) + 1)))
        return np.argsort(-counts, kind="stable")

    def _laws(self, points: Points) -> Iterator[tuple[Feature, np.ndarray, int]]:
        for at, (column, cells, usual) in enumerate(zip(self.columns, points.values.T, self._usual, strict=True)):
            if column.levels:
                for level in self._levels(at)[: 4 * _MOST_LEVELS]:
                    yield Feature(LAW, f"the share with {column.name} {column.levels[level]!r}"), cells == level, 1
            elif len(usual):
                for value in np.unique(np.quantile(usual, _RANKS, method="lower")):
                    edge = ndtri((2 * np.searchsorted(usual, value, "right") + 0.5) / (2 * len(usual) + 2))
                    yield Feature(LAW, f"the share with {column.name} above {value:.4g}"), cells > edge, 1
                lowest = cells < ndtri(1.5 / (2 * len(usual) + 2))
                yield Feature(LAW, f"the share with {column.name} below all real ones"), lowest, 1

    def _scores(self, points: Points) -> tuple[list[tuple[int, str]], np.ndarray]:
        """A column for each number and for each common label, with its mark and its name."""
        names, columns = [], []
        for at, (column, cells) in enumerate(zip(self.columns, points.values.T, strict=True)):
            levels = self._levels(at)[: min(len(column.levels) - (len(column.levels) == 2), _MOST_LEVELS)]
            names += [(at, f"{column.name} {column.levels[one]!r}") for one in levels] or [(at, column.name)]
            columns += [cells == one for one in levels] or [cells]
        return names, np.array(columns, float)

    def _links(
        self, points: Points, scale: Points, sizes: np.ndarray, axes: Sequence[str]
    ) -> Iterator[tuple[Feature, np.ndarray, int]]:
        """With each, the fewest points that a set needs for it."""
        (owners, places, values), rng = points, np.random.default_rng(0)
        size, start = sizes[owners], (sizes.cumsum() - sizes)[owners]
        steps = 1 + (rng.random((_OTHERS, len(size))) * (size - 1)).astype(int)
        others, near = start + (np.arange(len(size)) - start + steps) % size, {"space": points.nearest(places)}
        if self.clock is not None:
            near["time"] = points.nearest(values[:, [self.clock]])
        axes = axes or [f"axis {at + 1}" for at in range(places.shape[1])]

        for at, column in enumerate(self.columns[: self._count]):
            alike = self.likeness(at, values[:, at], scale.values[:, at])
            in_set = alike(others).mean(axis=0)
            yield Feature("marks within a set", f"the likeness of {column.name} within a set"), in_set, 2
            for way, nearest in near.items():
                if (at, way) != (self.clock, "time"):
                    name = f"the likeness of {column.name} between neighbours in {way}"
                    yield Feature("marks of neighbours", name), alike(nearest) - in_set, 3
        if self.clock is not None:
            times, family = values[:, self.clock], "space and time"
            to_next, to_any = (np.linalg.norm(places[one] - places, axis=-1) for one in (near["time"], others))
            yield Feature(family, "the nearness of neighbours in time"), np.sign(to_any - to_next).mean(axis=0), 3
            soon = np.abs(times[near["time"]] - times) * (size - 1) * np.exp(-(times**2) / 2) / 2.507 < _SOON
            yield Feature(family, "the bunching of times"), soon - (1 - np.exp(-2 * _SOON)), 2
            for (way, nearest), (axis, along) in itertools.product(near.items(), zip(axes, places.T, strict=True)):
                drift = np.sign((times[nearest] - times) * (along[nearest] - along))
                yield Feature(family, f"the drift along {axis} between neighbours in {way}"), drift, 2

        (names, scores), usual = self._scores(points), self._scores(scale)[1]
        scores, wheres = _standard(scores, usual), [*axes, "the distance from the centre", "the size of the set"]
        for (_, name), score in zip(names, scores, strict=True):
            for where, other in zip(wheres, _standard(_whereabouts(points), _whereabouts(scale)), strict=True):
                yield Feature("marks and places", f"the link of {name} to {where}"), score * other, 1
        for ((one, name), score), ((other, second), more) in itertools.combinations(zip(names, scores, strict=True), 2):
            if one != other:
                yield Feature("marks of one point", f"the link of {name} to {second}"), score * more, 1

    def likeness(self, at: int, cells: np.ndarray, usual: np.ndarray) -> Callable[..., np.ndarray]:
        """Of a mark, between these points and others: 1 if it is the same, and on average 0 for any two."""
        label = bool(self.columns[at].levels)
        apart = 1 - np.sum((np.unique(usual, return_counts=True)[1] / len(usual)) ** 2) if label else 2 * usual.var()

        def alike(others: np.ndarray, own: slice | np.ndarray = slice(None)) -> np.ndarray:
            gaps = cells[own] - cells[others]
            return (1 - (gaps != 0 if label else gaps**2) / max(apart, 1e-9)) * (apart > 1e-9)

        return alike

    def between_neighbours(self) -> bool:
        """Whether, in the real sets, neighbours bear on each other's marks or times."""
        table = self.table(self.some(self._real))
        near = np.array(["neighbours" in name for _, name in table.names])
        return bool(np.any(near & (np.abs(table.means) > _SLIGHT + _CLEAR * np.sqrt(table.variances))))

    def pace(self) -> float:
        """The usual distance between real neighbours in space, over that between their times."""
        points = self.points(self.some(self._real))
        nearest = points.nearest(points.places)
        if self.clock is None or not (paired := points.owners[nearest] == points.owners).any():
            return 1.0
        both = points.places, points.values[:, [self.clock]]
        in_space, in_time = (np.median(np.linalg.norm(one[nearest] - one, axis=1)[paired]) for one in both)
        return float(in_space / (in_time + 1e-9))


def _whereabouts(points: Points) -> np.ndarray:
    places = points.places.clip(-4, 4)
    return np.vstack([places.T, np.linalg.norm(places, axis=1), np.log(np.bincount(points.owners)[points.owners])])


def _standard(rows: np.ndarray, usual: np.ndarray) -> np.ndarray:
    deviations = usual.std(axis=1, keepdims=True)
    return (rows - usual.mean(axis=1, keepdims=True)) / np.where(deviations > 1e-9, deviations, np.inf)
