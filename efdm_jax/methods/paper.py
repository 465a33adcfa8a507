"""The paper's recipe: `field.PAPER` and a network. With the size given it is FDDM or, point by point, IDM."""

import dataclasses
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp

from efdm_jax import field
from efdm_jax.diffusion.room import Room
from efdm_jax.diffusion.samplers import SAMPLERS
from efdm_jax.field.process import SURE, State, chain_log_snr, clean_logit, linear_beta_log_snr, scales
from efdm_jax.methods.paths import forward_path, with_path
from efdm_jax.methods.protocol import DataSummary, Frames, Sample
from efdm_jax.networks.protocol import Network, Params
from efdm_jax.sets import PointSets
from efdm_jax.shapes import Array


@dataclasses.dataclass(frozen=True)
class Paper:
    """The network maps (state, t) or, with the size given, (places, t, mask) to as many numbers, for `field`."""

    network: Network
    summary: DataSummary
    timesteps: int
    beta_first: float
    beta_last: float
    sampler: str
    epsilon: float | None = None  # with none, the size is given
    weighted: bool = True

    @property
    def room(self) -> Room:
        return Room(self.summary.slots, 1.0, float(bool(self.epsilon)))

    @property
    def process(self) -> field.Process:
        schedule = partial(chain_log_snr, steps=self.timesteps, beta_first=self.beta_first, beta_last=self.beta_last)
        process = dataclasses.replace(field.PAPER, schedule=schedule, sampler=SAMPLERS.find(self.sampler))
        if self.epsilon:
            error = partial(field.noise_error, weighted=self.weighted)
            return dataclasses.replace(process, logit=clean_logit(self.epsilon), error=error)
        return dataclasses.replace(process, sized_share=1.0, error=self._error_of_points)

    def _error_of_points(self, reading: field.Reading, clean: State, state: State, log_snr: Array) -> Array:
        """That of the noise, divided by a constant so that all points weigh alike."""
        squares = jnp.exp(log_snr) * jnp.mean((reading.points - clean[:, :-1]) ** 2, axis=-1)
        return (clean[:, -1] > 0) * squares / self.summary.reference.mean_fill

    def _inputs(self, x: Array, evidence: Array, log_snr: Array) -> tuple[Array, ...]:
        t = 1.0 + jnp.abs(linear_beta_log_snr(self.timesteps, self.beta_first, self.beta_last) - log_snr).argmin()
        if not self.epsilon:
            return jnp.where(evidence[:, None] > 0, x, 0.0), t, evidence > 0
        (alpha, sigma), logit = scales(log_snr), self.process.logit
        u = evidence / jnp.minimum(2 * alpha * logit / sigma**2, SURE / (alpha * logit))  # at the bound, its mean
        return jnp.column_stack([x, u]), t

    def joint(self, params: Params, room: Any = None, opening: Any = None) -> tuple[field.Denoiser, field.Process]:
        def network(x: Array, evidence: Array, log_snr: Array) -> Array:
            change = self.network.apply(params, *self._inputs(x, evidence, log_snr))
            return change if self.epsilon else (evidence[:, None] > 0) * jnp.pad(change, ((0, 0), (0, 1)))

        return field.denoiser(network), self.process

    def slots_of(self, clean: PointSets) -> Array:
        return clean.points

    def settled(self, key: Array, points: Array, mask: Array) -> PointSets:
        return PointSets(points, mask)

    def init(self, key: Array) -> Params:
        x = jnp.zeros((self.summary.slots, self.summary.dim))
        return self.network.init(key, *self._inputs(x, jnp.ones(len(x)), jnp.zeros(())))

    def loss(self, params: Params, key: Array, clean: PointSets, time: Array) -> Array:
        denoise, process = self.joint(params)
        return field.loss(denoise, key, clean.points, clean.mask, level=time, process=process)

    def sample(self, params: Params, key: Array, steps: int, trajectory: bool = False) -> Sample:
        (denoise, process), summary = self.joint(params), self.summary
        size = jax.random.choice(jax.random.fold_in(key, 4), summary.slots + 1, p=summary.size_law)
        asked = {"steps": steps, "size": None if self.epsilon else size, "process": process}
        return with_path(trajectory, denoise, key, summary.slots, summary.dim, **asked)

    def forward(self, key: Array, clean: PointSets, log_snrs: Array) -> Frames:
        return forward_path(self.process, key, clean, log_snrs, bool(self.epsilon))
