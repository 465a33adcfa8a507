"""The Python interface: `fit`, `load` and `Model`."""

import os
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np
from numpy.typing import ArrayLike

from efdm_jax.configs import find_config, settings
from efdm_jax.data.cleaning import clean
from efdm_jax.data.events import ReadOptions, gather
from efdm_jax.data.in_memory import from_arrays
from efdm_jax.errors import EfdmError
from efdm_jax.runs import session
from efdm_jax.runs.run import is_molecular
from efdm_jax.runs.storage import RunDirectory, Trained, pretrained_directory
from efdm_jax.sampling.batches import BatchSampler
from efdm_jax.sampling.conditional import ConditionalSampler, Conditioning
from efdm_jax.sets import PointSets, typed_sets
from efdm_jax.tables.attributes import Column
from efdm_jax.tables.formats.arrays import column_array
from efdm_jax.tables.formats.frames import as_frame, frame_table, is_frame
from efdm_jax.tables.samples import as_table


class Trajectory(NamedTuple):
    """All slots of one set, from pure noise (the first frame) to the sample (the last)."""

    log_snrs: np.ndarray  # (frames,); the last is infinite
    points: np.ndarray  # (frames, slots, dim) in the data's units, before any rounding
    existence: np.ndarray  # (frames, slots), between 0 and 1


class Model:
    """A trained model. Get one from `fit` or `load`; the constructor is not for callers."""

    def __init__(self, trained: Trained) -> None:
        self._trained = trained
        self._sampler = BatchSampler(trained.run, trained.params)
        self._conditional = ConditionalSampler(self._sampler)

    @property
    def coords(self) -> tuple[str, ...]:
        """The names of the coordinates."""
        return self._trained.run.coords

    @property
    def types(self) -> tuple[str, ...]:
        """The names of the types of point, such as the elements of a model of molecules. Empty if there are none."""
        return self._trained.run.types

    def sample(
        self,
        key: jax.Array,
        num: int,
        *,
        steps: int | None = None,
        size: int | tuple[int, int] | None = None,
        given: Mapping[str, Any] | None = None,
        observed: Any = None,
        region: Sequence[float] | None = None,
    ) -> PointSets:
        """Draw `num` sets, as float64 NumPy arrays in the data's units. Set i depends only on `key` and i.

        Args:
            steps: The number of solver steps, by default that of the model's config.
            size: The number of points in each set, or the least and the most.
            given: Values of covariates by name. The others are drawn from the training sets.
            observed: All of one set's points in `region`: an (n, d) array, a frame or a file. They start each set.
            region: All minima and then all maxima of a box, in which no other point is generated.
        """
        sets = list(self._conditional.generate(_checked(key), num, steps, Conditioning(size, given, observed, region)))
        run, dim = self._trained.run, len(self.coords)
        if self.types:
            return typed_sets([one.rows for one in sets])
        padded = PointSets.from_list([one.rows for one in sets])
        marks = _by_name(run.marks.columns, padded.points[..., dim:])
        covariates = _by_name(run.covariates.columns, np.stack([one.covariates for one in sets]))
        return PointSets(padded.points[..., :dim], padded.mask, None, marks, covariates)

    def sample_frame(
        self,
        key: jax.Array,
        num: int,
        *,
        steps: int | None = None,
        geometry: bool = False,
        size: int | tuple[int, int] | None = None,
        given: Mapping[str, Any] | None = None,
        observed: Any = None,
        region: Sequence[float] | None = None,
    ) -> Any:
        """The same sets as a pandas frame with the columns of `efdm sample` or, with `geometry`, a GeoPandas one."""
        if self.types:
            raise EfdmError("A frame holds points without types. For molecules, use `sample`.")
        sets = list(self._conditional.generate(_checked(key), num, steps, Conditioning(size, given, observed, region)))
        run = self._trained.run
        table = as_table(sets, self.coords, run.marks.columns + run.covariates.columns)
        return as_frame(table, self.coords, run.crs, geometry)

    def trajectory(self, key: jax.Array, index: int = 0) -> Trajectory:
        """The reverse process that ends in set `index` of `sample(key, ...)`. Of a molecule, that of its skeleton."""
        log_snrs, points, existence = map(np.asarray, self._sampler.path(_checked(key), index))
        run = self._trained.run
        return Trajectory(log_snrs, run.as_written(run.space.unstandardise(points)), existence)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write a new run directory, for `load` and the command line. It includes a copy of the data."""
        RunDirectory(Path(path)).write_trained(self._trained)


def fit(
    sets: PointSets | Iterable[ArrayLike] | Any,
    *,
    coords: Sequence[str] | None = None,
    set: str | None = None,
    time: str | None = None,
    every: str | None = None,
    marks: Sequence[str] | Mapping[str, Sequence[ArrayLike]] = (),
    covariates: Sequence[str] | Mapping[str, ArrayLike] = (),
    with_time: bool = False,
    window: Any = None,
    minutes: float | None = None,
    steps: int | None = None,
    seed: int | None = None,
    config: str = "events",
    overrides: Mapping[str, Any] | None = None,
    workdir: str | os.PathLike[str] | None = None,
    extend: bool = False,
) -> Model:
    """Train a model on point sets.

    Args:
        sets: (n_i, d) arrays, a `PointSets`, or a pandas, GeoPandas or polars frame with one row per event. Some
            sets are held out for validation and testing.
        coords, set, time, every, with_time: For a frame, as the flags of `efdm train`.
        marks: The names of columns or, for arrays, one (n_i,) array per set under each name.
        covariates: The names of columns or, for arrays, one value per set under each name.
        window: A GeoJSON file or a shapely polygon, outside which there are no points.
        minutes: How long to train. With neither this nor `steps`, as long as the config says (5 minutes).
        steps: How many steps to train, in place of `minutes`.
        seed: For the first weights, the batches and the noise.
        config: A config's name or file, as for `efdm train`; "events:fddm" is a baseline, and "events:paper" the
            paper's recipe.
        overrides: Settings by dotted key, such as {"train.batch_size": 32}.
        workdir: A run directory for checkpoints, from which the same call resumes.
        extend: Train the finished run in `workdir` further, up to a larger total of `minutes` or `steps`.
    """
    resolved = find_config(config)
    columns: dict[str, Any] = {
        "data.coords": coords and tuple(coords),
        "data.set": set,
        "data.time": time,
        "data.every": every,
    }
    columns["data.with_time"] = with_time or None
    if any(columns.values()) and not is_frame(sets):
        raise EfdmError("coords, set, time, every and with_time are for a frame of events. Leave them out for arrays.")
    for name, chosen in (("marks", marks), ("covariates", covariates)):
        if len(chosen) and (
            not isinstance(chosen, list | tuple) if is_frame(sets) else not isinstance(chosen, Mapping)
        ):
            raise EfdmError(f"{name} must be a list of columns for a frame, and a dict of values for arrays.")
        columns[f"data.{name}"] = tuple(chosen) or None
    given = {key: value for key, value in (columns | {"seed": seed}).items() if value is not None}
    settings.override(resolved, {**(overrides or {}), **given})
    settings.set_duration(resolved, minutes, steps)
    settings.check(resolved)
    if is_molecular(resolved) or (isinstance(sets, PointSets) and sets.types is not None):
        raise EfdmError("`fit` takes points without types. For molecules, use `efdm train --config=molecules`.")
    if is_frame(sets):
        found = gather([frame_table(sets)], ReadOptions.of(resolved.data))
    else:
        found = from_arrays(sets, dict(marks), dict(covariates))  # type: ignore[arg-type]
    clean(
        found,
        resolved.data.bounds,
        resolved.data.outliers,
        resolved.data.get("window", "") if window is None else window,
    )
    return Model(session.train(resolved, found, None if workdir is None else RunDirectory(Path(workdir)), extend))


def load(path: str | os.PathLike[str] | None = None, *, pretrained: str | None = None) -> Model:
    """Open a run directory made by `efdm train`, `fit` or `Model.save`, or a model of the package: pretrained="qm9"."""
    if path is not None and pretrained is None:
        return Model(RunDirectory(Path(path)).read_trained())
    if pretrained is not None and path is None:
        return Model(pretrained_directory(pretrained).read_trained())
    raise EfdmError('Give either the path of a run or pretrained="qm9".')


def _by_name(columns: Sequence[Column], values: np.ndarray) -> dict[str, np.ndarray] | None:
    arrays = (column_array(column.written(values[..., at].ravel())) for at, column in enumerate(columns))
    return {
        column.name: array.reshape(values.shape[:-1]) for column, array in zip(columns, arrays, strict=True)
    } or None


def _checked(key: Any) -> jax.Array:
    if not hasattr(key, "dtype"):
        raise EfdmError(f"The first argument must be a JAX key, such as jax.random.key(0), but is {key!r}.")
    return key
