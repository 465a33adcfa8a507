"""A run: all that is settled before the first step of training, and the method that it describes."""

import dataclasses
import functools
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
from ml_collections import ConfigDict

from efdm_jax.tables.columns import geographic_axes
from efdm_jax.fitting.covariates import Covariates
from efdm_jax.data.geography import Seam
from efdm_jax.fitting.marks import Marks
from efdm_jax.fitting.space import Space
from efdm_jax.data.window import Window
from efdm_jax.diffusion.samplers import SAMPLERS
from efdm_jax.errors import EfdmError, unknown
from efdm_jax.methods import METHODS
from efdm_jax.methods.attributed import Attributed
from efdm_jax.methods.marks import Marker
from efdm_jax.methods.protocol import Learner, Method, Params, DataSummary
from efdm_jax.networks import NETWORKS
from efdm_jax.networks.marks import MarkNetwork
from efdm_jax.networks.neighbours import WithNeighbours
from efdm_jax.sets import SetList

_PAIRS_PER_SLOT = 64


@dataclasses.dataclass
class Run:
    config: ConfigDict
    coords: tuple[str, ...]
    space: Space
    summary: DataSummary
    account: dict[str, Any]  # what was read and what was decided, as `efdm inspect` prints it
    fingerprint: str  # of the data
    stages: tuple[int, ...]  # the step at which training ends, and each extension; none until minutes are steps
    types: tuple[str, ...] = ()
    seam: Seam | None = None
    crs: str = ""
    window: Window | None = None
    marks: Marks = dataclasses.field(default_factory=Marks)
    covariates: Covariates = dataclasses.field(default_factory=Covariates)
    tilts: np.ndarray = dataclasses.field(default_factory=lambda: np.zeros((1, 1), np.float32))  # see `fit_size_tilts`

    @property
    def steps(self) -> int:
        return self.stages[-1] if self.stages else 0

    @property
    def slot_cost(self) -> int:
        """How many slots' worth of memory a set takes. Some networks also hold a number for each pair."""
        slots = self.summary.slots
        pairs = slots**2 // _PAIRS_PER_SLOT if has_full_attention(self.config) or self.summary.spacing else 0
        return getattr(self.method, "slot_cost", slots + pairs)

    def __getstate__(self) -> dict[str, Any]:
        return {field.name: getattr(self, field.name) for field in dataclasses.fields(self)}

    def as_written(self, points: np.ndarray) -> np.ndarray:
        return self.seam.as_written(points) if self.seam else points

    def joined(self, points: np.ndarray) -> np.ndarray:
        return self.seam.joined(points) if self.seam else points

    def places(self, sets: SetList) -> SetList:
        """Without their marks."""
        return [rows[:, : len(self.coords)] for rows in sets] if self.marks.columns else sets

    def decode(self, standardised: np.ndarray) -> np.ndarray:
        """Generated points in the data's units, on its grid or sites, and in its window."""
        points = self.space.decode(standardised)
        if self.window is None:
            return points

        def snap(moved: np.ndarray) -> np.ndarray:
            return self.as_written(self.space.decode(self.space.standardise(self.joined(moved))))

        return self.joined(self.window.confine(self.as_written(points), snap, self.as_written(self.space.origin)))

    @property
    def degrees(self) -> tuple[int, int] | None:
        """The axes of longitude and latitude."""
        return geographic_axes(self.coords) if self.crs else None

    def check_conditionable(self, purpose: str) -> None:
        if not hasattr(self.method, "with_known_size") or self.config.method.get("padding") == "copy":
            raise EfdmError(
                f"{purpose} needs efdm, fddm or idm in the default recipe for events, and this run's method is "
                f"{self.config.method.name}{' with copied padding' * (self.config.method.name == 'efdm')}."
            )

    @functools.cached_property
    def marker(self) -> Marker:
        return Marker(MarkNetwork(**self.config.marks.to_dict()), self.marks.class_laws)

    @property
    def learner(self) -> Learner:
        """What training fits: the method, with any marks and covariates."""
        if not self.marks.columns and not self.covariates.columns:
            return self.method
        return Attributed(self.method, self.tilts, self.marker if self.marks.columns else None)  # type: ignore[arg-type]

    def given(self, params: Params, features: Any) -> tuple[Any, Params]:
        """The method for the places of a set whose covariates have these features, and its part of the parameters."""
        learner = self.learner
        return (learner.given(features), params["places"]) if isinstance(learner, Attributed) else (learner, params)

    @functools.cached_property
    def method(self) -> Method:
        if "sampler" in self.config.method and self.config.method.sampler not in SAMPLERS:
            raise unknown("sampler", self.config.method.sampler, SAMPLERS)
        network = _build("network", NETWORKS, self.config.network)
        if self.summary.spacing:
            options = self.config.interaction
            network = WithNeighbours(network, self.summary.spacing, options.neighbours, options.width)
        return _build("method", METHODS, self.config.method, network, self.summary)


def _build(kind: str, makers: Mapping[str, Callable[..., Any]], section: ConfigDict, *arguments: Any) -> Any:
    options = section.to_dict()
    name = options.pop("name")
    if name not in makers:
        raise unknown(kind, name, makers)
    try:
        return makers[name](*arguments, **options)
    except TypeError as error:
        raise EfdmError(f"The keys of config.{kind} do not suit the {kind} {name!r}: {error}.") from error


def has_full_attention(config: ConfigDict) -> bool:
    return config.network.name.startswith("transformer")


def is_molecular(config: ConfigDict) -> bool:
    return "reach" in config.data


def standard_reach(config: ConfigDict, space: Space) -> float:
    return config.data.reach / float(space.scale[0]) if is_molecular(config) else 0.0
