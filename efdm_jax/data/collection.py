"""Sets as a source delivers them, with an account of everything that was left out."""

import dataclasses
from collections import Counter

import numpy as np

from efdm_jax.data.geography import Seam
from efdm_jax.sets import SetList, sizes_of


@dataclasses.dataclass
class Collection:
    sets: SetList
    coords: tuple[str, ...]
    rows: int
    dropped: Counter[str] = dataclasses.field(default_factory=Counter)  # reason -> rows
    notes: list[str] = dataclasses.field(default_factory=list)  # what was decided on the user's behalf
    types: tuple[str, ...] = ()  # if there are any, the last column of a set is an index into them
    split: tuple[int, int] | None = None  # a fixed split: the first so many sets train, and the next so many validate
    warnings: list[str] = dataclasses.field(default_factory=list)  # what looks wrong, and was left as it is
    degrees: tuple[int, int] | None = None  # the axes of longitude and latitude
    seam: Seam | None = None
    crs: str = ""

    def count_dropped(self, reason: str, rows: int | np.integer) -> None:
        if rows:
            self.dropped[reason] += int(rows)

    def drop_points(self, reason: str, unwanted: np.ndarray) -> None:
        """`unwanted` marks points in the order of `np.concatenate(self.sets)`."""
        if unwanted.any():
            marks = split_rows(unwanted, sizes_of(self.sets))
            self.sets = [points[~mark] for points, mark in zip(self.sets, marks, strict=True)]
            self.count_dropped(reason, int(unwanted.sum()))


def from_sets(sets: SetList) -> Collection:
    return Collection(sets, axis_names(sets[0].shape[1]), rows=int(sizes_of(sets).sum()))


def axis_names(dim: int) -> tuple[str, ...]:
    return tuple("xyz"[:dim]) if dim <= 3 else tuple(f"x{axis + 1}" for axis in range(dim))


def split_rows(rows: np.ndarray, sizes: np.ndarray) -> SetList:
    return np.split(rows, np.cumsum(sizes)[:-1]) if len(sizes) else []
