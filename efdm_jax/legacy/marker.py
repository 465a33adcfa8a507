"""Up to format 5: the marks of a set's points, by a diffusion that starts once their places are settled.

A number is its normal score. A category is a code of typed existence, with absence already ruled out.
"""

import dataclasses
import math
from collections.abc import Sequence

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
import optax

from efdm_jax.diffusion.samplers import from_noise
from efdm_jax.diffusion.typed import class_evidence
from efdm_jax.field.process import diffuse, logistic_log_snr, scales
from efdm_jax.methods.marks import mean_above
from efdm_jax.networks.protocol import Network, Params
from efdm_jax.sets import PointSets
from efdm_jax.shapes import Array, Bool, Float

_CODE_SIZE = 2.0
_HIGHEST_LOG_SNR, _LOW_MARGIN = 6.0, 4.0
_FOCUS, _FOCUS_WIDTH = -1.0, 2.5


class MarkNetwork(nn.Module):
    width: int
    depth: int
    groups: int = 8
    waves: int = 12

    @nn.compact
    def __call__(
        self,
        points: Float[Array, "slots dim"],
        marks: Float[Array, "slots channels"],
        mask: Bool[Array, " slots"],
        context: Float[Array, " context"],
    ) -> Float[Array, "slots channels"]:
        # Waves from as wide as the data to a thirtieth of that, so that marks can change from place to place.
        frequencies = self.param("waves", nn.initializers.normal(1.0), (points.shape[1], self.waves))
        phases = points @ (frequencies * jnp.geomspace(0.5, 15, self.waves))
        own = jnp.concatenate([jnp.arcsinh(points), jnp.sin(phases), jnp.cos(phases), marks], axis=-1)
        context = nn.silu(nn.Dense(2 * self.width)(context))
        hidden = nn.Dense(self.width)(own) + nn.Dense(self.width)(context)
        for _ in range(self.depth):
            active = nn.silu(hidden)
            share = nn.softmax(nn.Dense(self.groups)(active)) * mask[:, None]
            means = share.T @ active / (share.sum(axis=0)[:, None] + 1)
            scale, shift = jnp.split(nn.Dense(2 * self.width)(context), 2)
            mixed = active * (1 + scale) + shift + share @ nn.Dense(self.width)(means)
            hidden = hidden + nn.Dense(self.width)(nn.silu(mixed))
        gate = 1 + nn.Dense(marks.shape[1], kernel_init=nn.initializers.zeros)(context)
        return gate * nn.Dense(marks.shape[1], kernel_init=nn.initializers.zeros)(nn.silu(hidden))


@dataclasses.dataclass(frozen=True)
class Marker:
    """A set's `marks` are (slots, channels), and its `covariates` are features."""

    network: Network
    laws: Sequence[np.ndarray]  # per channel: the shares of its classes, or none for a number
    slots: int  # of the largest set
    sampler: str
    steps: int
    context: int  # how many of a set's features it looks at

    def _codes(self, law: np.ndarray) -> Array:
        return _CODE_SIZE * (jnp.eye(len(law)) - law)

    def _clean_state(self, marks: Array) -> Array:
        channels = zip(marks.T, self.laws, strict=True)
        return jnp.hstack([self._codes(law)[one.astype(int)] if len(law) else one[:, None] for one, law in channels])

    def _parts(self, state: Array) -> list[Array]:
        return jnp.split(state, np.cumsum([len(law) or 1 for law in self.laws])[:-1], axis=-1)

    @property
    def _log_snr_range(self) -> tuple[float, float]:
        return -math.log(self.slots) - _LOW_MARGIN, _HIGHEST_LOG_SNR

    def _inputs(self, state: Array, places: PointSets, log_snr: Array) -> tuple[list[Array], tuple[Array, ...]]:
        """Per channel, the estimate or the logits were all marks independent; and the network's inputs."""
        alpha, size = scales(log_snr)[0], places.mask.sum()
        guesses, seen = [], []
        for part, law in zip(self._parts(state), self.laws, strict=True):
            guesses.append(jnp.log(law) + class_evidence(part, self._codes(law), log_snr) if len(law) else alpha * part)
            seen.append(2 * (jax.nn.softmax(guesses[-1]) - law) if len(law) else part)
        points = jnp.where(places.mask[:, None], places.points, 0.0)
        # What a whole set has in common shows in the sum of its marks long before any one of them is clear.
        common = alpha * (places.mask @ state) / (1 + alpha**2 * size)
        angles = log_snr * jnp.array([0.25, 0.5, 1.0])
        level = jnp.stack([log_snr / 6, alpha, alpha**2 * size / (1 + alpha**2 * size), jnp.log1p(size) / 2 - 2])
        context = [
            level,
            jnp.sin(angles),
            jnp.cos(angles),
            common,
            points.sum(axis=0) / (size + 1),
            places.covariates[: self.context],
        ]
        return guesses, (points, jnp.hstack(seen), places.mask, jnp.concatenate(context))

    def _estimates(self, params: Params, state: Array, places: PointSets, log_snr: Array) -> list[Array]:
        guesses, inputs = self._inputs(state, places, log_snr)
        channels = zip(guesses, self._parts(self.network.apply(params, *inputs)), self.laws, strict=True)
        return [guess + change * (2.0 if len(law) else scales(log_snr)[1]) for guess, change, law in channels]

    def init(self, key: Array, places: PointSets) -> Params:
        state = self._clean_state(jnp.zeros((len(places.mask), len(self.laws))))
        return self.network.init(key, *self._inputs(state, places, jnp.zeros(()))[1])

    def loss(self, params: Params, key: Array, clean: PointSets, time: Array) -> Array:
        """Squared error of v on the numbers and cross-entropy of the classes, summed over the points."""
        log_snr = logistic_log_snr(time, *self._log_snr_range, _FOCUS, _FOCUS_WIDTH)
        estimates = self._estimates(params, diffuse(key, self._clean_state(clean.marks), log_snr).state, clean, log_snr)
        errors = [
            optax.softmax_cross_entropy_with_integer_labels(estimate, truth.astype(int))
            if len(law)
            else ((estimate[:, 0] - truth) / scales(log_snr)[1]) ** 2
            for estimate, truth, law in zip(estimates, clean.marks.T, self.laws, strict=True)
        ]
        return jnp.sum(jnp.stack(errors) * clean.mask) / len(errors)

    def sample(
        self,
        params: Params,
        key: Array,
        places: PointSets,
        known: Bool[Array, "slots channels"],
        steps: int,
        floors: Array | None = None,
    ) -> Float[Array, "slots channels"]:
        """Where `known`, the marks of `places` are kept, and bear on the others. Numbers stay above `floors`."""
        target = self._clean_state(places.marks)
        held = jnp.repeat(known, np.array([len(law) or 1 for law in self.laws]), axis=-1)

        def denoise(state: Array, log_snr: Array) -> Array:
            channels = zip(self._estimates(params, state, places, log_snr), self.laws, strict=True)
            means = [jax.nn.softmax(one) @ self._codes(law) if len(law) else one for one, law in channels]
            if floors is not None:
                means = [
                    mean_above(one, floor[:, None], scales(log_snr)[1])
                    for one, floor in zip(means, floors.T, strict=True)
                ]
            return jnp.where(held, target, jnp.hstack(means))

        noise, size = jax.random.normal(key, target.shape), places.mask.sum()
        sampler, schedule = from_noise(self.sampler, size, steps, self._log_snr_range)
        state = sampler(key, denoise, noise, schedule(jnp.linspace(0, 1, steps))).state
        parts = zip(self._parts(state), self.laws, strict=True)
        return jnp.stack([(part / _CODE_SIZE + law).argmax(-1) if len(law) else part[:, 0] for part, law in parts], -1)
