"""FDDM in the default recipe: draw the size, then diffuse that many points, with EFDM's network and solver."""

import dataclasses
import math
from typing import Any

import jax
import jax.numpy as jnp

from efdm_jax.diffusion.reference import draw_sites
from efdm_jax.diffusion.regions import Known, left_open, random_known
from efdm_jax.diffusion.samplers import SAMPLERS, from_noise
from efdm_jax.diffusion.schedules import tapered_log_snr
from efdm_jax.field.process import diffuse, logistic_log_snr
from efdm_jax.methods import masked
from efdm_jax.methods.inputs import known_features, weighted_input
from efdm_jax.methods.matching import matched_points
from efdm_jax.methods.protocol import DataSummary, Frames, Sample
from efdm_jax.networks.protocol import Network, NetworkInput, Params
from efdm_jax.sets import PointSets
from efdm_jax.shapes import Array, Bool, Float

_LOCAL_VARIANCE = 0.25  # standardised, of a point about its estimate under heavy noise


@dataclasses.dataclass(frozen=True)
class Fddm:
    """The network maps a `NetworkInput` to a `NetworkOutput`. docs/configuration.md explains the other fields."""

    network: Network
    summary: DataSummary
    low_margin: float
    knee: float
    taper: float
    hidden_signal: float
    balance: float
    sampler: str
    focus: float = 0.0
    focus_width: float = 0.0
    known: float = 0.0
    swaps: int = 0

    @property
    def _log_snr_range(self) -> tuple[float, float]:
        """From noise that hides even the centre of the largest set to noise below the data's finest scale."""
        return -math.log(self.summary.slots) - self.low_margin, -2 * math.log(self.summary.finest_scale)

    @property
    def _size_law(self) -> Any:
        return self.summary.size_law

    def _input(self, state: Array, mask: Array, log_snr: Array, known: Known | None = None) -> NetworkInput:
        weight, summary = mask.astype(float), self.summary
        if self.known:
            summary = summary._replace(context=jnp.append(summary.context, known_features(summary.reference, known)))
        inputs = weighted_input(summary, state.T, log_snr, weight, weight.sum(), jnp.zeros(()), known)
        return inputs._replace(known=weight * (0 if known is None else known.mask)) if self.known else inputs

    def denoise(
        self,
        params: Params,
        state: Float[Array, "slots dim"],
        mask: Bool[Array, " slots"],
        log_snr: Array,
        known: Known | None = None,
    ) -> Array:
        """E[x_0 | x_t, n], given any known points and that no other lies in their region."""
        inputs = self._input(state, mask, log_snr, known)
        points = self.network.apply(params, inputs).points
        if known is None:
            return points.T
        doubt = inputs.blur * jax.lax.rsqrt(inputs.gain**2 + inputs.blur**2 / _LOCAL_VARIANCE)
        push = left_open(known.region, jax.lax.stop_gradient(points), doubt)[1]
        return jnp.where(known.mask[:, None], known.points, (points + push).T)

    def init(self, key: Array) -> Params:
        state = jnp.zeros((self.summary.slots, self.summary.dim))
        return self.network.init(key, self._input(state, jnp.ones(len(state), bool), jnp.zeros(())))

    def loss(self, params: Params, key: Array, clean: PointSets, time: Array) -> Array:
        if self.focus_width:
            log_snr = logistic_log_snr(time, *self._log_snr_range, self.focus, self.focus_width)
        else:
            log_snr = tapered_log_snr(time, *self._log_snr_range, self.knee, self.taper)
        points, known = masked.without_padding(clean), None
        if self.known:
            moments = None if self.summary.clock is None else clean.marks[:, self.summary.clock]
            known = random_known(jax.random.fold_in(key, 1), points, clean.mask, self.known, moments)
        state = diffuse(key, points, log_snr).state
        estimate = self.denoise(params, state, clean.mask, log_snr, known)
        if self.swaps:
            free = clean.mask if known is None else clean.mask & ~known.mask
            points = matched_points(jax.random.fold_in(key, 2), points, state, free, log_snr, self.swaps)
        typical = self.summary.slots * self.summary.reference.mean_fill
        norm = self.balance * clean.mask.sum() + (1 - self.balance) * typical
        return masked.velocity_error(estimate, points, clean.mask, log_snr, self.hidden_signal) / norm

    def sample(
        self, params: Params, key: Array, steps: int, trajectory: bool = False, size: Array | None = None
    ) -> Sample:
        return self._solve(
            params, key, steps, self.draw_size(key) if size is None else size, self.summary.slots, trajectory
        )

    def draw_size(self, key: Array) -> Array:
        law = self._size_law if self.summary.own_sizes is None else self.summary.own_sizes
        return jax.random.choice(jax.random.split(key, 3)[0], self.summary.slots + 1, p=law)

    def sample_of_size(self, params: Params, key: Array, steps: int, size: Array, slots: int) -> PointSets:
        return self._solve(params, key, steps, size, slots, trajectory=False).set

    def complete(self, params: Params, key: Array, steps: int, size: Array, known: Known) -> PointSets:
        """A set of this size whose first points are the known ones."""
        return self._solve(params, key, steps, size, len(known.mask), False, known).set

    def _solve(
        self,
        params: Params,
        key: Array,
        steps: int,
        size: Array,
        slots: int,
        trajectory: bool,
        known: Known | None = None,
    ) -> Sample:
        (_, start_key, solve_key), mask = jax.random.split(key, 3), jnp.arange(slots) < size
        noise = jax.random.normal(start_key, (slots, self.summary.dim))

        def denoise(state: Array, log_snr: Array) -> Array:
            return self.denoise(params, state, mask, log_snr, known)

        focus = (self.focus - 1, 1.3 * self.focus_width) if self.focus_width else None
        solution, log_snrs = from_noise(
            self.sampler,
            solve_key,
            denoise,
            noise,
            size,
            steps,
            self._log_snr_range,
            trajectory,
            focus,
            self.summary.sharp,
        )
        if self.summary.on_sites:
            sites = draw_sites(
                jax.random.fold_in(key, 3), self.summary.reference, solution.state.T, mask.astype(float)
            ).T
            solution = solution._replace(
                state=sites if known is None else jnp.where(known.mask[:, None], known.points, sites)
            )
        return masked.fixed_size_sample(mask, solution, log_snrs)

    def with_known_size(self) -> "Fddm":
        return self

    def redraw(self, params: Params, key: Array, old: PointSets, held: Array, steps: int, log_snr: Array) -> PointSets:
        """Noise a set down to `log_snr` and denoise it again, with the `held` slots bound for where they were."""
        noise_key, solve_key = jax.random.split(key)

        def denoise(state: Array, level: Array) -> Array:
            return jnp.where(held[:, None], old.points, self.denoise(params, state, old.mask, level))

        start = diffuse(noise_key, old.points, log_snr).state
        log_snrs = jnp.linspace(
            log_snr, self._log_snr_range[1], steps if self.sampler == "angular" else max(steps // 2, 2)
        )
        return PointSets(SAMPLERS.find(self.sampler)(solve_key, denoise, start, log_snrs).state, old.mask)

    def forward(self, key: Array, clean: PointSets, log_snrs: Array) -> Frames:
        return masked.fixed_size_forward(key, clean, log_snrs)


def idm(network: Network, summary: DataSummary, low_margin: float, knee: float, taper: float, sampler: str) -> Fddm:
    """IDM is FDDM with a point-wise network. To learn the pooled density it weighs all points alike."""
    return Fddm(network, summary, low_margin, knee, taper, hidden_signal=0.0, balance=0.0, sampler=sampler)
