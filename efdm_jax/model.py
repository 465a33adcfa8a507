"""A trained model, as a caller has it."""

import datetime
import os
from collections.abc import Callable, Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np
from numpy.typing import ArrayLike

from efdm_jax.domains import DOMAINS, Scoring
from efdm_jax.errors import EfdmError
from efdm_jax.field.steering import Reward
from efdm_jax.libraries import pl
from efdm_jax.networks.protocol import Network
from efdm_jax.runs.overwriting import check_outputs
from efdm_jax.runs.storage import RunDirectory, Trained, pretrained_directory
from efdm_jax.sampling.batches import BatchSampler
from efdm_jax.sampling.conditional import Conditioning
from efdm_jax.sampling.conditions import Conditions
from efdm_jax.sampling.denoiser import Denoiser
from efdm_jax.sampling.earlier import periods_to_forecast, read_earlier
from efdm_jax.sampling.edits import edited
from efdm_jax.sampling.forecasts import Forecaster
from efdm_jax.sampling.given import GivenSets
from efdm_jax.sampling.joint import PARTICLES, Edited
from efdm_jax.sampling.likelihood import DRAWS, check_likelihood, likelihood
from efdm_jax.sampling.pure import pure_sampler
from efdm_jax.sets import PointSets
from efdm_jax.tables.attributes import Column, as_vectors
from efdm_jax.tables.files import local_path, write_text
from efdm_jax.tables.formats.frames import as_frame
from efdm_jax.tables.samples import Generated, as_table


class Trajectory(NamedTuple):
    """All slots of one set, from pure noise (the first frame) to the sample (the last)."""

    log_snrs: np.ndarray  # (frames,); the last is infinite
    points: np.ndarray  # (frames, slots, dim) in the data's units, before any rounding
    existence: np.ndarray  # (frames, slots), between 0 and 1


class Model:
    """A trained model. Get one from `fit`, `load` or `Setup.model`; the constructor is not for callers."""

    def __init__(self, trained: Trained) -> None:
        self._trained = trained
        self._sampler = BatchSampler(trained.run, trained.params)
        self._conditional = DOMAINS.find(trained.run.config.domain).generator(self._sampler)

    @property
    def coords(self) -> tuple[str, ...]:
        """The names of the coordinates."""
        return self._trained.run.coords

    @property
    def types(self) -> tuple[str, ...]:
        """The names of the types of point. Empty if there are none."""
        return self._trained.run.types

    @property
    def levels(self) -> dict[str, tuple[str, ...]]:
        """The labels of each mark and covariate that is a category."""
        run = self._trained.run
        return {column.name: column.levels for column in run.point_columns + run.covariates.columns if column.levels}

    def sample(
        self,
        key: jax.Array,
        num: int,
        *,
        steps: int | None = None,
        size: int | tuple[int, int] | None = None,
        given: Mapping[str, Any] | None = None,
        observed: Any = None,
        region: Any = None,
        until: float | str | None = None,
        formula: str | None = None,
        fragment: Any = None,
        existence: str | None = None,
        reward: Reward | None = None,
        particles: int = PARTICLES,
    ) -> PointSets:
        """Draw `num` sets, as float64 NumPy arrays in the data's units. Set i depends only on `key`, i and rounding.

        Args:
            steps: The number of solver steps, by default that of the model's config.
            size: The number of points in each set, or the least and the most.
            given: Values of covariates by name. The others are drawn from the training sets.
            observed: All of one set's points in `region`: an (n, d) array, a frame or a file. They start each set.
            region: In which no other point is generated: all minima and then all maxima of a box, or polygons as
                for `window`.
            until: For a model with times, the hour of the period up to which the points were observed.
            formula: How many points each element has, as in "C7H10O2". For such models `given` holds properties.
            fragment: Points that start each such set, where they are: a file, or their symbols and (n, 3) positions.
            existence: "first" draws the size first, which is fastest. "joint" diffuses it with the places.
            reward: A JAX function from points (slots, dim) in the data's units and their presence (slots,), in [0, 1],
                to one number. Sets then follow the model's law times exp(reward), given their covariates. An argument
                `marks` gets those by name: numbers (slots,), and for a label the chances (slots, labels).
            particles: For a reward. More follow it more exactly, and take longer.
        """
        conditioning = Conditioning(
            size, given, observed, region, until, formula, fragment, existence, reward, particles
        )
        return self._as_sets(list(self._conditional.generate(_checked(key), num, steps, conditioning)))

    def edit(
        self,
        key: jax.Array,
        sets: PointSets | Iterable[ArrayLike],
        strength: float = 0.3,
        *,
        steps: int | None = None,
        given: Mapping[str, Any] | None = None,
        reward: Reward | None = None,
        particles: int = PARTICLES,
    ) -> PointSets:
        """Noise each set and denoise it, so that points move, appear and vanish.

        Args:
            strength: From 0, the same set, to 1, a new one.
            given: Covariates by name, each one value or one for each set. By default they are those of `sets`.
            steps, reward, particles: As for `sample`.
        """
        old = GivenSets.of(self._trained.run, sets, given)
        return self._as_sets(
            list(edited(self._sampler, _checked(key), old, strength, steps, Edited(reward, particles)))
        )

    def log_prob(
        self,
        key: jax.Array,
        sets: PointSets | Iterable[ArrayLike],
        *,
        given: Mapping[str, Any] | None = None,
        draws: int = DRAWS,
    ) -> np.ndarray:
        """For each set, an estimate of the log Janossy density, with any marks, in the data's units. It errs low.

        Args:
            given: As for `edit`.
            draws: Of noise, each of which takes two passes of the network. More give a steadier estimate.
        """
        check_likelihood(run := self._trained.run, "log_prob")
        rows, covariates = GivenSets.of(run, sets, given)
        places, features = list(map(run.joined, rows)), run.covariates.features(covariates)
        return likelihood(self._sampler, _checked(key), places, features, draws).total

    def denoiser(self, *, given: Mapping[str, Any] | None = None, origin: ArrayLike | None = None) -> Denoiser:
        """The model for `efdm_jax.field`, for these values of its covariates. `origin` is as for `sampler`."""
        return Denoiser(self._trained.run, self._trained.params, given or {}, origin)

    def _as_sets(self, blocks: list[Generated]) -> PointSets:
        run, dim = self._trained.run, len(self.coords)
        rows, mask = _padded(blocks)
        columns, types = run.point_columns, None
        if self.types:
            columns, types = columns[:-1], rows[..., -1].astype(np.int32)
        covariates = _by_name(run.covariates.columns, np.concatenate([block.covariates for block in blocks]))
        return PointSets(
            rows[..., :dim], mask, types, _by_name(columns, rows[..., dim:]), covariates and as_vectors(covariates)
        )

    def sampler(
        self,
        *,
        steps: int | None = None,
        size: int | tuple[int, int] | None = None,
        given: Mapping[str, Any] | None = None,
        origin: ArrayLike | None = None,
    ) -> Callable[[jax.Array], PointSets]:
        """A pure function from a key to one set of JAX arrays, for `jit`, `vmap` and sharding.

        `draw(jax.random.fold_in(key, i))` is set i of `sample(key, ...)`, in the data's units, before it is rounded,
        moved to a site or brought into a window. It lies within any bounds. Labels are indices into `levels`, and
        -1 where there is none.

        Args:
            steps, size, given: As for `sample`.
            origin: A point to measure from. Coordinates are float32, which holds millions only to about a half, so
                for such data give a point within it, and add that again in float64. A warning says when to.
        """
        run, steps = self._trained.run, self._sampler.checked_steps(steps)
        if given and run.properties:
            raise EfdmError("`sampler` takes no properties. Give them to `sample`.")
        return pure_sampler(run, self._trained.params, steps, Conditions(run, size, given), origin)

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
        region: Any = None,
        until: float | str | None = None,
        formula: str | None = None,
        fragment: Any = None,
        existence: str | None = None,
        reward: Reward | None = None,
        particles: int = PARTICLES,
    ) -> Any:
        """The same sets as a pandas frame with the columns of `efdm sample` or, with `geometry`, a GeoPandas one."""
        conditioning = Conditioning(
            size, given, observed, region, until, formula, fragment, existence, reward, particles
        )
        block = Generated.joined(self._conditional.generate(_checked(key), num, steps, conditioning))
        run = self._trained.run
        table = as_table(block, self.coords, run.point_columns + run.covariates.columns)
        return as_frame(table, self.coords, run.crs, geometry)

    def forecast(
        self,
        key: jax.Array,
        events: Any,
        num: int = 1000,
        *,
        start: str | datetime.date | None = None,
        end: str | datetime.date | None = None,
        horizon: int = 1,
        empty: str = "",
        given: Mapping[str, Any] | None = None,
        steps: int | None = None,
        geometry: bool = False,
    ) -> Any:
        """`num` sets for each period, from the events before it, as a frame with the columns of `efdm forecast`.

        Args:
            events: A frame or a file, with the columns of training.
            start, end: Dates in the first and the last period. By default there is one, that after the last event.
            horizon: For how many periods each set goes on, fed by its own events.
            empty: As `--empty`, for these events. By default it is the run's own.
            given, steps, geometry: As for `sample_frame`.
        """
        run, forecaster = self._trained.run, Forecaster(self._sampler, _checked(key), steps, given)
        origins = periods_to_forecast(run, timeline := read_earlier(run, events, empty), start, end)
        tables = [
            one.table(run, len(origins) > 1 and horizon > 1) for one in forecaster(timeline, origins, num, horizon)
        ]
        return as_frame(pl.concat(tables), self.coords, run.crs, geometry)

    def trajectory(self, key: jax.Array, index: int = 0, *, steps: int | None = None) -> Trajectory:
        """The reverse process that ends in set `index` of `sample(key, ...)`, with existence="joint" if it can be."""
        log_snrs, points, existence = map(np.asarray, self._sampler.path(_checked(key), index, steps))
        run = self._trained.run
        return Trajectory(log_snrs, run.as_written(run.space.unstandardise(points)), existence)

    def evaluate(
        self,
        *,
        num: int | None = None,
        seeds: int | None = None,
        samples: PointSets | Iterable[ArrayLike] | str | os.PathLike[str] | None = None,
        report: str | os.PathLike[str] | None = None,
    ) -> dict[str, Any]:
        """The scores against the held-out test sets, as `efdm evaluate` writes them to metrics.json.

        Args:
            num, seeds: How many sets to draw, for each of how many sampling seeds. The config has the defaults.
            samples: Sets, or a file of them, to be scored in the place of new ones.
            report: A file to write the page to.
        """
        if report is not None:
            read = [samples] if isinstance(samples, str | os.PathLike) else []
            check_outputs([local_path(report)], read, [(self._trained.run, None)], but=["report.html"])
        given = Path(samples).expanduser() if isinstance(samples, str | os.PathLike) else samples
        domain = DOMAINS.find(self._trained.run.config.domain)
        scoring = Scoring.of(self._sampler, self._trained, given, num, seeds, None)
        scores = domain.score(scoring)
        if report is not None:
            write_text(Path(report).expanduser(), domain.page(Path(report).stem, scoring, scores))
        return scores.metrics

    def save(self, path: str | os.PathLike[str], *, with_data: bool = False) -> None:
        """Write a new run directory, for `load` and the command line. It holds no row of the data.

        Args:
            with_data: Add a copy of all the sets, as data.npz. Only evaluation needs it.
        """
        RunDirectory(Path(path)).write_trained(self._trained, with_data)


def load(
    path: str | os.PathLike[str] | None = None, *, pretrained: str | None = None, network: Network | None = None
) -> Model:
    """Open a run directory made by `efdm train`, `fit` or `Model.save`, or a `pretrained` model of the package.

    A run holds no code, so one that was trained with your own `network` needs that again.
    """
    if (path is None) == (pretrained is None):
        raise EfdmError("Give either the path of a run or the name of a pretrained model.")
    folder = pretrained_directory(str(pretrained)).path if path is None else Path(path)
    return Model(RunDirectory(folder, network).read_trained())


def _padded(blocks: list[Generated]) -> tuple[np.ndarray, np.ndarray]:
    """(sets, slots, columns), and the mask."""
    sizes = np.concatenate([block.sizes for block in blocks])
    mask = np.arange(sizes.max()) < sizes[:, None]
    padded, first = np.zeros((*mask.shape, blocks[0].rows.shape[1])), 0
    for block in blocks:
        own = slice(first, first := first + len(block.sizes))
        padded[own][mask[own]] = block.rows
    return padded, mask


def _by_name(columns: Sequence[Column], values: np.ndarray) -> dict[str, np.ndarray] | None:
    return {column.name: column.array(values[..., at]) for at, column in enumerate(columns)} or None


def _checked(key: Any) -> jax.Array:
    if isinstance(key, jax.core.Tracer):
        raise EfdmError(
            "This method works on the host, and cannot be traced. Under jit or vmap, use `model.sampler()`."
        )
    if not isinstance(key, jax.Array | np.ndarray):
        raise EfdmError(f"The first argument must be a JAX key, such as jax.random.key(0), but is {key!r}.")
    return key  # type: ignore[return-value]
