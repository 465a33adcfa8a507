"""A run: all that is settled before the first step of training, and the method that it describes."""

import dataclasses
import functools
import logging
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
from ml_collections import ConfigDict

from efdm_jax import limits
from efdm_jax.data import summary
from efdm_jax.data.cleaning import far_outliers
from efdm_jax.data.collection import Collection
from efdm_jax.data.dataset import Dataset, describe, kept_size
from efdm_jax.data.geography import Seam
from efdm_jax.data.space import Space, fit_space, isotropic_space
from efdm_jax.diffusion.reference import Reference
from efdm_jax.diffusion.samplers import SAMPLERS
from efdm_jax.errors import EfdmError, unknown
from efdm_jax.methods import METHODS
from efdm_jax.methods.protocol import Method, Problem
from efdm_jax.networks import NETWORKS
from efdm_jax.sets import sizes_of
from efdm_jax.typed_plan import fit_typing

log = logging.getLogger(__name__)

_FEW_SETS = 50
_PAIRS_PER_SLOT = 64


@dataclasses.dataclass
class Run:
    config: ConfigDict
    coords: tuple[str, ...]
    space: Space
    problem: Problem
    account: dict[str, Any]  # what was read and what was decided, as `efdm inspect` prints it
    fingerprint: str  # of the data
    stages: tuple[int, ...]  # the step at which training ends, and each extension; none until minutes are steps
    types: tuple[str, ...] = ()
    seam: Seam | None = None
    crs: str = ""

    @property
    def steps(self) -> int:
        return self.stages[-1] if self.stages else 0

    @property
    def slot_cost(self) -> int:
        """How many slots' worth of memory a set takes. Full attention also holds a score for each pair."""
        slots = self.problem.slots
        pairs = slots**2 // _PAIRS_PER_SLOT if has_full_attention(self.config) else 0
        return getattr(self.method, "slot_cost", slots + pairs)

    def __getstate__(self) -> dict[str, Any]:
        return {field.name: getattr(self, field.name) for field in dataclasses.fields(self)}

    def as_written(self, points: np.ndarray) -> np.ndarray:
        return self.seam.as_written(points) if self.seam else points

    @functools.cached_property
    def method(self) -> Method:
        if "sampler" in self.config.method and self.config.method.sampler not in SAMPLERS:
            raise unknown("sampler", self.config.method.sampler, SAMPLERS)
        network = _build("network", NETWORKS, self.config.network)
        return _build("method", METHODS, self.config.method, network, self.problem)


def _build(kind: str, makers: Mapping[str, Callable[..., Any]], section: ConfigDict, *arguments: Any) -> Any:
    options = section.to_dict()
    name = options.pop("name")
    if name not in makers:
        raise unknown(kind, name, makers)
    try:
        return makers[name](*arguments, **options)
    except TypeError as error:
        raise EfdmError(f"The keys of config.{kind} do not suit the {kind} {name!r}: {error}.") from error


def plan_run(config: ConfigDict, found: Collection, dataset: Dataset) -> Run:
    """Fit the scaling and the reference process to the training sets, and to nothing else."""
    rng = np.random.default_rng(config.data.seed)
    dim = len(found.coords)
    limits.check_dimensions(dim)
    if not is_molecular(config):
        largest = kept_size(int(sizes_of(dataset.train).max()), dataset.keep)
        limits.check_slots(config.data.slots or largest, dataset.keep, has_full_attention(config))
    sets = [points[:, :dim] for points in dataset.thinned("train")]
    pooled = np.concatenate(dataset.train)[:, :dim]
    sizes = sizes_of(sets)
    if is_molecular(config):
        space, slots = isotropic_space(pooled), _atom_slots(config, dataset)
    else:
        space, slots = fit_space(pooled, ~far_outliers(pooled), config.data.snap), config.data.slots or int(sizes.max())

    fitting = np.minimum(sizes, slots)
    rates = summary.fit_fill_rates(fitting, slots)
    factors = summary.size_factors(fitting, slots, *rates)
    sites = space.standardise(space.sites)
    mixture = summary.fit_mixture(rng, space.encode(rng, pooled), config.reference.components, sites)
    reference = Reference(*(np.asarray(array, np.float32) for array in (*rates, factors, *mixture)))  # type: ignore[arg-type]
    finest = summary.finest_scale((space.encode(rng, points) for points in sets), mixture[2])

    account = describe(found, dataset.keep)
    notes = _decisions(dataset, space, found.coords, 0 if is_molecular(config) else slots)
    account["notes"] += notes
    for note in notes:
        log.info("%s", note)
    if too_large := np.sum(sizes > slots):
        account["notes"].append(
            f"{too_large:,} training set(s) are larger than the {slots:,} slots and are thinned to fit."
        )
        log.warning("%s", account["notes"][-1])
    knots, law = summary.size_knots(fitting), np.bincount(fitting, minlength=slots + 1) / len(fitting)
    problem = Problem(dim, slots, finest, reference, knots.astype(np.float32), law.astype(np.float32))
    if found.types:
        reach = standard_reach(config, space)
        shift, scale = np.append(space.mean, 0), np.append(np.where(space.scale > 0, space.scale, 1), 1)
        train, validation = ([(rows - shift) / scale for rows in part] for part in (dataset.train, dataset.validation))
        problem = problem._replace(typing=fit_typing(train, validation, len(found.types), slots, reach), reach=reach)
    crs = found.crs or ("EPSG:4326" if found.degrees else "")
    return Run(config, found.coords, space, problem, account, dataset.fingerprint(), (), found.types, found.seam, crs)


def has_full_attention(config: ConfigDict) -> bool:
    return config.network.name.startswith("transformer")


def is_molecular(config: ConfigDict) -> bool:
    return "reach" in config.data


def standard_reach(config: ConfigDict, space: Space) -> float:
    return config.data.reach / float(space.scale[0]) if is_molecular(config) else 0.0


def _atom_slots(config: ConfigDict, dataset: Dataset) -> int:
    largest = int(sizes_of(dataset.train + dataset.validation).max())
    if largest > limits.MOST_ATOMS:
        raise EfdmError(
            f"A molecule has {largest:,} atoms, and the limit is {limits.MOST_ATOMS}. Leave the large ones out."
        )
    if 0 < config.data.slots < largest:
        raise EfdmError(f"A molecule of {largest} atoms does not fit into {config.data.slots} slots. Raise data.slots.")
    return config.data.slots or largest


def _decisions(dataset: Dataset, space: Space, coords: tuple[str, ...], slots: int) -> list[str]:
    notes = [
        f"{len(dataset.train):,} sets are for training, {len(dataset.validation):,} for validation and "
        f"{len(dataset.test):,} for testing."
    ]
    if slots:  # those of a molecule's skeleton do not bound its atoms
        notes[0] += f" A generated set has at most {slots:,} points."
    if len(dataset.train) < _FEW_SETS:
        notes.append("So few training sets say little of how sets vary, and the scores will be rough.")
    undo = "(--config.data.snap=False turns this off)"
    if len(space.sites):
        notes.append(f"The points sit on {len(space.sites):,} fixed sites, and so will the samples {undo}.")
    if space.step.any():
        steps = ", ".join(f"{name} to {step:g}" for name, step in zip(coords, space.step, strict=True) if step)
        notes.append(f"The data is rounded ({steps}), and so will the samples be {undo}.")
    return notes
