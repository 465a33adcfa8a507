"""Sets that a caller hands over as arrays, with their marks and covariates."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import polars as pl

from efdm_jax.data.collection import Collection, from_sets, split_rows
from efdm_jax.errors import EfdmError
from efdm_jax.sets import as_set_list, sizes_of
from efdm_jax.tables.attributes import Column, bare, of_each_set, parse_column
from efdm_jax.tables.numbers import NumberReader


def from_arrays(sets: Any, marks: Mapping[str, Any], covariates: Mapping[str, Any]) -> Collection:
    found = from_sets(as_set_list(sets))
    for index, points in enumerate(found.sets):
        if not np.isfinite(points).all():
            raise EfdmError(f"Set {index} has a coordinate that is NaN or infinite. Remove such points first.")
    sizes = sizes_of(found.sets)
    for name, values in marks.items():
        if [np.shape(one) for one in values] != [(size,) for size in sizes]:
            raise EfdmError(f"The mark {name!r} needs one array for each set, with one value for each point.")
    for name, values in covariates.items():
        if np.shape(values) != sizes.shape:
            raise EfdmError(f"The covariate {name!r} needs one value for each of the {len(sizes):,} sets.")

    marked = [_column(name, [value for one in values for value in one]) for name, values in marks.items()]
    if marked:
        found.sets = split_rows(np.column_stack([found.places(), *(values for _, values in marked)]), sizes)
    each = np.arange(len(sizes))
    settings = [of_each_set(*_column(name, values), each, len(sizes), str) for name, values in covariates.items()]
    found.set_attributes([column for column, _ in marked], settings)
    return found


def _column(request: str, values: Any) -> tuple[Column, np.ndarray]:
    floats = float | np.floating
    texts = [str(value).removesuffix(".0" if isinstance(value, floats) else "") for value in values]
    blanks = [value is None or (isinstance(value, floats) and np.isnan(value)) for value in values]
    cells = pl.Series([None if blank else text for text, blank in zip(texts, blanks, strict=True)], dtype=pl.String)
    return parse_column(request, bare(request), [(NumberReader(bare(request), "point", "", degrees=False), cells)])
