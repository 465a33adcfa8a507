"""A run: all that is settled before the first step of training, and the method that it describes."""

import dataclasses
import functools
import itertools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from ml_collections import ConfigDict

from efdm_jax.configs.recipes import SIZES
from efdm_jax.data.bounds import Bounds
from efdm_jax.data.geography import Seam
from efdm_jax.data.window import Window
from efdm_jax.diffusion.reference import sharp_level
from efdm_jax.diffusion.room import Room
from efdm_jax.diffusion.samplers import SAMPLERS
from efdm_jax.errors import EfdmError
from efdm_jax.fitting.buckets import choose_buckets
from efdm_jax.fitting.covariates import Covariates
from efdm_jax.fitting.hidden import HiddenCount
from efdm_jax.fitting.history import History
from efdm_jax.fitting.marks import Marks
from efdm_jax.fitting.space import Space
from efdm_jax.methods import METHODS, method_entry
from efdm_jax.methods.attributed import Attributed
from efdm_jax.methods.marks import Marking
from efdm_jax.methods.period_prior import PeriodPrior
from efdm_jax.methods.protocol import Conditionable, DataSummary, HasCost, Learner, Method, SizeFirst, room_of
from efdm_jax.networks import NETWORKS
from efdm_jax.networks.marks import Marked, MarkHead
from efdm_jax.networks.own import OwnNetwork
from efdm_jax.networks.protocol import Network, Params, PointShape, TakesPoints, traits_of
from efdm_jax.registry import Registry
from efdm_jax.sets import PointSets, SetList
from efdm_jax.tables.attributes import CALENDAR, TYPE, Column
from efdm_jax.tables.columns import geographic_axes
from efdm_jax.training.capacity import capacity
from efdm_jax.training.schedule import Knot, Schedule

_PAIRS_PER_SLOT = 64
_MONTH_DAYS = np.array([31, 28, 31, 30, 31, 30, 31, 31, 30, 31, 30, 31])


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
    properties: tuple[str, ...] = ()  # of sets: unlike a covariate, one that is not given stays unknown
    history: History | None = None
    hidden: HiddenCount | None = None  # if the method learns from known points
    knots: tuple[Knot, ...] = ()  # of the schedules of all stages
    buckets: tuple[int, ...] = ()  # of training; none until it starts
    first_buckets: tuple[int, ...] = ()  # fewer, for the `first_steps`, beside which those were compiled
    first_steps: int = 0
    upgrade: Callable[["Run", Any], "Run"] | None = None  # of an earlier format, with any data, before it is written
    asked: dict[str, Any] = dataclasses.field(default_factory=dict)  # the settings that planning changed, as given
    own_network: Network | None = None  # the caller's module, in place of one that the config names

    @property
    def steps(self) -> int:
        return self.stages[-1] if self.stages else 0

    def schedules(self) -> list[Schedule]:
        """One for each stage."""
        stages = itertools.pairwise([0, *self.stages])
        return [
            Schedule([knot for knot in self.knots if first <= knot[0] < last] or [(first, last)])
            for first, last in stages
        ]

    def follow(self, schedule: Schedule) -> None:
        """Take this for the last stage."""
        self.stages = (*(end for end in self.stages if end <= schedule.first), schedule.last)
        self.knots = (*(knot for knot in self.knots if knot[0] < schedule.first), *schedule.knots)

    def cost(self, slots: Any) -> Any:
        """How many slots' worth of memory a set takes in so many. Some networks also hold a number for each pair."""
        if isinstance(self.method, HasCost):
            return self.method.slot_cost
        traits = traits_of(self.network)
        return slots * traits.slot_cost + traits.all_pairs * slots**2 // _PAIRS_PER_SLOT

    @property
    def any_slots(self) -> bool:
        """Slots can be left out where the method shows some to be absent, and the network makes nothing of those."""
        return traits_of(self.network).fewest_slots is not None and isinstance(self.method, SizeFirst)

    def choose_buckets(
        self, size_law: np.ndarray, worth: Callable[[float, float], bool], batch: float = np.inf, most: float = np.inf
    ) -> tuple[int, ...]:
        if not self.any_slots:
            return (self.summary.slots,)
        fewest = traits_of(self.network).fewest_slots or 1
        return choose_buckets(size_law, fewest, self.cost, worth, batch, capacity().call_slots, most)

    def __getstate__(self) -> dict[str, Any]:
        """What goes to the other processes of a job. Each has its own copy of the caller's module."""
        return {field.name: getattr(self, field.name) for field in dataclasses.fields(self)} | {"own_network": None}

    def as_written(self, points: np.ndarray) -> np.ndarray:
        return self.seam.as_written(points) if self.seam else points

    def joined(self, points: np.ndarray) -> np.ndarray:
        return self.seam.joined(points) if self.seam else points

    def places(self, sets: SetList) -> SetList:
        """Without their marks and types."""
        return [rows[:, : len(self.coords)] for rows in sets]

    @property
    def point_columns(self) -> tuple[Column, ...]:
        """Those after the coordinates. Any type is the last, whether the method learns it or it is a mark."""
        return self.marks.columns or ((Column(TYPE, self.types),) if self.types else ())

    @functools.cached_property
    def bounds(self) -> Bounds:
        return Bounds.of(self.config.data.get("bounds", ()), self.degrees, self.space.step, self.space.origin)

    def encode(self, rng: np.random.Generator, rows: np.ndarray) -> np.ndarray:
        """Rows with their marks as the model takes them. The places stay in the data's units."""
        places, marks = np.split(rows, [len(self.coords)], axis=1)
        return np.hstack([places, self.marks.encode(rng, marks)]) if self.marking else places

    def decode(self, standardised: np.ndarray) -> np.ndarray:
        """Generated points in the data's units, on its grid or sites, and in its bounds and window. Marks stay."""
        if standardised.shape[1] > (dim := len(self.coords)):
            return np.hstack([self.decode(standardised[:, :dim]), standardised[:, dim:]])

        def snap(points: np.ndarray) -> np.ndarray:
            return self.bounds.fold(self.space.snap(self.bounds.fold(points)))

        points = snap(self.space.unstandardise(standardised))
        if self.window is None:
            return points
        written = self.as_written(points)
        return self.joined(self.window.confine(written, lambda moved: self.as_written(snap(self.joined(moved)))))

    def within_month(self, marks: Any, covariates: Any, xp: Any = np) -> Any:
        """Times past the end of a set's month, where a covariate says which it is, go round to its start."""
        days = np.array([column.days for column in self.marks.columns])
        months = [at for at, column in enumerate(self.covariates.columns) if column.levels == CALENDAR["month"]]
        if not months or days.max() < _MONTH_DAYS.max():
            return marks
        hours = 24 * xp.asarray(_MONTH_DAYS)[xp.nan_to_num(covariates[..., months[:1]]).astype(int)]
        return xp.where((days > 0) & (marks >= hours), marks - hours, marks)

    @property
    def degrees(self) -> tuple[int, int] | None:
        """The axes of longitude and latitude."""
        return geographic_axes(self.coords) if self.crs else None

    def check_conditionable(self, purpose: str) -> None:
        if not isinstance(self.method, Conditionable):
            raise EfdmError(
                f"{purpose} needs efdm, fddm or idm in the default recipe for events, and this run's method is "
                f"{method_entry(self.config.method).title}."
            )
        self.method.with_known_size()

    def check_joint(self, purpose: str) -> Room:
        if self.room is None or self.marks.later:
            raise EfdmError(
                f"{purpose} needs a model of events that has learned existence, and this one has not. Train one with "
                "the defaults and no --history. Without marks, --start_from=RUN goes on from an earlier default model."
            )
        return self.room

    @functools.cached_property
    def marking(self) -> Marking | None:
        if not self.marks.columns or self.marks.later:
            return None
        return self.marks.marking(self.config.marks.scale, self.config.marks.time_scale)

    @property
    def channels(self) -> int:
        return self.summary._replace(marking=self.marking).channels

    @property
    def attributed(self) -> bool:
        return bool(self.marks.columns or self.covariates.columns or self.history)

    @property
    def feature_count(self) -> int:
        """Those of a set's covariates, and then any prior."""
        return len(self.tilts) - 1 + (PeriodPrior.length(len(self.coords)) if self.history else 0)

    @functools.cached_property
    def sharp(self) -> float | None:
        return sharp_level(self.summary.reference, bool(self.config.data.history))

    @functools.cached_property
    def _on_sites(self) -> bool:
        means, variances = self.summary.reference.means, np.asarray(self.summary.reference.variances)
        return len(self.space.sites) == len(means) and not np.ptp(variances) and not self.config.data.history

    @property
    def learner(self) -> Learner:
        """What training fits: the method, with any marks and covariates."""
        if isinstance(network := self.network, OwnNetwork):
            return _WithDropout(lambda key: self._learner(dataclasses.replace(network, key=key)))
        return self._learner(network)

    def _learner(self, network: Network) -> Learner:
        make = functools.partial(self._method_for, network)
        if not self.attributed:
            return make(self.summary)
        learner = Attributed(make, self.summary, self.tilts, self.feature_count)
        return self.marks.later.learner(self, learner) if self.marks.later else learner

    @property
    def room(self) -> Room | None:
        """If the method learns existence."""
        return room_of(self.method)

    @functools.cached_property
    def weight_shapes(self) -> Params:
        return jax.eval_shape(self.learner.init, jax.random.key(0))

    def given(self, params: Params, features: Any) -> tuple[Any, Params]:
        """The method for a set whose covariates have these features, and its part of the parameters."""
        learner = self._learner(self.network) if self.attributed else self.method
        return (learner.given(features), params["places"]) if isinstance(learner, Attributed) else (learner, params)

    @property
    def network(self) -> Network:
        network: Any = network_of(self.config, self.own_network)
        if not isinstance(network, TakesPoints) or self.config.get("points", {}).get("size") not in SIZES:
            return network
        shape = {key: value for key, value in self.config.points.items() if key != "size"}
        shape |= {"extra": NETWORKS.find(shape["extra"])} if "extra" in shape else {}
        return network.with_points(PointShape(**shape, neighbours=self.config.interaction.neighbours))

    @functools.cached_property
    def method(self) -> Method:
        return self._method_for(self.network, self.summary)

    def _method_for(self, network: Network, summary: DataSummary) -> Method:
        if sampler := self.config.method.get("sampler"):
            SAMPLERS.find(sampler)  # a wrong name would otherwise show only after training
        summary = summary._replace(
            mean_size=self.summary.slots * float(np.dot(*self.summary.reference[:2])),
            scale=self.space.scale,
            clock=self.marks.clock,
            marking=self.marking,
            sharp=self.sharp,
            on_sites=self._on_sites,
            options=self.config.data,
        )
        if self.marking:
            sizes = {key: self.config.marks[key] for key in ("width", "depth", "groups")}
            network = Marked(network, MarkHead(1 + summary.dim + self.marking.outputs, **sizes))
        return _build(METHODS, self.config.method, network, summary)


@dataclasses.dataclass(frozen=True)
class _WithDropout:
    make: Callable[[Any], Learner]  # from the key of the dropout, or None

    def init(self, key: jax.Array) -> Params:
        return self.make(None).init(key)

    def loss(self, params: Params, key: jax.Array, clean: PointSets, time: jax.Array) -> jax.Array:
        return self.make(jax.random.fold_in(key, 7)).loss(params, key, clean, time)


def marks_type(config: ConfigDict) -> Any:
    return NETWORKS.find(config.marks.kind) if "kind" in config.marks else Marks


def network_of(config: ConfigDict, own: Any) -> Network:
    network = _build(NETWORKS, config.network) if own is None else own
    return network if type(network).__module__.startswith("efdm_jax.") else OwnNetwork(network)


def _build(makers: Registry[Any], section: ConfigDict, *arguments: Any) -> Any:
    options = section.to_dict()
    make = makers.find(name := options.pop("name"))
    try:
        return make(*arguments, **options)
    except TypeError as error:
        raise EfdmError(f"The keys of config.{makers.kind} do not suit the {makers.kind} {name!r}: {error}.") from error
