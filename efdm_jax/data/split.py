"""Which sets train, validate and test: at random, by a label, or by a date."""

import dataclasses
from collections.abc import Callable
from typing import Any

import numpy as np

from efdm_jax.data.collection import SPLITS, Collection
from efdm_jax.data.dataset import Dataset, kept_size
from efdm_jax.data.timeline import Timeline
from efdm_jax.errors import EfdmError
from efdm_jax.sets import SetList
from efdm_jax.tables.attributes import Column
from efdm_jax.tables.periods import first_day, period_at

TRAIN, VALIDATION, TEST = range(3)
_FEWEST_SETS = 5
_LABELS = {"train": TRAIN, "training": TRAIN, "test": TEST, "testing": TEST}
_LABELS |= dict.fromkeys(["validation", "validate", "valid", "val", "dev"], VALIDATION)


def part_of(column: Column, values: np.ndarray) -> np.ndarray:
    """Labels as indices into `SPLITS`, and NaN for a blank."""
    for label in column.levels:
        if label and label.lower() not in _LABELS:
            raise EfdmError(f"The split {column.name!r} holds {label!r}. Its values must be {', '.join(SPLITS)}.")
    return np.array([_LABELS.get(label.lower(), np.nan) for label in column.levels])[values.astype(int)]


def split_by_label(found: Collection, parts: np.ndarray, periods: bool, title: Callable[[int], str]) -> None:
    """`parts` has a value for each set. A period with no rows goes with the one before it."""
    blank = np.isnan(parts)
    quiet = blank & periods & np.array([not len(rows) for rows in found.sets])
    if (unlabelled := np.flatnonzero(blank & ~quiet)).size:
        raise EfdmError(
            f"{len(unlabelled):,} set(s), such as that of {title(int(unlabelled[0]))}, have no value for the split. "
            f"Give each one of {', '.join(SPLITS)}."
        )
    if quiet.any():
        found.notes.append(f"{quiet.sum():,} period(s) with no rows are in the same part as the period before.")
    found.parts = parts[np.maximum.accumulate(np.where(blank, 0, np.arange(len(parts))))].astype(int)
    for part in (VALIDATION, TEST):
        if part not in found.parts:
            found.notes.append(f"No set is marked {SPLITS[part]}, so some that are marked train are held out for that.")


def split_by_date(found: Collection, periods: np.ndarray, every: str, date: str, validation: float) -> None:
    """The period that holds `date` is the first to test, so that training sees no event from that day on."""
    first = period_at(date, every, "--test_from")
    earlier = int(np.sum(periods < first))
    if not 2 <= earlier < len(periods):
        raise EfdmError(
            f"--test_from={date} leaves {earlier:,} {every}(s) before it and {len(periods) - earlier:,} to test. The "
            f"data runs from {first_day(periods[0], every)} to {first_day(periods[-1], every)}; give a date within it."
        )
    trained = earlier - max(round(validation * earlier), 1)
    found.parts = np.searchsorted([trained, earlier], np.arange(len(periods)), side="right")
    starts = first_day(np.array([periods[trained], first]), every)
    found.notes.append(f"The {every}s from {starts[0]} validate, and those from {starts[1]} test.")


def split_collection(found: Collection, options: Any) -> Dataset:
    """`options` is the `data` section of a config."""
    if found.split is not None:
        train, held = found.split[0], sum(found.split)
        rows = [] if found.settings is None else np.split(found.settings, [train, held])
        settings = dict(zip(SPLITS, rows, strict=False))
        sets = found.sets[:train], found.sets[train:held], found.sets[held:]
        return Dataset(*sets, options.keep, settings, incidental=found.incidental)
    shares = options.validation, options.test
    if not options.get("history"):
        dataset = split_sets(found.sets, options.keep, *shares, options.seed, found.settings, found.parts)
        return dataclasses.replace(dataset, incidental=found.incidental)
    if found.periods is None:
        raise EfdmError("--history counts earlier periods, so it needs a table of events, with --time and --every.")
    parts = _in_order_of_time(found, *shares)
    dataset = split_sets(found.sets, options.keep, *shares, options.seed, found.settings, parts, found.periods)
    return dataclasses.replace(dataset, timeline=Timeline.of(found))


def _in_order_of_time(found: Collection, validation: float, test: float) -> np.ndarray:
    """A part that has no sets takes the latest of those that train."""
    parts = np.zeros(len(found.sets), int) if found.parts is None else found.parts.copy()
    free = np.sum(parts == TRAIN)
    for part, share in ((TEST, test), (VALIDATION, validation)):
        if part not in parts:
            parts[np.flatnonzero(parts == TRAIN)[-max(round(share * free), 1) :]] = part
    if (np.diff(parts) < 0).any():
        raise EfdmError("With --history, the periods must train, validate and test in order of time. Use --test_from.")
    return parts


def split_sets(
    sets: SetList,
    keep: float,
    validation: float,
    test: float,
    seed: int,
    settings: np.ndarray | None = None,
    fixed: np.ndarray | None = None,
    periods: np.ndarray | None = None,
) -> Dataset:
    """Deal whole sets out at random to each part that has no `fixed` ones. The order within a part is random too."""
    if len(sets) < _FEWEST_SETS:
        raise EfdmError(
            f"There are only {len(sets)} set(s). The model learns from how whole sets differ, so it needs at least "
            f"{_FEWEST_SETS} to run and about a hundred to do well. Bring more data, or cut it into shorter periods."
        )
    order = np.random.default_rng(seed).permutation(len(sets))
    parts = [order[(np.zeros_like(order) if fixed is None else fixed[order]) == part] for part in range(len(SPLITS))]
    free = len(parts[TRAIN])
    for part, share in ((TEST, test), (VALIDATION, validation)):
        if not len(parts[part]):
            parts[part], parts[TRAIN] = np.split(parts[TRAIN], [max(round(share * free), 1)])
    covariates, dates = (
        {} if values is None else {split: values[part] for split, part in zip(SPLITS, parts, strict=True)}
        for values in (settings, periods)
    )
    train, held, tested = ([sets[index] for index in part] for part in parts)
    if sum(kept_size(len(points), keep) for points in train) < 2:
        raise EfdmError(
            "The training sets hold fewer than two points. Bring more data, hold out less, or raise --keep."
        )
    return Dataset(train, held, tested, keep, covariates, dates)
