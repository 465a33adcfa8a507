"""The default recipe: `field`, with a denoiser in which a network corrects a reference process.

FDDM is the special case in which existence is always given, and IDM is FDDM with a point-wise network.
"""

import dataclasses
import math
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp

from efdm_jax import field
from efdm_jax.diffusion.reference import draw_sites, size_law
from efdm_jax.diffusion.regions import FAR, Known, Region, left_open, random_known
from efdm_jax.diffusion.room import Room
from efdm_jax.diffusion.samplers import from_noise
from efdm_jax.diffusion.schedules import tapered_log_snr
from efdm_jax.field.process import KNOWN, SURE, State, logistic_log_snr, scales
from efdm_jax.methods import masked
from efdm_jax.methods.inputs import known_features, locate, pooled_estimate, reference_log_odds, weighted_input
from efdm_jax.methods.marks import Estimate, Seen
from efdm_jax.methods.matching import matched_points
from efdm_jax.methods.paths import forward_path, with_path
from efdm_jax.methods.protocol import DataSummary, Frames, Sample
from efdm_jax.networks.protocol import Network, NetworkInput, Params
from efdm_jax.sets import PointSets
from efdm_jax.shapes import Array

_LOCAL_VARIANCE = 0.25  # standardised, of a point about its estimate under heavy noise
_BROAD_FOCUS = 1.0, 3.0  # the centre and the width of the joint sampler's levels, where training has no focus
_SETTLED = 0.7  # the level of that schedule at which a slot's u is one deviation of the noise from zero
_LOGIT_SPREAD = 2.0
_LEAST_CHANCE = 1e-12  # of a size, even one that the model never draws
_LOG_ROOT_TWO_PI = math.log(2 * math.pi) / 2


@dataclasses.dataclass(frozen=True)
class Efdm:
    """The network maps a `NetworkInput` to a `NetworkOutput`. docs/configuration.md explains the other fields."""

    network: Network
    summary: DataSummary
    low_margin: float
    knee: float
    taper: float
    sampler: str
    hidden_signal: float = 0.0
    balance: float = 0.0
    focus: float = 0.0
    focus_width: float = 0.0
    known: float = 0.0
    swaps: int = 0
    doubt: float = 0.0
    existence: str = "first"
    existence_weight: float = 1.0
    logit: float = 0.0
    seen_sizes: bool = False  # whether the law of sizes is that of the training sets, as in FDDM, or a smooth one

    @property
    def room(self) -> Room:
        return Room.of(self.summary.slots, self.summary.mean_size, self.doubt)

    @property
    def _log_snr_range(self) -> tuple[float, float]:
        """From noise that hides even the centre of the largest set to noise below the data's finest scale."""
        return -math.log(self.summary.slots) - self.low_margin, -2 * math.log(self.summary.finest_scale)

    @property
    def _sampling_focus(self) -> tuple[float, float] | None:
        return (self.focus - 1, 1.3 * self.focus_width) if self.focus_width else None

    @property
    def process(self) -> field.Process:
        """That of the joint diffusion. Its L lets existence settle while the points find their places."""
        low, high = self._log_snr_range
        centre, width = (self.focus, 1.3 * self.focus_width) if self.focus_width else _BROAD_FOCUS
        schedule = partial(logistic_log_snr, low=low, high=high, centre=centre, width=width)
        with jax.ensure_compile_time_eval():
            logit = self.logit or math.exp(-schedule(jnp.asarray(_SETTLED)) / 2)
        marking = self.summary.marking
        return field.Process(schedule, logit, spread=(*[1.0] * self.summary.dim, *marking.spreads) if marking else 1.0)

    def _input(
        self, x: Array, evidence: Array, log_snr: Array, known: Known | None, opening: float | None
    ) -> tuple[NetworkInput, Seen | None]:
        """With no `opening`, the presence of all slots is given."""
        summary, seen, (x, channels) = self.summary, None, jnp.split(x, [self.summary.dim], axis=-1)
        if summary.marking:
            seen = summary.marking.seen(channels, log_snr, known, summary.context)
            x = x if known is None else jnp.where(known.mask[:, None], scales(log_snr)[0] * known.points, x)
        located = locate(summary.reference, x.T, log_snr, known)
        log_odds, weight = KNOWN * jnp.sign(evidence), 1.0 * (evidence > 0)
        if opening is not None:
            log_odds = reference_log_odds(summary, located, evidence, opening, seen.evidence if seen else 0.0)
            weight = jnp.where(jnp.abs(evidence) < SURE, jax.nn.sigmoid(log_odds), weight)
        if self.known:
            summary = summary._replace(context=jnp.append(summary.context, known_features(summary.reference, known)))
        variance, size = weight @ (1 - weight), weight.sum()
        if seen:  # with marks, sets can run away at sizes that training never saw
            size = jnp.minimum(size, summary.size_knots[-1])
        inputs = weighted_input(summary, located, weight, size, variance, 1 / (1 + variance))
        flags = weight * (0 if known is None else known.mask)
        inputs = inputs._replace(known=flags if self.known else None, log_odds=log_odds if self.doubt else None)
        return inputs._replace(marks=seen and summary.marking.pooled(seen, weight)), seen

    def denoiser(
        self, params: Params, known: Known | None = None, opening: float | None = None, heard: Any = None
    ) -> field.Denoiser:
        """It knows that no point but the `known` ones lies in their region. `heard` is called with the marks' laws."""
        marking = self.summary.marking

        def denoise(x: Array, evidence: Array, log_snr: Array) -> tuple[Array, Array]:
            inputs, seen = self._input(x, evidence, log_snr, known, opening)
            points, score = self.network.apply(params, inputs)
            if seen:
                points, marks = points[: len(inputs.x)], marking.estimate(seen, points[len(inputs.x) :])
            if known is not None:
                doubt = inputs.blur * jax.lax.rsqrt(inputs.gain**2 + inputs.blur**2 / _LOCAL_VARIANCE)
                chance, push = left_open(known.region, jax.lax.stop_gradient(points), doubt)
                points = jnp.where(known.mask, known.points.T, points + push)
                if seen and marking.timed:
                    inside = ~known.mask * (1 - chance).clip(0) / (known.region.until + 1e-6)
                    marks = marking.after(marks, jnp.asarray(known.region.until), inside)
            if seen and heard:
                heard(marks)
            points = jnp.hstack([points.T, marking.clean(marks)]) if seen else points.T
            if opening is None:
                return points, evidence
            # What all scores share moves the size, which the reference knows. The noise of training would shift it.
            variances = inputs.weight * (1 - inputs.weight)
            shared = variances @ score / (variances.sum() + 1e-3)
            return points, inputs.log_odds + score - (1 - jax.lax.rsqrt(1 + variances.sum())) * shared

        return denoise

    def _flagged(self, x: Array, evidence: Array, log_snr: Array) -> Known:
        """The known points of `field`, which are a vanishing share of those in all space."""
        mask, everywhere = evidence >= KNOWN, jnp.full((1, self.summary.dim), FAR)
        points, channels = jnp.split(jax.lax.stop_gradient(x / scales(log_snr)[0]), [self.summary.dim], axis=-1)
        marks = self.summary.marking and self.summary.marking.marks(channels)
        return Known(points, mask, Region(-everywhere, everywhere, 1e-4 * mask.any()), marks)

    def joint(self, params: Params, room: Any = None, opening: Any = None) -> tuple[field.Denoiser, field.Process]:
        def denoise(x: Array, evidence: Array, log_snr: Array) -> tuple[Array, Array]:
            if room is None:
                return self.denoiser(params, self._flagged(x, evidence, log_snr), 1.0)(x, evidence, log_snr)
            evidence = jnp.where(jnp.arange(len(x)) < room, evidence, -SURE)
            return self.denoiser(params, None, self.room.opening if opening is None else opening)(x, evidence, log_snr)

        return denoise, self.process

    def init(self, key: Array) -> Params:
        x = jnp.zeros((self.summary.slots, self.summary.channels))
        return self.network.init(key, self._input(x, jnp.full(len(x), SURE), jnp.zeros(()), None, None)[0])

    def slots_of(self, clean: PointSets) -> Array:
        points, marking = masked.without_padding(clean), self.summary.marking
        return jnp.hstack([points, marking.state(clean.marks)]) if marking else points

    def _schedule(self, level: Array) -> Array:
        if self.focus_width:
            return logistic_log_snr(level, *self._log_snr_range, self.focus, self.focus_width)
        return tapered_log_snr(level, *self._log_snr_range, self.knee, self.taper)

    def loss(self, params: Params, key: Array, clean: PointSets, time: Array) -> Array:
        points, mask, size, known = self.slots_of(clean), clean.mask, clean.mask.sum(), None
        dim, marking, free, heard = self.summary.dim, self.summary.marking, mask, list[Estimate]()
        evidence, typical = jnp.where(mask, SURE, -SURE), self.summary.slots * self.summary.reference.mean_fill
        if self.doubt:
            room = self.room.in_training(key, size)
            evidence *= (room == 0) | (~mask & (jnp.cumsum(~mask) > room - size))
            # Dividing by a size that is in doubt would bias the estimate towards small sets.
            size = jnp.where(
                room > 0, room * typical / (typical + self.room.opening * (self.room.slots - typical)), size
            )
        if self.known:
            known = random_known(
                jax.random.fold_in(key, 8), points[:, :dim], mask, self.known, clean.marks, self.summary.clock
            )
            # To `field`, a point is known in all its channels or in none.
            evidence, free = jnp.where(known.mask, SURE if marking else KNOWN, evidence), mask & ~known.mask

        def error(reading: field.Reading, target: State, state: State, log_snr: Array) -> Array:
            aims = points
            if self.swaps:
                aims = matched_points(jax.random.fold_in(key, 9), points, state[:, :-1], free, log_snr, self.swaps, dim)
            places = masked.velocity_error(
                reading.points[:, :dim], aims[:, :dim], mask, size, log_snr, self.hidden_signal
            )
            places += sum(marking.error(marks, clean.marks, mask) for marks in heard)
            presence = jnp.sum((evidence == 0) * jax.nn.softplus(jnp.where(mask, -1, 1) * reading.log_odds))
            return (places + self.existence_weight * presence) / (self.balance * size + (1 - self.balance) * typical)

        process = field.Process(self._schedule, self.process.logit, error=error, logit_spread=_LOGIT_SPREAD)
        denoise = self.denoiser(params, known, self.room.opening if self.doubt else None, heard.append)
        return field.loss(denoise, key, points, mask, level=time, evidence=evidence, process=process)

    @property
    def _size_law(self) -> Any:
        summary = self.summary
        if summary.own_sizes is not None:
            return summary.own_sizes
        return summary.size_law if self.seen_sizes else size_law(summary.reference, summary.slots)

    def log_prob(self, params: Params, key: Array, one: PointSets, draws: int) -> tuple[Array, Array]:
        """The log-chance of the size, and the log-density of the places given that, in any one order.

        The pooled density is known exactly. The error of its own estimate, from the same noise, is taken off. That
        of marks is relative to their own laws.
        """
        reference, dim, marking = self.summary.reference._replace(parts=()), self.summary.dim, self.summary.marking

        def pooled(x: Array, evidence: Array, log_snr: Array) -> tuple[Array, Array]:
            points = pooled_estimate(reference, x[:, :dim].T, log_snr).T
            if marking:
                seen = marking.seen(x[:, dim:], log_snr, None, jnp.zeros(0))
                points = jnp.hstack(
                    [points, marking.clean(marking.estimate(seen, jnp.zeros((marking.outputs, len(x)))))]
                )
            return points, evidence

        ours, theirs = (
            field.log_prob(denoise, key, self.slots_of(one), one.mask, draws=draws, sized=True, process=self.process)
            for denoise in (self.denoiser(params), pooled)
        )
        known = locate(reference, one.points.T, jnp.asarray(jnp.inf)).log_density - self.summary.dim * _LOG_ROOT_TWO_PI
        chance = jnp.asarray(self._size_law).at[one.mask.sum()].get(mode="fill", fill_value=0)
        return jnp.log(chance.clip(_LEAST_CHANCE)), ours - theirs + jnp.sum(one.mask * known)

    def draw_size(self, key: Array) -> Array:
        return jax.random.choice(jax.random.split(key, 3)[0], self.summary.slots + 1, p=self._size_law)

    def draw_room(self, key: Array) -> Array:
        return self.room.draw(jax.random.fold_in(key, 4), self.draw_size(key))

    def sized(self, size: Array, steps: int) -> field.Process:
        """The process for a set whose size is given."""
        ends, sharp = self._log_snr_range, self.summary.sharp
        sampler, schedule = from_noise(self.sampler, size, steps, ends, self._sampling_focus, sharp)
        return field.Process(schedule, sampler=sampler, steps=steps)

    def sample(
        self, params: Params, key: Array, steps: int, trajectory: bool = False, size: Array | None = None
    ) -> Sample:
        """A trajectory is of the joint diffusion, if that was learned."""
        shape, asked = (self.summary.slots, self.summary.channels), dict[str, Any](steps=steps)
        if size is None and self.doubt and (trajectory or self.existence == "joint"):
            denoise, process = self.joint(params, self.draw_room(key))
        else:
            asked["size"] = self.draw_size(key) if size is None else size
            denoise, process = self.denoiser(params), self.sized(asked["size"], steps)
        drawn, path = with_path(trajectory, denoise, key, *shape, process=process, **asked)
        path = path and path._replace(points=path.points[..., : self.summary.dim])
        return Sample(self.settled(key, drawn.points, drawn.mask), path)

    def sample_of_size(
        self, params: Params, key: Array, steps: int, size: Array, slots: int, known: Known | None = None
    ) -> PointSets:
        """Any `known` points come first."""
        asked: dict[str, Any] = {"size": size, "process": self.sized(size, steps)}
        asked["known"] = None if known is None or self.summary.marking else known[:2]
        drawn = field.sample(self.denoiser(params, known), key, slots, self.summary.channels, **asked)
        return self.settled(key, *drawn)

    def settled(self, key: Array, points: Array, mask: Array) -> PointSets:
        (points, channels), marking = jnp.split(points, [self.summary.dim], axis=-1), self.summary.marking
        if self.summary.on_sites:
            points = draw_sites(jax.random.fold_in(key, 3), self.summary.reference, points.T, 1.0 * mask).T
        return PointSets(points, mask, marks=marking and marking.marks(channels))

    def with_known_size(self) -> "Efdm":
        return self

    def forward(self, key: Array, clean: PointSets, log_snrs: Array) -> Frames:
        return forward_path(self.process, key, clean, log_snrs, bool(self.doubt))
