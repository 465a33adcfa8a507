"""What a network is, what it may declare of itself, and what those of the default recipe take and give."""

import dataclasses
from typing import Any, NamedTuple, Protocol, runtime_checkable

import jax.numpy as jnp

from efdm_jax.networks.precision import exact
from efdm_jax.shapes import Array, Float

Params = Any


@runtime_checkable
class Network(Protocol):
    """A pair of pure functions. Any Flax linen module is one."""

    def init(self, key: Array, /, *inputs: Any) -> Params: ...

    def apply(self, params: Params, /, *inputs: Any) -> Any: ...


class Traits(NamedTuple):
    all_pairs: bool = False  # it holds a number for each pair of slots, which limits their number and the batch
    fewest_slots: int | None = None  # absent slots may be left out down to so many, with no change to the others
    slot_cost: int = 1  # the time and memory of a slot, in those of the blob network


@runtime_checkable
class HasTraits(Protocol):
    @property
    def traits(self) -> Traits: ...


def traits_of(network: Network) -> Traits:
    return network.traits if isinstance(network, HasTraits) else Traits()


@dataclasses.dataclass(frozen=True)
class PointShape:
    """Of the point transformer. docs/configuration.md explains the fields."""

    width: int
    depth: int
    heads: int
    neighbours: int = 6
    blobs: bool = False
    dtype: str = "float32"
    remat: bool = False
    extra: Any = None  # the class of a module that gives each slot further vectors to move along, and features


@runtime_checkable
class TakesPoints(Protocol):
    def with_points(self, shape: PointShape) -> Network:
        """This network, with the point transformer on top of it."""


class Anchors(NamedTuple):
    """A fixed mixture, and what it makes of each slot."""

    weights: Float[Array, " anchors"]
    features: Float[Array, "anchors features"]
    lines: Float[Array, "2*dim+1 anchors"]  # (a, b, 1): the anchor puts a slot seen at x at a + b * x
    affinity: Float[Array, "anchors slots"]  # sums to one over the anchors
    log_density: Float[Array, " slots"]
    detail: Float[Array, "2*dim+1 slots"]  # what a finer density adds to each slot's line

    @property
    def slot_lines(self) -> Float[Array, "2*dim+1 slots"]:
        with exact():
            return self.lines @ self.affinity + self.detail


class MarkInput(NamedTuple):
    """A set's marks, seen through noise."""

    features: Float[Array, "features slots"]  # first, one for each channel
    times: Float[Array, "0|1 slots"]  # as one more coordinate, with the blur of the others
    common: Float[Array, " channels"]  # what all slots together show
    context: Float[Array, " context"]  # the noise level and the covariates


class NetworkInput(NamedTuple):
    """One set seen through blur: x = gain * point + blur * standard normal noise."""

    x: Float[Array, "dim slots"]
    gain: Array
    blur: Array
    weight: Float[Array, " slots"]  # a slot of weight 0 is invisible to the others
    centre: Float[Array, " dim"]  # a first guess at the set's mean
    context: Float[Array, " context"]  # the noise level, the expected size, the set's moments and its covariates
    anchors: Anchors
    known: Any = None  # (slots,): 1 where x has no noise, for a method that learns to complete sets
    invariants: Any = ()  # see networks/invariants.py
    log_odds: Any = None  # (slots,): those of `weight`, for a method that learns existence. They allow for the anchors.
    marks: MarkInput | None = None

    @property
    def reference_points(self) -> Float[Array, "dim slots"]:
        """E[point | x], were the points independent draws from the pooled density."""
        lines = self.anchors.slot_lines
        return lines[: len(self.x)] + lines[len(self.x) : -1] * self.x

    @property
    def features(self) -> Float[Array, "slots 3*dim"]:
        """For each slot: where it is, how the pooled density pulls on it, and how closely that follows it."""
        pull = jnp.arcsinh((self.gain * self.x - self.reference_points) / self.blur)
        return jnp.concatenate([self.x, pull, self.anchors.slot_lines[len(self.x) : -1]]).T

    def corrected(self, change: Float[Array, "slots dim"]) -> "NetworkOutput":
        """The reference's estimate plus `change`, which is in units of the noise. Zero is a good place to start."""
        return NetworkOutput(self.reference_points + self.blur * change.T, jnp.zeros_like(self.weight))


class NetworkOutput(NamedTuple):
    points: Float[Array, "dim slots"]  # E[point | x], were the slot present
    score: Float[Array, " slots"]  # is added to each slot's log-odds of presence; 0 at initialisation
