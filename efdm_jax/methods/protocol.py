"""What training and sampling ask of a method, and what a method is built from."""

from typing import Any, NamedTuple, Protocol, runtime_checkable

import numpy as np

from efdm_jax.diffusion.reference import Reference
from efdm_jax.diffusion.room import Room
from efdm_jax.diffusion.typed import Typing
from efdm_jax.errors import EfdmError
from efdm_jax.field import Denoiser, Process
from efdm_jax.networks.protocol import Params
from efdm_jax.sets import PointSets
from efdm_jax.shapes import Array


class DataSummary(NamedTuple):
    """What is known of the standardised training sets before training starts."""

    dim: int
    slots: int
    finest_scale: float  # the smallest distance that the data resolves
    reference: Reference
    size_knots: np.ndarray  # rising quantiles of the sizes, as many as the number of sets can support
    size_law: np.ndarray = np.empty(0)  # the share of the sets with 0..N points
    typing: Typing | None = None
    mean_size: float = 0.0  # whatever the covariates
    context: Any = np.empty(0, np.float32)  # the features of one set's covariates
    scale: Any = 1.0  # per axis: the length of one standardised unit, in the data's own
    options: Any = None  # the `data` section of the config
    clock: int | None = None  # the channel of the marks that says how late in its period a point comes
    marking: Any = None  # the `Marking` of any marks that diffuse with the places
    sharp: float | None = None  # see `sharp_level`
    on_sites: bool = False  # whether each component of the reference is a fixed site
    own_sizes: Any = None  # one set's law of sizes, where its history gives it one

    @property
    def channels(self) -> int:
        """Of a slot, but for its existence."""
        return self.dim + (self.marking.width if self.marking else 0)

    @property
    def required_typing(self) -> Typing:
        if self.typing is None:
            raise EfdmError("This method is for points with types, and these have none. Choose another config.")
        return self.typing


class Frames(NamedTuple):
    """One set on its way between data and noise."""

    log_snrs: Array  # (frames,)
    points: Array  # (frames, slots, dim)
    existence: Array  # (frames, slots), between 0 and 1


class Sample(NamedTuple):
    set: PointSets  # one set: no batch axis
    path: Frames | None


class Learner(Protocol):
    """All functions are pure and take or give one standardised set; `vmap` makes the batch."""

    def init(self, key: Array) -> Params: ...

    def loss(self, params: Params, key: Array, clean: PointSets, time: Array) -> Array:
        """The loss at a noise level given by `time`, which is uniform on [0, 1)."""


class Method(Learner, Protocol):
    def sample(self, params: Params, key: Array, steps: int, trajectory: bool = False) -> Sample: ...

    def forward(self, key: Array, clean: PointSets, log_snrs: Array) -> Frames:
        """The forward process at the given noise levels, for pictures."""


@runtime_checkable
class NeedsSteps(Protocol):
    @property
    def fewest_steps(self) -> int:
        """With fewer, the method does not sample well."""


@runtime_checkable
class HasCost(Protocol):
    @property
    def slot_cost(self) -> int:
        """How many slots' worth of memory a set takes, where that is not the number of its slots."""


@runtime_checkable
class Conditionable(Protocol):
    def with_known_size(self) -> Any:
        """The method for sets of a known size. With it come completion and covariates."""


@runtime_checkable
class SizeFirst(Protocol):
    """The size is settled before any place. `loss` and `sample_of_size` then work in any slots that hold the set."""

    def draw_size(self, key: Array) -> Array:
        """That of `sample` with this key."""

    def sample_of_size(self, params: Params, key: Array, steps: int, size: Array, slots: int) -> PointSets: ...


@runtime_checkable
class Joint(Protocol):
    """Existence may diffuse with the places. With that come rewards and edits that change the size."""

    @property
    def room(self) -> Room: ...

    def joint(self, params: Params, room: Any = None, opening: Any = None) -> tuple[Denoiser, Process]:
        """For the first `room` slots, which were opened by this chance or that of training; or else for all."""

    def slots_of(self, clean: PointSets) -> Array:
        """What `field` takes for its points: the places, and the channels of any marks."""

    def settled(self, key: Array, points: Array, mask: Array) -> PointSets:
        """A finished set, from what `field` gives."""


def room_of(method: Any) -> Room | None:
    """If the method learns existence."""
    return method.room if isinstance(method, Joint) and method.room.share else None


def fewest_steps(method: Method) -> int:
    return method.fewest_steps if isinstance(method, NeedsSteps) else 1
