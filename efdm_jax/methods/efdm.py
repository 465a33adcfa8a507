"""EFDM with existence and places diffused jointly: the network corrects the exact denoiser of a reference process."""

import dataclasses
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import optax

from efdm_jax.diffusion.samplers import SAMPLERS
from efdm_jax.diffusion.schedules import tapered_log_snr
from efdm_jax.errors import EfdmError
from efdm_jax.field.process import copied_padding, diffuse, noise_padding, scales, to_slots
from efdm_jax.methods.fddm import Fddm
from efdm_jax.methods.inputs import existence_input
from efdm_jax.methods.protocol import DataSummary, Frames, Sample
from efdm_jax.methods.slots import decode, forward_path
from efdm_jax.networks.protocol import Network, Params
from efdm_jax.sets import PointSets
from efdm_jax.shapes import Array, Float


class SlotEstimate(NamedTuple):
    points: Float[Array, "slots dim"]  # E[x_0 | y_t], were the slot present
    log_odds: Float[Array, " slots"]  # that the slot is present
    weight: Float[Array, " slots"]  # how far the reference process believes that its coordinates matter


@dataclasses.dataclass(frozen=True)
class Efdm:
    """The network maps a `NetworkInput` to a `NetworkOutput`. docs/configuration.md explains the other fields."""

    network: Network
    summary: DataSummary
    logit: float
    padding: str
    low_margin: float
    knee: float
    taper: float
    hidden_signal: float
    existence_weight: float
    score_scale: float
    sampler: str

    @property
    def _copies(self) -> bool:
        return self.padding == "copy"

    @property
    def _log_snr_range(self) -> tuple[float, float]:
        """From noise that hides even the mean of u over all slots to noise below the data's finest scale."""
        low = -math.log(self.summary.slots * self.logit**2) - self.low_margin
        return low, -2 * math.log(self.summary.finest_scale)

    def _clean_state(self, key: Array, clean: PointSets) -> Array:
        padding = (copied_padding if self._copies else noise_padding)(key, clean.points, clean.mask)
        return to_slots(clean.points, clean.mask, padding, self.logit)

    def estimate(self, params: Params, state: Array, log_snr: Array) -> SlotEstimate:
        inputs, log_odds = existence_input(self.summary, state, log_snr, self.logit, self._copies)
        points, score = self.network.apply(params, inputs)
        # A score moves the expected size by `doubt` times as much, and the size is known to within sqrt(doubt).
        # Unscaled, the mere noise of training visibly shifts the sizes of large sets.
        doubt = jnp.sum(jax.nn.sigmoid(log_odds) * jax.nn.sigmoid(-log_odds))
        return SlotEstimate(points.T, log_odds + self.score_scale * score / jnp.sqrt(1 + doubt), inputs.weight)

    def denoise(self, params: Params, state: Array, log_snr: Array) -> Array:
        """E[y_0 | y_t]."""
        points, log_odds, _ = self.estimate(params, state, log_snr)
        if not self._copies:
            presence = jax.nn.sigmoid(log_odds)[:, None]
            points = presence * points + (1 - presence) * scales(log_snr)[0] * state[:, :-1]
        return jnp.concatenate([points, self.logit * jnp.tanh(log_odds / 2)[:, None]], axis=-1)

    def init(self, key: Array) -> Params:
        state = jnp.zeros((self.summary.slots, self.summary.dim + 1))
        inputs, _ = existence_input(self.summary, state, jnp.zeros(()), self.logit, self._copies)
        return self.network.init(key, inputs)

    def loss(self, params: Params, key: Array, clean: PointSets, time: Array) -> Array:
        """Squared error of v = (alpha x_t - x_0) / sigma on the points, plus cross-entropy of presence."""
        padding_key, noise_key = jax.random.split(key)
        log_snr = tapered_log_snr(time, *self._log_snr_range, self.knee, self.taper)
        target = self._clean_state(padding_key, clean)
        points, log_odds, weight = self.estimate(params, diffuse(noise_key, target, log_snr).state, log_snr)

        counted = jnp.logical_or(clean.mask, self._copies)[:, None]
        error = jnp.where(counted, points - target[:, :-1], 0.0) / scales(log_snr)[1]
        # Dividing by the true size would bias the estimate towards small sets; a function of y_t cannot.
        typical = self.summary.slots * (1.0 if self._copies else self.summary.reference.mean_fill)
        norm = (weight.sum() + typical) / 2
        # While the noise hides even the set's centre, errors are large but move no sample, and would drown the rest.
        signal = jnp.exp(log_snr) * (weight.sum() + 1)
        coordinates = signal / (signal + self.hidden_signal) * jnp.sum(error**2) / self.summary.dim
        existence = optax.sigmoid_binary_cross_entropy(log_odds, clean.mask).sum()
        return (coordinates + self.existence_weight * existence) / norm

    def sample(self, params: Params, key: Array, steps: int, trajectory: bool = False) -> Sample:
        start_key, solve_key, decode_key = jax.random.split(key, 3)
        log_snrs = jnp.linspace(*self._log_snr_range, steps)
        # The mean of u is far from zero, and summed over the slots it shows even through the highest noise.
        mean = jnp.zeros((self.summary.slots, self.summary.dim + 1))
        mean = mean.at[:, -1].set(self.logit * (2 * self.summary.reference.mean_fill - 1))
        solution = SAMPLERS.find(self.sampler)(
            solve_key,
            lambda state, log_snr: self.denoise(params, state, log_snr),
            diffuse(start_key, mean, log_snrs[0]).state,
            log_snrs,
            trajectory=trajectory,
        )
        return decode(decode_key, solution, log_snrs)

    def with_known_size(self) -> Fddm:
        """The same network once existence is settled, when the noise need only hide the set's centre."""
        if self._copies:
            raise EfdmError("A given size, completion, marks and covariates cannot be had with copied padding.")
        options = self.knee, self.taper, self.hidden_signal, 0.0, self.sampler
        return Fddm(self.network, self.summary, self.low_margin, *options)

    def forward(self, key: Array, clean: PointSets, log_snrs: Array) -> Frames:
        padding_key, noise_key = jax.random.split(key)
        return forward_path(noise_key, self._clean_state(padding_key, clean), log_snrs)
