"""Formats 1 to 3 hold rows of the data in their fitted arrays. Saving such a run, or training it, takes them out."""

import dataclasses

import numpy as np

from efdm_jax.data.dataset import Dataset
from efdm_jax.legacy.marks import LaterMarks
from efdm_jax.runs.privacy import MOST_ROWS, ROWS_PER_SET, without_rows
from efdm_jax.runs.run import Run


def without_old_rows(version: int, run: Run, dataset: Dataset | None) -> Run:
    run, marks = dataclasses.replace(run, upgrade=None), run.marks
    if version > 3:
        return run
    if marks.columns and dataset is not None:
        fitted = LaterMarks.fit(marks.columns, np.concatenate(dataset.train)[:, len(run.coords) :], dataset.owners)
    elif marks.columns:
        levels = (np.arange(count := min(run.account["points"], MOST_ROWS)) + 0.5) / count
        channels = np.column_stack([np.interp(levels, shares, knots) for knots, shares in marks.laws])
        fitted = LaterMarks.fit_channels(marks.columns, channels, np.arange(count) // ROWS_PER_SET)
    if marks.columns:
        laws = zip(marks.laws, fitted.laws, marks.classes, strict=True)
        marks = dataclasses.replace(fitted, laws=tuple(old if classes else new for old, new, classes in laws))
    return without_rows(dataclasses.replace(run, marks=marks), dataset)
