"""From a caller's sets to a model: `prepare` for one's own training loop, and `fit` for ours."""

import datetime
import os
from collections.abc import Callable, Iterable, Mapping, Sequence
from pathlib import Path
from time import monotonic
from typing import Any, Literal

import jax
import numpy as np
from ml_collections import ConfigDict
from numpy.typing import ArrayLike

from efdm_jax.configs import find_config, settings
from efdm_jax.data.collection import Collection
from efdm_jax.data.dataset import Dataset
from efdm_jax.data.events import ReadOptions, gather
from efdm_jax.data.in_memory import from_arrays
from efdm_jax.data.sources import SOURCES
from efdm_jax.data.window import Window
from efdm_jax.diffusion.samplers import SAMPLERS
from efdm_jax.domains import DOMAINS, Domain
from efdm_jax.errors import EfdmError, unknown
from efdm_jax.methods import METHODS
from efdm_jax.model import Model
from efdm_jax.networks import NETWORKS
from efdm_jax.networks.protocol import Params
from efdm_jax.registry import Registry
from efdm_jax.runs import session
from efdm_jax.runs.inheriting import first_weights
from efdm_jax.runs.own_network import section_of
from efdm_jax.runs.run import Run
from efdm_jax.runs.storage import RunDirectory, Trained
from efdm_jax.sampling.streams import encoded
from efdm_jax.sets import PointSets
from efdm_jax.tables.formats.frames import frame_table, is_frame
from efdm_jax.training.batches import Batch
from efdm_jax.training.objective import Objective

_TABLE: dict[str, Any] = dict.fromkeys(["coords", "set", "time", "every", "history", "with_time", "test_from", "split"])
_TABLE |= {"marks": (), "covariates": ()}


class Setup(Objective):
    """Sets that are ready to be learned: `init`, `batch` and `loss` are pure. Get one from `prepare`."""

    def __init__(self, run: Run, dataset: Dataset) -> None:
        super().__init__(run.learner, jax.device_put(session.batches_of(run, dataset)))
        self._run, self._dataset = run, dataset
        # Its constants then stay within it. As inputs of a caller's `shard_map`, empty ones crash JAX 0.11.2.
        self._losses = jax.jit(super().losses)

    def init(self, key: jax.Array) -> Params:
        """New weights, or those that `start_from` names."""
        return first_weights(self._run) or super().init(key)

    def encode(self, key: jax.Array, sets: PointSets) -> Batch:
        """Your own sets, in the data's units, as a batch. Outside `jit`, NumPy arrays keep all their digits."""
        return encoded(self._run, key, sets)

    def losses(self, params: Params, key: jax.Array, batch: Batch | PointSets) -> jax.Array:
        """The loss of each set, of `batch(step)` or of your own `PointSets` in the data's units."""
        if not isinstance(batch, Batch | PointSets):
            raise EfdmError("A batch is a PointSets, as from PointSets.from_list(sets, slots), or `setup.batch(step)`.")
        return self._losses(params, key, self.encode(key, batch) if isinstance(batch, PointSets) else batch)

    def model(self, params: Params) -> Model:
        """A model with a copy of these weights, to sample from, save and evaluate like any other."""
        if jax.tree.map(np.shape, params) != jax.tree.map(np.shape, self._run.weight_shapes):
            raise EfdmError("These weights differ in their names or shapes from those that `init` gives.")
        params = jax.tree.map(lambda leaf: leaf if isinstance(leaf, jax.core.Tracer) else np.array(leaf), params)
        return Model(Trained(self._run, params, 0, [], self._dataset))


def prepare(sets: PointSets | Iterable[ArrayLike] | Any = None, *, network: Any = None, **options: Any) -> Setup:
    """Read and split the sets, and fit the reference process to them, but train nothing.

    It takes what `fit` does, less `workdir`, `extend` and `callback`. For a stream, give a fair sample of it.
    """
    domain, resolved, found = _read(sets, network, **options)
    dataset = session.announce_and_split(resolved, found)
    return Setup(domain.plan(resolved, found, dataset, network), dataset)


def fit(
    sets: PointSets | Iterable[ArrayLike] | Any = None,
    *,
    coords: Sequence[str] | None = None,
    set: str | Sequence[str] | None = None,
    time: str | None = None,
    every: str | None = None,
    marks: Sequence[str] | Mapping[str, Sequence[ArrayLike]] = (),
    covariates: Sequence[str] | Mapping[str, ArrayLike] = (),
    types: Sequence[str] | None = None,
    with_time: bool = False,
    window: Any = None,
    split: str | Sequence[str] | None = None,
    test_from: str | datetime.date | None = None,
    history: int | None = None,
    minutes: float | None = None,
    steps: int | None = None,
    seed: int | None = None,
    config: str = "events",
    overrides: Mapping[str, Any] | None = None,
    network: Any = None,
    start_from: str | os.PathLike[str] | None = None,
    workdir: str | os.PathLike[str] | None = None,
    extend: bool = False,
    callback: Callable[[dict[str, Any]], object] | None = None,
) -> Model:
    """Train a model on point sets.

    Args:
        sets: (n_i, d) arrays, a `PointSets`, or a pandas, GeoPandas or polars frame with one row per event. Some
            sets are held out for validation and testing. With none, the data is that of the config.
        coords, set, time, every, with_time, test_from, history: For a frame, as the flags of `efdm train`.
        marks: The names of columns or, for arrays, one (n_i,) array per set under each name.
        covariates: The names of columns or, for arrays, one value or vector per set under each name.
        types: The names of the types of a `PointSets` that has some.
        window: A GIS file, a GeoPandas frame or a shapely polygon, outside which there are no points.
        split: A column or, for arrays, one value per set: "train", "validation" or "test".
        minutes: How long to train. With neither this nor `steps`, as long as the config says (5 minutes).
        steps: How many steps to train, in place of `minutes`.
        seed: For the first weights, the batches and the noise.
        config: A config's name or file, as for `efdm train`; "events:fddm" is a baseline, and "events:paper" the
            paper's recipe.
        overrides: Settings by dotted key, such as {"train.batch_size": 32}. A dict replaces a whole section.
        network: A Flax module, of linen or nnx, or (init, apply), in the place of the config's network.
        start_from: A run directory, or "pretrained:NAME", whose weights are fine-tuned on these sets.
        workdir: A run directory for checkpoints, from which the same call resumes.
        extend: Train the finished run in `workdir` further, up to a larger total of `minutes` or `steps`.
        callback: Called with each new line of the log, as a dict. On `StopIteration`, training saves and ends.
    """
    began = monotonic()
    table: dict[str, Any] = {"coords": coords, "set": set, "time": time, "every": every, "history": history}
    table |= {"with_time": with_time, "test_from": test_from, "marks": marks, "covariates": covariates, "split": split}
    domain, resolved, found = _read(
        sets, network, config, overrides, minutes, steps, seed, start_from, types, window, **table
    )
    if callback is not None and not callable(callback):
        raise EfdmError(f"callback must be a function of one dict, but is {callback!r}.")
    directory = None if workdir is None else RunDirectory(Path(workdir), network)
    return Model(session.train(resolved, found, domain.plan, directory, extend, network, callback, began))


def register(kind: Literal["method", "sampler", "network", "source"], name: str, part: Callable[..., Any]) -> None:
    """Let configs name a part of your own. A run records only the name, so register it again before you load one."""
    kinds: dict[str, Registry[Any]] = {"method": METHODS, "sampler": SAMPLERS, "network": NETWORKS, "source": SOURCES}
    if kind not in kinds:
        raise unknown("kind of part", kind, kinds)
    if not callable(part):
        raise EfdmError(f"A {kind} must be a function or a class, but is {part!r}.")
    kinds[kind].add(name, part)


def _read(
    sets: Any,
    network: Any,
    config: str = "events",
    overrides: Mapping[str, Any] | None = None,
    minutes: float | None = None,
    steps: int | None = None,
    seed: int | None = None,
    start_from: str | os.PathLike[str] | None = None,
    types: Sequence[str] | None = None,
    window: Any = None,
    **table: Any,
) -> tuple[Domain, ConfigDict, Collection]:
    if strange := table.keys() - _TABLE:
        raise unknown("argument", min(strange), _TABLE)
    resolved, arrays = find_config(config), sets is not None and not is_frame(sets)
    given: dict[str, Any] = _TABLE | table | {"types": types}
    chosen = {"seed": seed, "train.start_from": start_from and os.fspath(start_from)}
    chosen = _data_settings(given, arrays) | {key: value for key, value in chosen.items() if value is not None}
    settings.override(resolved, {**(overrides or {}), **chosen})
    settings.set_duration(resolved, minutes, steps)
    settings.check(resolved)
    if network is not None:
        settings.override(resolved, {"network": section_of(network)})

    found = None
    if arrays:
        if resolved.data.split or resolved.data.test_from:
            raise EfdmError(
                "data.split and data.test_from are for tables. For arrays, give split=, with a value per set."
            )
        found = from_arrays(sets, dict(given["marks"]), dict(given["covariates"]), given["types"], given["split"])
    elif sets is not None:
        found = gather([frame_table(sets)], ReadOptions.of(resolved.data))
    if window is not None and not (isinstance(window, str) and not window):
        if found is None:
            raise EfdmError('With the data of a config, name the window as overrides={"data.window": FILE}.')
        found.window = Window.of(window, found.coords, found.system)
        if isinstance(window, str | os.PathLike):
            resolved.data.window = os.fspath(window)
    domain = DOMAINS.find(resolved.domain)
    return domain, resolved, domain.read(resolved, found)


def _data_settings(given: dict[str, Any], arrays: bool) -> dict[str, Any]:
    values = {name: given[name] for name in ("set", "time", "every", "history")}
    values["set"] = ",".join(given["set"]) if isinstance(given["set"], list | tuple) else given["set"]
    values |= {"coords": given["coords"] and tuple(given["coords"]), "with_time": given["with_time"] or None}
    values["test_from"] = given["test_from"] and str(given["test_from"]).removesuffix(" 00:00:00")
    if arrays and (named := [name for name, value in values.items() if value]):
        raise EfdmError(f"For {', '.join(named)}, give a frame of events that has a column for the set or the time.")
    for name in ("marks", "covariates"):
        if len(given[name]) and not isinstance(given[name], Mapping if arrays else list | tuple):
            raise EfdmError(f"{name} must be a list of columns for a frame, and a dict of values for arrays.")
        values[name] = tuple(given[name]) or None
    if not arrays:
        if given["types"] is not None or not isinstance(given["split"], str | None):
            raise EfdmError("For a frame, `split` is the name of a column, and a column of types is one of `marks`.")
        values["split"] = given["split"]
    return {f"data.{name}": value for name, value in values.items() if value is not None}
