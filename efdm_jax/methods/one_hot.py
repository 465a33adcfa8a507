"""Types in the paper's recipe, as further coordinates."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from efdm_jax.methods.protocol import DataSummary, Frames, Method, Sample, fewest_steps
from efdm_jax.networks.protocol import Network, Params
from efdm_jax.sets import PointSets
from efdm_jax.shapes import Array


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
) -> Method:
    if summary.typing is None:
        return make(network, summary, **options)
    types = len(summary.typing.traits)
    return OneHot(make(network, summary._replace(dim=summary.dim + types), **options), summary.dim, types, type_scale)
