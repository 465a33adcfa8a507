"""The discrete chain of the paper's recipe, for a network that predicts the noise from (state, t), t = 1..T."""

import dataclasses
from collections.abc import Callable

import jax.numpy as jnp

from efdm_jax.field.process import diffuse, linear_beta_log_snr, scales
from efdm_jax.shapes import Array, Float

NoisePredictor = Callable[[Array, Array], Array]


@dataclasses.dataclass(frozen=True)
class Chain:
    timesteps: int
    beta_first: float
    beta_last: float

    @property
    def log_snrs(self) -> Float[Array, " timesteps"]:
        return linear_beta_log_snr(self.timesteps, self.beta_first, self.beta_last)

    def squared_errors(self, predict: NoisePredictor, key: Array, clean: Array, time: Array) -> Array:
        """(noise - predict(y_t, t))^2, at the t that lies the share `time` of the way to T."""
        index = jnp.minimum(time * self.timesteps, self.timesteps - 1).astype(jnp.int32)
        state, noise = diffuse(key, clean, self.log_snrs[index])
        return (noise - predict(state, index + 1.0)) ** 2

    def denoise(self, predict: NoisePredictor, state: Array, log_snr: Array) -> Array:
        """The estimate of y_0 that the predicted noise implies, at the chain's nearest t."""
        alpha, sigma = scales(log_snr)
        return (state - sigma * predict(state, jnp.argmin(jnp.abs(self.log_snrs - log_snr)) + 1.0)) / alpha

    def grid(self, steps: int) -> Float[Array, " steps"]:
        """Log-SNRs for sampling. With fewer `steps` than the chain has, those of evenly spaced values of t."""
        return self.log_snrs[jnp.linspace(self.timesteps - 1, 0, steps).round().astype(jnp.int32)]
