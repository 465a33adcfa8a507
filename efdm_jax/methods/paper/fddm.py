"""FDDM as in the paper: draw the size, then run a DDPM on that many points. With a point-wise network, IDM."""

import dataclasses

import jax
import jax.numpy as jnp

from efdm_jax.diffusion.ddpm import Chain, NoisePredictor
from efdm_jax.diffusion.samplers import SAMPLERS
from efdm_jax.methods import masked
from efdm_jax.methods.protocol import DataSummary, Frames, Sample
from efdm_jax.networks.protocol import Network, Params
from efdm_jax.sets import PointSets
from efdm_jax.shapes import Array, Bool, Float


@dataclasses.dataclass(frozen=True)
class PaperFddm:
    """The network maps (state, t, mask) to the noise."""

    network: Network
    summary: DataSummary
    timesteps: int
    beta_first: float
    beta_last: float
    sampler: str

    @property
    def _shape(self) -> tuple[int, int]:
        return self.summary.slots, self.summary.dim

    @property
    def _chain(self) -> Chain:
        return Chain(self.timesteps, self.beta_first, self.beta_last)

    def _predictor(self, params: Params, mask: Array) -> NoisePredictor:
        return lambda state, t: self.network.apply(params, state, t, mask)

    def init(self, key: Array) -> Params:
        return self.network.init(key, jnp.zeros(self._shape), jnp.ones(()), jnp.ones(self.summary.slots, bool))

    def loss(self, params: Params, key: Array, clean: PointSets, time: Array) -> Array:
        """|noise - network(x_t, t)|^2 over the points, divided by a constant so that all points weigh alike."""
        errors = self._chain.squared_errors(
            self._predictor(params, clean.mask), key, masked.without_padding(clean), time
        )
        return jnp.mean(errors * clean.mask[:, None]) / self.summary.reference.mean_fill

    def denoise(
        self, params: Params, state: Float[Array, "slots dim"], mask: Bool[Array, " slots"], log_snr: Array
    ) -> Array:
        """Unused slots are sent to zero: nothing trains them, so they could run off to infinity."""
        return jnp.where(mask[:, None], self._chain.denoise(self._predictor(params, mask), state, log_snr), 0.0)

    def sample(self, params: Params, key: Array, steps: int, trajectory: bool = False) -> Sample:
        size_key, start_key, solve_key = jax.random.split(key, 3)
        mask, log_snrs = masked.drawn_mask(size_key, self.summary), self._chain.grid(steps)
        solution = SAMPLERS.find(self.sampler)(
            solve_key,
            lambda state, log_snr: self.denoise(params, state, mask, log_snr),
            jax.random.normal(start_key, self._shape),
            log_snrs,
            trajectory=trajectory,
        )
        return masked.fixed_size_sample(mask, solution, log_snrs)

    def forward(self, key: Array, clean: PointSets, log_snrs: Array) -> Frames:
        return masked.fixed_size_forward(key, clean, log_snrs)
