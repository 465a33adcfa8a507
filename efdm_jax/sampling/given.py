"""Sets that a caller hands to a trained model, as rows like its own."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from efdm_jax.data.collection import split_rows
from efdm_jax.errors import EfdmError
from efdm_jax.runs.run import Run
from efdm_jax.sets import PointSets, SetList, as_set_list, sizes_of
from efdm_jax.tables.attributes import TYPE


class GivenSets(NamedTuple):
    sets: SetList  # places, as they are written, and then marks, which are NaN where none is given
    covariates: np.ndarray  # (sets, covariates)

    @classmethod
    def of(cls, run: Run, sets: Any, given: Mapping[str, Any] | None) -> "GivenSets":
        rows, own = rows_of(run, sets), sets.covariates if isinstance(sets, PointSets) else None
        return cls(rows, run.covariates.rows_of(dict(own or {}) | dict(given or {}), len(rows)))


def rows_of(run: Run, sets: Any) -> SetList:
    padded = sets if isinstance(sets, PointSets) else PointSets(None, None)
    dim = len(run.coords)
    try:
        places = as_set_list([*(sets.to_list() if padded is sets else sets), np.empty((0, dim))])[:-1]
    except (EfdmError, TypeError) as error:
        raise EfdmError(
            f"The sets must be a PointSets, or a list of arrays of shape (points, {dim}). {error}"
        ) from error
    if not places or not np.isfinite(rows := np.concatenate(places)).all():
        raise EfdmError(f"Give one or more sets, whose points have finite values of {', '.join(run.coords)}.")
    marks = dict(padded.marks or {}) | ({} if padded.types is None else {TYPE: padded.types})
    values = [
        column.values_of(np.asarray(marks[column.name])[np.asarray(padded.mask)])
        if column.name in marks
        else np.full(len(rows), np.nan)
        for column in run.marks.columns
    ]
    return split_rows(np.column_stack([rows, *values]), sizes_of(places))


def check_whole(run: Run, sets: SetList, purpose: str) -> None:
    """A few blanks are filled in at random, as in training."""
    values = np.concatenate(sets)[:, len(run.coords) :]
    if run.marking and len(values) and (blank := np.isnan(values).all(axis=0)).any():
        raise EfdmError(
            f"{purpose} takes whole events, and these lack {run.marks.columns[blank.argmax()].name!r}. Give it as a "
            "column or, in Python, among the `marks` of a PointSets."
        )
