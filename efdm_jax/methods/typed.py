"""EFDM with typed existence, in the default recipe. With `given_size`, FDDM on the same network and codes."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import optax

from efdm_jax.diffusion.typed import Typing, class_evidence, classes_of, from_classes, trait_codes
from efdm_jax.field.process import diffuse, logistic_log_snr, scales
from efdm_jax.field.samplers import ancestral_step
from efdm_jax.methods.protocol import Frames, Sample
from efdm_jax.networks.protocol import Network, Params
from efdm_jax.sets import PointSets
from efdm_jax.shapes import Array, Bool, Float

_RAREST = 1e-2  # a type that is rarer than this is lifted no further
_NEVER = -1e9  # the logit of a class that a known size rules out


class TypedEstimate(NamedTuple):
    points: Float[Array, "slots dim"]  # E[x_0 | y_t], were the slot present
    logits: Float[Array, "slots classes"]


@dataclasses.dataclass(frozen=True)
class TypedEfdm:
    """A slot is (x, u): x is zero if the slot is absent, and u is the code of its class.

    The network maps (points, beliefs about the classes, log-SNR, stride) to better points and logits.
    docs/configuration.md explains the other fields.
    """

    network: Network
    typing: Typing
    dim: int
    presence_gap: float
    gaps: tuple[float, ...]
    lowest_log_snr: float
    highest_log_snr: float
    focus: float
    focus_width: float
    sampling_width: float
    class_weight: float
    rarity: float
    centred: bool = False
    given_size: bool = False

    @property
    def slots(self) -> int:
        return len(self.typing.size_law) - 1

    @property
    def _codes(self) -> Array:
        return trait_codes(self.typing, self.presence_gap, self.gaps)

    @property
    def _favour(self) -> Array:
        """A network that is not fully trained draws rare types too seldom. This lifts them, and leaves absence be."""
        shares = self.typing.law[1:] / self.typing.law[1:].sum()
        surprise = -jnp.log(jnp.maximum(shares, _RAREST))
        return self.rarity * jnp.pad(surprise - jnp.sum(shares * surprise), (1, 0))

    def _log_snr(self, fraction: Array, width: float) -> Array:
        return logistic_log_snr(fraction, self.lowest_log_snr, self.highest_log_snr, self.focus, width)

    def _centre(self, points: Array, weight: Array) -> Array:
        return points - self.centred * jnp.sum(weight[:, None] * points, axis=0) / jnp.maximum(weight.sum(), 1)

    def _clean_state(self, clean: PointSets) -> Array:
        present = clean.mask[:, None]
        points = self._centre(jnp.where(present, clean.points, 0.0), clean.mask)
        return jnp.concatenate([present * points, self._codes[classes_of(clean)]], axis=-1)

    def estimate(self, params: Params, state: Array, mask: Bool[Array, " slots"], log_snr: Array) -> TypedEstimate:
        """Only FDDM looks at the mask."""
        (alpha, sigma), spacing = scales(log_snr), self.typing.spacing
        logits = jnp.log(self.typing.law) + class_evidence(state[:, self.dim :], self._codes, log_snr)
        if self.given_size:
            logits = jnp.where(mask[:, None] == (jnp.arange(logits.shape[1]) > 0), logits, _NEVER)
        beliefs = jax.nn.softmax(logits)
        guess = alpha * state[:, : self.dim] / spacing
        points, correction = self.network.apply(params, guess, beliefs, log_snr, sigma / spacing)
        return TypedEstimate(self._centre(spacing * points, 1 - beliefs[:, 0]), logits + correction)

    def init(self, key: Array) -> Params:
        beliefs = jnp.zeros((self.slots, len(self.typing.law)))
        return self.network.init(key, jnp.zeros((self.slots, self.dim)), beliefs, jnp.zeros(()), jnp.ones(()))

    def loss(self, params: Params, key: Array, clean: PointSets, time: Array) -> Array:
        log_snr = self._log_snr(time, self.focus_width)
        target = self._clean_state(clean)
        points, logits = self.estimate(params, diffuse(key, target, log_snr).state, clean.mask, log_snr)
        return self._error(points, logits, clean, target, log_snr)

    def _error(self, points: Array, logits: Array, clean: PointSets, target: Array, log_snr: Array) -> Array:
        """Squared error of v on the points, plus cross-entropy of the classes, per point of a typical set."""
        error = clean.mask[:, None] * (points - target[:, : self.dim]) / scales(log_snr)[1]
        classes = optax.softmax_cross_entropy_with_integer_labels(logits, classes_of(clean)).sum()
        return (jnp.sum(error**2) / self.dim + self.class_weight * classes) / (self.slots * (1 - self.typing.law[0]))

    def sample(self, params: Params, key: Array, steps: int, trajectory: bool = False) -> Sample:
        """Ancestral steps. Each goes towards a drawn class, not the mean code, or long steps would lose rare types."""
        size_key, start_key, solve_key = jax.random.split(key, 3)
        codes = self._codes
        mask = jnp.arange(self.slots) < jax.random.choice(size_key, self.slots + 1, p=self.typing.size_law)
        log_snrs = self._log_snr(jnp.linspace(0, 1, steps), self.sampling_width)
        ends = jnp.append(log_snrs[1:], jnp.inf)

        def step(carry: tuple[Array, ...], inputs: tuple[Array, ...]) -> tuple[tuple[Array, ...], Frames | None]:
            state, (step_key, now, then) = carry[0], inputs
            class_key, noise_key = jax.random.split(step_key)
            points, logits = self.estimate(params, state, mask, now)
            classes = jax.random.categorical(class_key, logits + self._favour)
            target = jnp.concatenate([(classes > 0)[:, None] * points, codes[classes]], -1)
            moved = ancestral_step(state, target, jax.random.normal(noise_key, state.shape), now, then)
            frame = Frames(now, state[:, : self.dim], 1 - jax.nn.softmax(logits)[:, 0])
            return (moved, points, classes), frame if trajectory else None

        start = jax.random.normal(start_key, (self.slots, self.dim + codes.shape[1]))
        carry: tuple[Array, ...] = start, start[:, : self.dim], jnp.zeros(self.slots, jnp.int32)
        inputs: tuple[Array, ...] = jax.random.split(solve_key, steps), log_snrs, ends
        (_, points, classes), path = jax.lax.scan(step, carry, inputs)
        return ended(points, classes, path)

    def forward(self, key: Array, clean: PointSets, log_snrs: Array) -> Frames:
        def frame(log_snr: Array) -> Frames:
            state = diffuse(key, self._clean_state(clean), log_snr).state
            beliefs = jax.nn.softmax(
                class_evidence(state[:, self.dim :], self._codes, log_snr) + jnp.log(self.typing.law)
            )
            return Frames(log_snr, state[:, : self.dim], clean.mask * 1.0 if self.given_size else 1 - beliefs[:, 0])

        return jax.vmap(frame)(log_snrs)


def ended(points: Array, classes: Array, path: Frames | None) -> Sample:
    """The set, which is also the last frame of any path."""
    if path is not None:
        last = Frames(jnp.asarray(jnp.inf), points, classes > 0)
        path = jax.tree.map(lambda frames, frame: jnp.concatenate([frames, frame[None]]), path, last)
    return Sample(from_classes(points, classes), path)
