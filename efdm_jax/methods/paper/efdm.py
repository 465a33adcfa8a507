"""EFDM as the paper writes it: a DDPM on (x, u) with the noise-prediction loss."""

import dataclasses
from functools import partial

import jax
import jax.numpy as jnp

from efdm_jax.diffusion.ddpm import Chain
from efdm_jax.diffusion.samplers import SAMPLERS
from efdm_jax.field.process import clean_logit, copied_padding, diffuse, to_slots
from efdm_jax.methods.protocol import DataSummary, Frames, Sample
from efdm_jax.methods.slots import from_slots
from efdm_jax.networks.protocol import Network, Params
from efdm_jax.sets import PointSets
from efdm_jax.shapes import Array


@dataclasses.dataclass(frozen=True)
class PaperEfdm:
    """The network maps (state, t) to the noise."""

    network: Network
    summary: DataSummary
    epsilon: float
    timesteps: int
    beta_first: float
    beta_last: float
    sampler: str

    @property
    def _shape(self) -> tuple[int, int]:
        return self.summary.slots, self.summary.dim + 1

    @property
    def _chain(self) -> Chain:
        return Chain(self.timesteps, self.beta_first, self.beta_last)

    def _clean_state(self, key: Array, clean: PointSets) -> Array:
        padding = copied_padding(key, clean.points, clean.mask)
        return to_slots(clean.points, clean.mask, padding, clean_logit(self.epsilon))

    def _decode(self, key: Array, state: Array) -> PointSets:
        return from_slots(key, state)

    def _existence(self, states: Array) -> Array:
        return jax.nn.sigmoid(states[..., -1])

    def _path(self, log_snrs: Array, states: Array) -> Frames:
        return Frames(log_snrs, states[..., : self.summary.dim], self._existence(states))

    def init(self, key: Array) -> Params:
        return self.network.init(key, jnp.zeros(self._shape), jnp.ones(()))

    def loss(self, params: Params, key: Array, clean: PointSets, time: Array) -> Array:
        """|noise - network(y_t, t)|^2, as a mean over slots and channels."""
        padding_key, noise_key = jax.random.split(key)
        target = self._clean_state(padding_key, clean)
        return self._chain.squared_errors(partial(self.network.apply, params), noise_key, target, time).mean()

    def denoise(self, params: Params, state: Array, log_snr: Array) -> Array:
        return self._chain.denoise(partial(self.network.apply, params), state, log_snr)

    def sample(self, params: Params, key: Array, steps: int, trajectory: bool = False) -> Sample:
        start_key, solve_key, decode_key = jax.random.split(key, 3)
        log_snrs = self._chain.grid(steps)
        solution = SAMPLERS.find(self.sampler)(
            solve_key,
            lambda state, log_snr: self.denoise(params, state, log_snr),
            jax.random.normal(start_key, self._shape),
            log_snrs,
            trajectory=trajectory,
        )
        path = None if solution.trajectory is None else self._path(jnp.append(log_snrs, jnp.inf), solution.trajectory)
        return Sample(self._decode(decode_key, solution.state), path)

    def forward(self, key: Array, clean: PointSets, log_snrs: Array) -> Frames:
        padding_key, noise_key = jax.random.split(key)
        state = self._clean_state(padding_key, clean)
        return self._path(log_snrs, jax.vmap(lambda log_snr: diffuse(noise_key, state, log_snr).state)(log_snrs))
