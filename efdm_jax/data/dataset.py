"""Sets split into training, validation and test, and thinned on request."""

import dataclasses
import hashlib
from typing import Any

import numpy as np

from efdm_jax.data.collection import SPLITS, Collection, split_rows
from efdm_jax.data.timeline import Timeline
from efdm_jax.sets import SetList, sizes_of
from efdm_jax.tables.attributes import Column

_BY_SPLIT = ("covariates", "periods")


@dataclasses.dataclass(frozen=True)
class Dataset:
    """The sets are whole, in the user's units. `keep` is applied as they are used, so that it can be redrawn."""

    train: SetList
    validation: SetList
    test: SetList
    keep: float
    covariates: dict[str, np.ndarray] = dataclasses.field(default_factory=dict)  # by split: (sets, covariates)
    periods: dict[str, np.ndarray] = dataclasses.field(default_factory=dict)  # by split, if there is a history
    timeline: Timeline | None = None
    incidental: bool = False  # nobody asked for the covariates, so they do not make it other data

    def thinned(self, split: str) -> SetList:
        """One fixed draw of the thinning."""
        rng = np.random.default_rng(SPLITS.index(split))
        return [thin(rng, points, kept_size(len(points), self.keep)) for points in getattr(self, split)]

    @property
    def owners(self) -> np.ndarray:
        """For each row of the training sets, which of them it is in."""
        return np.arange(len(self.train)).repeat(sizes_of(self.train))

    def covariates_of(self, split: str) -> np.ndarray:
        return self.covariates.get(split, np.empty((len(getattr(self, split)), 0)))

    def to_arrays(self) -> dict[str, np.ndarray]:
        arrays = {"keep": np.array(self.keep)}
        for split in SPLITS:
            sets = getattr(self, split)
            arrays |= {f"{split}_points": np.concatenate(sets), f"{split}_sizes": sizes_of(sets)}
        for name in _BY_SPLIT:
            arrays |= {f"{split}_{name}": values for split, values in getattr(self, name).items()}
        return arrays | (vars(self.timeline) if self.timeline else {})

    @classmethod
    def from_arrays(cls, arrays: dict[str, np.ndarray]) -> "Dataset":
        train, validation, test = (split_rows(arrays[f"{split}_points"], arrays[f"{split}_sizes"]) for split in SPLITS)
        covariates, periods = (
            {split: arrays[key] for split in SPLITS if (key := f"{split}_{name}") in arrays} for name in _BY_SPLIT
        )
        timeline = Timeline(arrays["moments"], arrays["rows"]) if periods else None
        return cls(train, validation, test, float(arrays["keep"]), covariates, periods, timeline)

    def fingerprint(self) -> str:
        digest = hashlib.sha256()
        for array in (dataclasses.replace(self, covariates={}) if self.incidental else self).to_arrays().values():
            digest.update(array.tobytes())
        return digest.hexdigest()


def kept_size(size: int, keep: float) -> int:
    return int(size * keep + 0.5)


def thin(rng: np.random.Generator, points: np.ndarray, size: int) -> np.ndarray:
    """At most `size` of the points, chosen uniformly."""
    return points if len(points) <= size else points[rng.choice(len(points), size, replace=False)]


def describe(found: Collection, keep: float) -> dict[str, Any]:
    """What training would see, for `efdm inspect` and the report. The coordinates are those before thinning."""
    points = np.concatenate(found.sets)
    sizes = np.array([kept_size(len(one), keep) for one in found.sets])
    thinned = len(points) - int(sizes.sum())
    fixed = found.parts is not None
    types = {name: int(np.sum(points[:, -1] == index)) for index, name in enumerate(found.types)}
    return {
        "rows": found.rows,
        "sets": len(sizes),
        "empty_sets": int(np.sum(sizes == 0)),
        "points": int(sizes.sum()),
        "dropped": dict(found.dropped) | ({"thinned by --keep": thinned} if thinned else {}),
        "size": {"min": int(sizes.min()), "median": float(np.median(sizes)), "max": int(sizes.max())},
        "coords": {
            name: {"min": float(column.min()), "mean": float(column.mean()), "max": float(column.max())}
            for name, column in zip(found.coords, points.T[: len(found.coords)], strict=True)
        },
        **({"split": {name: int(np.sum(found.parts == at)) for at, name in enumerate(SPLITS)}} if fixed else {}),
        **({"types": types} if types else {}),
        **({"marks": _ranges(found.marks, points[:, len(found.coords) :])} if found.marks else {}),
        **({"covariates": _ranges(found.covariates, found.settings)} if found.settings is not None else {}),
        "notes": list(found.notes),
        "warnings": list(found.warnings),
    }


def _ranges(columns: tuple[Column, ...], table: np.ndarray) -> dict[str, Any]:
    ranges: dict[str, Any] = {}
    for column, cells in zip(columns, table.T, strict=True):
        values = cells[~np.isnan(cells)]
        ranges[column.name] = {"missing": len(cells) - len(values)}
        if column.levels:
            counts = np.bincount(values.astype(int), minlength=len(column.levels)).tolist()
            ranges[column.name]["levels"] = dict(zip(column.levels, counts, strict=True))
        elif len(values):
            ranges[column.name] |= {
                "min": float(values.min()),
                "mean": float(values.mean()),
                "max": float(values.max()),
            }
    return ranges
