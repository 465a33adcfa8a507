"""Sets that a caller hands over as arrays, with their marks and covariates."""

import re
import unicodedata
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from efdm_jax.data.collection import SPLITS, Collection, from_sets, split_rows
from efdm_jax.data.split import part_of, split_by_label
from efdm_jax.errors import EfdmError
from efdm_jax.sets import PointSets, as_set_list, sizes_of, typed_rows
from efdm_jax.tables.attributes import AS_CATEGORY, MOST_LEVELS, Column, bare, categories, components, of_each_set
from efdm_jax.tables.table import MISSING

_NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?")


def from_arrays(
    sets: Any,
    marks: Mapping[str, Any],
    covariates: Mapping[str, Any],
    types: Sequence[str] | None = None,
    split: Sequence[str] | None = None,
) -> Collection:
    found = from_sets(as_set_list(sets))
    for index, points in enumerate(found.sets):
        if not np.isfinite(points).all():
            raise EfdmError(f"Set {index} has a coordinate that is NaN or infinite. Remove such points first.")
    sizes = sizes_of(found.sets)
    for name, values in marks.items():
        if [np.shape(one) for one in values] != [(size,) for size in sizes]:
            raise EfdmError(f"The mark {name!r} needs one array for each set, with one value for each point.")
    numbers: dict[str, Any] = {}
    for name, values in covariates.items():
        if np.shape(values)[:1] != sizes.shape or np.ndim(values) > 2:
            raise EfdmError(
                f"The covariate {name!r} needs one value, or one vector, for each of the {len(sizes):,} sets."
            )
        numbers |= components(name, np.asarray(values, float)) if np.ndim(values) == 2 else {name: values}

    marked = [_column(name, [value for one in values for value in one]) for name, values in marks.items()]
    if marked:
        found.sets = split_rows(np.column_stack([found.places(), *(values for _, values in marked)]), sizes)
    each = np.arange(len(sizes))
    settings = [of_each_set(*_column(name, values), each, len(sizes), str) for name, values in numbers.items()]
    found.set_attributes([column for column, _ in marked], settings)
    if isinstance(sets, PointSets) and sets.types is not None:
        _add_types(found, np.concatenate(typed_rows(sets))[:, -1], types)
    elif types is not None:
        raise EfdmError("`types` names the types of a PointSets that has some, and these sets have none.")
    if isinstance(sets, PointSets) and (
        unused := {*(sets.marks or ()), *(sets.covariates or ())} - {*marks, *covariates}
    ):
        found.warnings.append(
            f"Not learned, as `marks` and `covariates` do not give them: {', '.join(sorted(unused))}."
        )
    if split is not None:
        if np.shape(split) != sizes.shape:
            raise EfdmError(
                f"For arrays, the split needs one of {', '.join(SPLITS)} for each of the {len(sizes):,} sets."
            )
        split_by_label(found, part_of(*_column("split" + AS_CATEGORY, split)), False, "index {}".format)
    return found


def _add_types(found: Collection, indices: np.ndarray, names: Sequence[str] | None) -> None:
    if np.any((indices < 0) | (indices % 1 != 0)):
        raise EfdmError("Types must be whole numbers from 0. Name them with `types`.")
    count = int(indices.max(initial=0)) + 1
    if count > MOST_LEVELS:
        raise EfdmError(f"The types run to {count - 1:,}, and the limit is {MOST_LEVELS} types. Number them from 0.")
    found.types = tuple(map(str, range(count) if names is None else names))
    if len(set(found.types)) < max(count, len(found.types)):
        raise EfdmError(f"The types run from 0 to {count - 1}, so `types` needs {count} names, each once.")
    found.sets = split_rows(np.column_stack([np.concatenate(found.sets), indices]), sizes_of(found.sets))


def _column(request: str, values: Any) -> tuple[Column, np.ndarray]:
    """Numbers if all values are, and else categories. As in a table, 007 is a label."""
    if getattr(values, "dtype", None) == np.float64 and request == bare(request) and np.isfinite(values).all():
        return Column(request), np.asarray(values)
    name, texts = bare(request), list(map(_text, values))
    if not any(texts):
        raise EfdmError(f"{name!r} has no values, so there is nothing to learn from it. Leave it out.")
    distinct = set(texts)
    numbers = {text: float(text) for text in distinct if _NUMBER.fullmatch(text)}
    if numbers and not request.endswith(AS_CATEGORY) and not any(re.fullmatch(r"0\d+", text) for text in numbers):
        words = {text for text in distinct - numbers.keys() if text.lower() not in ("", "nan", "inf", "-inf", *MISSING)}
        if not words:
            return Column(name), np.array([numbers.get(text, np.nan) for text in texts])
        if sum(text in words for text in texts) < sum(text in numbers for text in texts):
            raise EfdmError(
                f"{name!r} holds numbers and also text such as {min(words)!r}. "
                f"Mend those values, or name it as {name}{AS_CATEGORY}."
            )
    column, indices = categories(name, distinct)
    return column, np.array([indices[text] for text in texts], float)


def _text(value: Any) -> str:
    if isinstance(value, float | np.floating):
        return "" if np.isnan(value) else str(value).removesuffix(".0")
    return "" if value is None else unicodedata.normalize("NFC", str(value).strip())
