"""The paper's recipe up to format 4, whose networks predict the noise of the raw state."""

import dataclasses
import math
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp

from efdm_jax.diffusion.samplers import SAMPLERS, Solution
from efdm_jax.diffusion.typed import classes_of, from_classes
from efdm_jax.field.process import clean_logit, copied_padding, diffuse, linear_beta_log_snr, scales, to_slots
from efdm_jax.methods.masked import without_padding
from efdm_jax.methods.one_hot import one_hot
from efdm_jax.methods.protocol import DataSummary, Frames, Method, Sample
from efdm_jax.networks.protocol import Network, Params
from efdm_jax.sets import PointSets
from efdm_jax.shapes import Array


@dataclasses.dataclass(frozen=True)
class Slotted:
    """States of (x, u) as samples and as pictures."""

    network: Network
    summary: DataSummary
    sampler: str

    @property
    def _shape(self) -> tuple[int, int]:
        return self.summary.slots, self.summary.dim + 1

    def _clean_state(self, key: Array, clean: PointSets) -> Array:
        raise NotImplementedError

    def _decode(self, key: Array, state: Array) -> PointSets:
        return PointSets(state[:, :-1], jax.random.bernoulli(key, jax.nn.sigmoid(state[:, -1])))

    def _path(self, log_snrs: Array, states: Array) -> Frames:
        return Frames(log_snrs, states[..., :-1], jax.nn.sigmoid(states[..., -1]))

    def _sample(self, key: Array, solution: Solution, log_snrs: Array) -> Sample:
        path = None if solution.trajectory is None else self._path(jnp.append(log_snrs, jnp.inf), solution.trajectory)
        return Sample(self._decode(key, solution.state), path)

    def forward(self, key: Array, clean: PointSets, log_snrs: Array) -> Frames:
        padding_key, noise_key = jax.random.split(key)
        state = self._clean_state(padding_key, clean)
        return self._path(log_snrs, jax.vmap(lambda log_snr: diffuse(noise_key, state, log_snr).state)(log_snrs))


@dataclasses.dataclass(frozen=True)
class _Chain(Slotted):
    timesteps: int
    beta_first: float
    beta_last: float

    @property
    def _log_snrs(self) -> Array:
        return linear_beta_log_snr(self.timesteps, self.beta_first, self.beta_last)

    def _errors(self, params: Params, key: Array, clean: Array, time: Array, *mask: Array) -> Array:
        index = jnp.minimum(time * self.timesteps, self.timesteps - 1).astype(jnp.int32)
        state, noise = diffuse(key, clean, self._log_snrs[index])
        return (noise - self.network.apply(params, state, index + 1.0, *mask)) ** 2

    def _denoise(self, params: Params, state: Array, log_snr: Array, *mask: Array) -> Array:
        (alpha, sigma), t = scales(log_snr), jnp.argmin(jnp.abs(self._log_snrs - log_snr)) + 1.0
        return (state - sigma * self.network.apply(params, state, t, *mask)) / alpha

    def _solve(self, keys: Any, denoise: Any, shape: Any, steps: int, trajectory: bool) -> tuple[Solution, Array]:
        log_snrs = self._log_snrs[jnp.linspace(self.timesteps - 1, 0, steps).round().astype(jnp.int32)]
        start = jax.random.normal(keys[0], shape)
        return SAMPLERS.find(self.sampler)(keys[1], denoise, start, log_snrs, trajectory=trajectory), log_snrs


@dataclasses.dataclass(frozen=True)
class _Efdm(_Chain):
    epsilon: float

    def _clean_state(self, key: Array, clean: PointSets) -> Array:
        padding = copied_padding(key, clean.points, clean.mask)
        return to_slots(clean.points, clean.mask, padding, clean_logit(self.epsilon))

    def init(self, key: Array) -> Params:
        return self.network.init(key, jnp.zeros(self._shape), jnp.ones(()))

    def loss(self, params: Params, key: Array, clean: PointSets, time: Array) -> Array:
        padding_key, noise_key = jax.random.split(key)
        return self._errors(params, noise_key, self._clean_state(padding_key, clean), time).mean()

    def sample(self, params: Params, key: Array, steps: int, trajectory: bool = False) -> Sample:
        keys = jax.random.split(key, 3)
        return self._sample(keys[2], *self._solve(keys, partial(self._denoise, params), self._shape, steps, trajectory))


@dataclasses.dataclass(frozen=True)
class _TypedEfdm(_Efdm):
    """u holds the logits of one categorical over absence and the types."""

    point_scale: float = 1.0

    @property
    def _codes(self) -> Array:
        types = len(self.summary.required_typing.traits)
        return (jnp.eye(types + 1) - 1 / (types + 1)) * math.log((1 - self.epsilon) * types / self.epsilon)

    @property
    def _shape(self) -> tuple[int, int]:
        return self.summary.slots, self.summary.dim + len(self._codes)

    def _clean_state(self, key: Array, clean: PointSets) -> Array:
        points = super()._clean_state(key, clean)[:, :-1]
        return jnp.hstack([self.point_scale * points, self._codes[classes_of(clean)]])

    def _decode(self, key: Array, state: Array) -> PointSets:
        points, logits = jnp.split(state, [self.summary.dim], axis=-1)
        return from_classes(points / self.point_scale, jax.random.categorical(key, logits))

    def _path(self, log_snrs: Array, states: Array) -> Frames:
        points, logits = jnp.split(states, [self.summary.dim], axis=-1)
        return Frames(log_snrs, points / self.point_scale, 1 - jax.nn.softmax(logits)[..., 0])


@dataclasses.dataclass(frozen=True)
class _Fddm(_Chain):
    def init(self, key: Array) -> Params:
        slots, dim = self.summary.slots, self.summary.dim
        return self.network.init(key, jnp.zeros((slots, dim)), jnp.ones(()), jnp.ones(slots, bool))

    def loss(self, params: Params, key: Array, clean: PointSets, time: Array) -> Array:
        errors = self._errors(params, key, without_padding(clean), time, clean.mask)
        return jnp.mean(errors * clean.mask[:, None]) / self.summary.reference.mean_fill

    def sample(self, params: Params, key: Array, steps: int, trajectory: bool = False) -> Sample:
        (size_key, *keys), slots = jax.random.split(key, 3), self.summary.slots
        mask = jnp.arange(slots) < jax.random.choice(size_key, slots + 1, p=self.summary.size_law)

        def denoise(state: Array, log_snr: Array) -> Array:
            return jnp.where(mask[:, None], self._denoise(params, state, log_snr, mask), 0.0)

        (state, states), log_snrs = self._solve(keys, denoise, (slots, self.summary.dim), steps, trajectory)
        path = None if states is None else _masked_path(mask, jnp.append(log_snrs, jnp.inf), states)
        return Sample(PointSets(state, mask), path)

    def forward(self, key: Array, clean: PointSets, log_snrs: Array) -> Frames:
        return _masked_path(clean.mask, log_snrs, jax.vmap(lambda one: diffuse(key, clean.points, one).state)(log_snrs))


def _masked_path(mask: Array, log_snrs: Array, states: Array) -> Frames:
    return Frames(log_snrs, states, jnp.broadcast_to(1.0 * mask, states.shape[:-1]))


def paper_method(network: Network, summary: DataSummary, **options: Any) -> Method:
    if "epsilon" not in options:
        return one_hot(_Fddm, network, summary, **options)
    return (_Efdm if summary.typing is None else _TypedEfdm)(network, summary, **options)
