"""The paper's recipe for sets with types: typed existence for EFDM, and one-hot channels for the baselines."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from efdm_jax.diffusion.typed import classes_of, from_classes, logit_codes
from efdm_jax.field.process import copied_padding
from efdm_jax.methods.paper.efdm import PaperEfdm
from efdm_jax.methods.protocol import DataSummary, Frames, Method, Sample, fewest_steps
from efdm_jax.networks.protocol import Network, Params
from efdm_jax.sets import PointSets
from efdm_jax.shapes import Array


@dataclasses.dataclass(frozen=True)
class PaperTypedEfdm(PaperEfdm):
    """u holds the logits of one categorical over absence and the types. One draw from it decodes both.

    The codes are far larger than the points, which are therefore multiplied by `point_scale`.
    """

    point_scale: float = 1.0

    @property
    def _codes(self) -> Array:
        return logit_codes(len(self.summary.required_typing.traits), self.epsilon)

    @property
    def _shape(self) -> tuple[int, int]:
        return self.summary.slots, self.summary.dim + len(self._codes)

    def _clean_state(self, key: Array, clean: PointSets) -> Array:
        points = jnp.where(clean.mask[:, None], clean.points, copied_padding(key, clean.points, clean.mask))
        return jnp.concatenate([self.point_scale * points, self._codes[classes_of(clean)]], axis=-1)

    def _decode(self, key: Array, state: Array) -> PointSets:
        points, logits = jnp.split(state, [self.summary.dim], axis=-1)
        return from_classes(points / self.point_scale, jax.random.categorical(key, logits))

    def _path(self, log_snrs: Array, states: Array) -> Frames:
        path = super()._path(log_snrs, states)
        return path._replace(points=path.points / self.point_scale)

    def _existence(self, states: Array) -> Array:
        return 1 - jax.nn.softmax(states[..., self.summary.dim :])[..., 0]


@dataclasses.dataclass(frozen=True)
class OneHot:
    """A method for plain points learns typed ones: a type is more coordinates, and is read back as their largest."""

    plain: Method
    dim: int
    types: int
    scale: float

    @property
    def fewest_steps(self) -> int:
        return fewest_steps(self.plain)

    def _widened(self, clean: PointSets) -> PointSets:
        marks = self.scale * jax.nn.one_hot(clean.types, self.types)
        return PointSets(jnp.concatenate([clean.points, marks], axis=-1), clean.mask)

    def _narrowed(self, path: Frames) -> Frames:
        return path._replace(points=path.points[..., : self.dim])

    def init(self, key: Array) -> Params:
        return self.plain.init(key)

    def loss(self, params: Params, key: Array, clean: PointSets, time: Array) -> Array:
        return self.plain.loss(params, key, self._widened(clean), time)

    def sample(self, params: Params, key: Array, steps: int, trajectory: bool = False) -> Sample:
        wide, path = self.plain.sample(params, key, steps, trajectory)
        typed = PointSets(wide.points[:, : self.dim], wide.mask, wide.points[:, self.dim :].argmax(axis=-1))
        return Sample(typed, None if path is None else self._narrowed(path))

    def forward(self, key: Array, clean: PointSets, log_snrs: Array) -> Frames:
        return self._narrowed(self.plain.forward(key, self._widened(clean), log_snrs))


def one_hot(
    make: Callable[..., Method], network: Network, summary: DataSummary, type_scale: float = 2.0, **options: Any
) -> OneHot:
    types = len(summary.required_typing.traits)
    return OneHot(make(network, summary._replace(dim=summary.dim + types), **options), summary.dim, types, type_scale)
