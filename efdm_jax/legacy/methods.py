"""Methods whose networks do not fit `field`'s denoiser, or never saw known points. The number is their last format."""

import dataclasses
import math
from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import optax

from efdm_jax.diffusion.reference import presence_log_odds
from efdm_jax.diffusion.samplers import SAMPLERS
from efdm_jax.diffusion.schedules import tapered_log_snr
from efdm_jax.errors import EfdmError
from efdm_jax.field.process import copied_padding, diffuse, noise_padding, presence_evidence, scales, to_slots
from efdm_jax.legacy.paper import Slotted, paper_method
from efdm_jax.legacy.pooled import Pooled
from efdm_jax.methods import Entry, Maker
from efdm_jax.methods.inputs import locate, weighted_input
from efdm_jax.methods.protocol import DataSummary, Method, Sample
from efdm_jax.methods.typed import TypedEfdm
from efdm_jax.networks.precision import exact
from efdm_jax.networks.protocol import Network, NetworkInput, Params
from efdm_jax.sets import PointSets
from efdm_jax.shapes import Array


@dataclasses.dataclass(frozen=True)
class EarlyJoint(Slotted):
    """A joint diffusion in all slots, with an L so large that existence is settled before the places show."""

    logit: float
    padding: str
    low_margin: float
    knee: float
    taper: float
    hidden_signal: float
    existence_weight: float
    score_scale: float

    @property
    def _copies(self) -> bool:
        return self.padding == "copy"

    @property
    def _log_snr_range(self) -> tuple[float, float]:
        return -math.log(self.summary.slots * self.logit**2) - self.low_margin, -2 * math.log(self.summary.finest_scale)

    def _clean_state(self, key: Array, clean: PointSets) -> Array:
        padding = (copied_padding if self._copies else noise_padding)(key, clean.points, clean.mask)
        return to_slots(clean.points, clean.mask, padding, self.logit)

    @exact()
    def _input(self, state: Array, log_snr: Array) -> tuple[NetworkInput, Array]:
        evidence = presence_evidence(state[:, -1], *scales(log_snr), self.logit)
        presence = jax.nn.sigmoid(log_odds := evidence + presence_log_odds(self.summary.reference, evidence))
        weight = jnp.ones_like(presence) if self._copies else presence
        located = locate(self.summary.reference, state[:, :-1].T, log_snr)
        return weighted_input(self.summary, located, weight, presence.sum(), presence @ (1 - presence)), log_odds

    def _estimate(self, params: Params, state: Array, log_snr: Array) -> tuple[Array, Array, Array]:
        inputs, log_odds = self._input(state, log_snr)
        points, score = self.network.apply(params, inputs)
        doubt = jax.nn.sigmoid(log_odds) @ jax.nn.sigmoid(-log_odds)
        return points.T, log_odds + self.score_scale * score / jnp.sqrt(1 + doubt), inputs.weight

    def denoise(self, params: Params, state: Array, log_snr: Array) -> Array:
        points, log_odds, _ = self._estimate(params, state, log_snr)
        if not self._copies:
            presence = jax.nn.sigmoid(log_odds)[:, None]
            points = presence * points + (1 - presence) * scales(log_snr)[0] * state[:, :-1]
        return jnp.column_stack([points, self.logit * jnp.tanh(log_odds / 2)])

    def init(self, key: Array) -> Params:
        return self.network.init(key, self._input(jnp.zeros(self._shape), jnp.zeros(()))[0])

    def loss(self, params: Params, key: Array, clean: PointSets, time: Array) -> Array:
        padding_key, noise_key = jax.random.split(key)
        log_snr = tapered_log_snr(time, *self._log_snr_range, self.knee, self.taper)
        target = self._clean_state(padding_key, clean)
        points, log_odds, weight = self._estimate(params, diffuse(noise_key, target, log_snr).state, log_snr)
        error = jnp.where((clean.mask | self._copies)[:, None], points - target[:, :-1], 0.0) / scales(log_snr)[1]
        typical = self.summary.slots * (1.0 if self._copies else self.summary.reference.mean_fill)
        signal = jnp.exp(log_snr) * (weight.sum() + 1)
        places = signal / (signal + self.hidden_signal) * jnp.sum(error**2) / self.summary.dim
        existence = optax.sigmoid_binary_cross_entropy(log_odds, clean.mask).sum()
        return 2 * (places + self.existence_weight * existence) / (weight.sum() + typical)

    def sample(self, params: Params, key: Array, steps: int, trajectory: bool = False) -> Sample:
        (start_key, solve_key, decode_key), log_snrs = (
            jax.random.split(key, 3),
            jnp.linspace(*self._log_snr_range, steps),
        )
        mean = jnp.zeros(self._shape).at[:, -1].set(self.logit * (2 * self.summary.reference.mean_fill - 1))
        start, denoise = diffuse(start_key, mean, log_snrs[0]).state, partial(self.denoise, params)
        solution = SAMPLERS.find(self.sampler)(solve_key, denoise, start, log_snrs, trajectory=trajectory)
        return self._sample(decode_key, solution, log_snrs)

    def with_known_size(self) -> Pooled:
        if self._copies:
            raise EfdmError("A given size, completion, marks and covariates cannot be had with copied padding.")
        options = self.low_margin, self.knee, self.taper, self.sampler, self.hidden_signal
        return Pooled(self.network, self.summary, *options, seen_sizes=True)


def _on_sites(make: Maker, network: Network, summary: DataSummary, nearest_sites: bool, **options: Any) -> Method:
    """In formats 1 and 2 a point takes the nearest site, and draws none."""
    return make(network, summary._replace(on_sites=summary.on_sites and not nearest_sites), **options)


def _typed(network: Network, summary: DataSummary, type_gap: float, **options: Any) -> Method:
    return TypedEfdm(network, summary.required_typing, summary.dim, gaps=(type_gap,), **options)


RECIPES: dict[str, Callable[[Entry], Maker]] = {
    "joint-3": lambda _: partial(_on_sites, EarlyJoint),
    "pooled-3": lambda entry: partial(_on_sites, Pooled, seen_sizes=entry.sizes != "existence"),
    "paper-3": lambda _: paper_method,
    "typed-3": lambda _: _typed,
}
