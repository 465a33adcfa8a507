"""Sets as a source delivers them, with an account of everything that was left out."""

import dataclasses
import itertools
from collections import Counter
from collections.abc import Sequence
from typing import Any

import numpy as np

from efdm_jax.data.geography import Seam
from efdm_jax.data.window import Window
from efdm_jax.errors import EfdmError
from efdm_jax.sets import SetList, sizes_of
from efdm_jax.tables.attributes import Column
from efdm_jax.tables.columns import axis_names
from efdm_jax.tables.crs import DEGREES

SPLITS = ("train", "validation", "test")


@dataclasses.dataclass
class Collection:
    sets: SetList
    coords: tuple[str, ...]
    rows: int
    dropped: Counter[str] = dataclasses.field(default_factory=Counter)  # reason -> rows
    notes: list[str] = dataclasses.field(default_factory=list)  # what was decided on the user's behalf
    types: tuple[str, ...] = ()  # if there are any, the last column of a set is an index into them
    split: tuple[int, int] | None = None  # a fixed split: the first so many sets train, and the next so many validate
    parts: np.ndarray | None = None  # or for each set an index into `SPLITS`; a part that has none is dealt from train
    warnings: list[str] = dataclasses.field(default_factory=list)  # what looks wrong, and was left as it is
    degrees: tuple[int, int] | None = None  # the axes of longitude and latitude
    seam: Seam | None = None
    crs: str = ""
    marks: tuple[Column, ...] = ()  # their values follow the coordinates in each set
    covariates: tuple[Column, ...] = ()
    settings: np.ndarray | None = None  # (sets, covariates)
    incidental: bool = False  # the covariates came with the data, unasked
    window: Window | None = None
    labels: Any = None  # of the sets of a table: their first days, or their texts
    periods: np.ndarray | None = None  # with a history: the number of each set's period
    moments: np.ndarray | None = None  # and for each point that, plus the share of the period that has passed

    @property
    def system(self) -> str:
        """Of the coordinates, if it is known."""
        return self.crs or (DEGREES if self.degrees else "")

    def places(self) -> np.ndarray:
        return np.concatenate(self.sets)[:, : len(self.coords)]

    def set_attributes(self, marks: Sequence[Column], covariates: Sequence[tuple[Column, np.ndarray]]) -> None:
        """The values of the marks are in the sets already."""
        self.marks, self.covariates = tuple(marks), tuple(column for column, _ in covariates)
        self.settings = np.column_stack([values for _, values in covariates]) if covariates else None
        names = ["set", *self.coords, *(column.name for column in self.marks + self.covariates)]
        if twice := [name for name in names if names.count(name) > 1]:
            raise EfdmError(f"Samples would have two columns named {twice[0]!r}. Name it once, or rename one.")
        for column in self.marks + self.covariates:
            if pair := column.look_alikes():
                self.warnings.append(f"In {column.name}, {pair[0]!r} and {pair[1]!r} count as different categories.")
        for at, mark in enumerate(marks, len(self.coords)):
            if missing := sum(int(np.isnan(rows[:, at]).sum()) for rows in self.sets):
                self.notes.append(
                    f"{missing:,} point(s) have no {mark.name}, and train with one drawn from the others."
                )
        for column, values in covariates:
            if missing := int(np.isnan(values).sum()):
                self.notes.append(f"{missing:,} set(s) have no {column.name}, and count as a kind of their own.")

    def count_dropped(self, reason: str, rows: int | np.integer) -> None:
        if rows:
            self.dropped[reason] += int(rows)

    def drop_points(self, reason: str, unwanted: np.ndarray) -> None:
        """`unwanted` marks points in the order of `np.concatenate(self.sets)`."""
        if unwanted.any():
            marks = split_rows(unwanted, sizes_of(self.sets))
            self.sets = [points[~mark] for points, mark in zip(self.sets, marks, strict=True)]
            self.moments = None if self.moments is None else self.moments[~unwanted]
            self.count_dropped(reason, int(unwanted.sum()))


def from_sets(sets: SetList) -> Collection:
    return Collection(sets, axis_names(sets[0].shape[1]), rows=int(sizes_of(sets).sum()))


def split_rows(rows: np.ndarray, sizes: np.ndarray) -> SetList:
    return [rows[start:end] for start, end in itertools.pairwise([0, *np.cumsum(sizes).tolist()])]
