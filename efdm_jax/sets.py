"""Point sets of varying size, as a padded batch."""

from __future__ import annotations

import dataclasses
from collections.abc import Iterable
from typing import Any

import jax
import numpy as np
from numpy.typing import ArrayLike

from efdm_jax.errors import EfdmError

SetList = list[np.ndarray]  # ragged form: one (n_i, d) float64 array per set; types, if any, are one more column


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class PointSets:
    """A batch of point sets in a fixed number of slots. It is a pytree of NumPy or JAX arrays.

    Attributes:
        points: (sets, slots, dim) coordinates. Those of unused slots mean nothing.
        mask: (sets, slots), true where a slot holds a point. Points may sit in any slots.
        types: (sets, slots) for a model with types, such as the species of trees: indices into `Model.types`.
        marks: for a model with marks or times, (sets, slots) NumPy arrays by name: numbers, or labels as text.
        covariates: for a model with covariates, (sets,) NumPy arrays by name, likewise.

    From `Model.sampler`, labels are indices into `Model.levels`. Inside training, `marks` and `covariates` are each
    one array of what the model sees.
    """

    points: Any
    mask: Any
    types: Any = None
    marks: Any = None
    covariates: Any = None

    @classmethod
    def from_list(cls, sets: Iterable[ArrayLike], slots: int | None = None) -> PointSets:
        """Pad (n_i, d) arrays to `slots` slots, by default the size of the largest."""
        arrays = as_set_list(sets)
        sizes = sizes_of(arrays)
        largest = int(sizes.max())
        slots = largest if slots is None else slots
        if largest > slots:
            raise EfdmError(f"A set of {largest} points does not fit into {slots} slots. Ask for more slots.")
        mask = np.arange(slots) < sizes[:, None]
        points = np.zeros((*mask.shape, arrays[0].shape[1]))
        points[mask] = np.concatenate(arrays)
        return cls(points, mask)

    def to_list(self) -> SetList:
        """One (n_i, d) NumPy array per set, whatever the number of batch axes."""
        points, mask = np.asarray(self.points), np.asarray(self.mask)
        return [points[index][mask[index]] for index in np.ndindex(mask.shape[:-1])]

    @property
    def sizes(self) -> Any:
        """The number of points in each set."""
        return self.mask.sum(axis=-1)

    def __len__(self) -> int:
        return len(self.mask)


def sizes_of(sets: SetList) -> np.ndarray:
    return np.array([len(points) for points in sets], dtype=np.int64)


def typed_sets(sets: SetList, slots: int | None = None) -> PointSets:
    """Pad sets whose last column is the type."""
    padded = PointSets.from_list(sets, slots)
    return PointSets(padded.points[..., :-1], padded.mask, padded.points[..., -1].astype(np.int32))


def typed_rows(sets: PointSets | Iterable[ArrayLike]) -> SetList:
    """The reverse of `typed_sets`. Sets without types are as `as_set_list` gives them."""
    if not isinstance(sets, PointSets) or sets.types is None:
        return as_set_list(sets)
    if np.shape(sets.types) != np.shape(sets.mask):
        raise EfdmError(f"The types have shape {np.shape(sets.types)}, but need that of the mask, {sets.mask.shape}.")
    return as_set_list(PointSets(np.concatenate([sets.points, np.asarray(sets.types)[..., None]], -1), sets.mask))


def as_set_list(sets: PointSets | Iterable[ArrayLike]) -> SetList:
    """Check a caller's sets and give each the shape (n_i, d). An empty set may be written `[]`."""
    arrays = []
    for index, points in enumerate(sets.to_list() if isinstance(sets, PointSets) else sets):
        try:
            array = np.asarray(points, dtype=np.float64)
        except (TypeError, ValueError) as error:
            raise EfdmError(f"Set {index} is not an array of numbers: {error}") from error
        if array.shape != (0,) and (array.ndim != 2 or array.shape[1] == 0):
            raise EfdmError(
                f"Set {index} has shape {array.shape}, but a set must have shape (points, dimensions). "
                "For points on a line, use points.reshape(-1, 1)."
            )
        arrays.append(array)
    dims = sorted({array.shape[1] for array in arrays if array.ndim == 2})
    if not dims:
        raise EfdmError("There are no points. Give a list of arrays of shape (points, dimensions).")
    if len(dims) > 1:
        raise EfdmError(f"The sets differ in their number of dimensions: {dims}. They must all have the same.")
    return [array.reshape(-1, dims[0]) for array in arrays]
