"""TDDM as Campbell et al. (2023) train and sample it, without their optional corrector. With `per_size`, TDDMv."""

import dataclasses
import math

import jax
import jax.numpy as jnp

from efdm_jax.diffusion import jumps
from efdm_jax.field.process import diffuse, scales
from efdm_jax.methods import masked
from efdm_jax.methods.protocol import DataSummary, Frames, Sample
from efdm_jax.networks.jump import JumpOutput
from efdm_jax.networks.protocol import Network, Params
from efdm_jax.sets import PointSets
from efdm_jax.shapes import Array

_EARLIEST = 1e-3  # the least t in training, and the least sigma by which a score is divided
_BIRTHS_PER_STEP = 0.52  # at most one point is born in a step, so the fast rate times its length must stay below this


@dataclasses.dataclass(frozen=True)
class PublishedTddm:
    """The network maps (state, 1000 t, mask) to a `JumpOutput` of the noise. A set fills the first n slots."""

    network: Network
    summary: DataSummary
    margin: float
    drawn_start: bool
    per_size: bool = False
    centred_axes: int = 0  # the first so many, whose mean over the live points is kept at zero

    @property
    def deletion(self) -> jumps.Deletion:
        return jumps.Deletion(self.summary.slots, self.margin, self.per_size)

    @property
    def fewest_steps(self) -> int:
        """With fewer, sets cannot grow fast enough."""
        return math.ceil(jumps.fast_rate(self.summary.slots, self.margin) / _BIRTHS_PER_STEP)

    def read(self, params: Params, state: Array, size: Array, time: Array) -> JumpOutput:
        output = self.network.apply(params, self._centred(state, size), 1000 * time, jnp.arange(len(state)) < size)
        return output._replace(points=self._centred(output.points, size))

    def _centred(self, rows: Array, size: Array) -> Array:
        """All rows move by the mean of the first `size`."""
        if not self.centred_axes:
            return rows
        live = (jnp.arange(len(rows)) < size)[:, None]
        return rows.at[:, : self.centred_axes].add(-jnp.sum(live * rows[:, : self.centred_axes], axis=0) / size)

    def init(self, key: Array) -> Params:
        state = jnp.zeros((self.summary.slots, self.summary.dim))
        return self.network.init(key, state, jnp.ones(()), jnp.ones(len(state), bool))

    def loss(self, params: Params, key: Array, clean: PointSets, time: Array) -> Array:
        """X is the noised set, y its last point and Y the rest. An empty set adds nothing."""
        order_key, size_key, noise_key = jax.random.split(key, 3)
        deletion, slots = self.deletion, jnp.arange(self.summary.slots)
        time = _EARLIEST + (1 - _EARLIEST) * time
        clean_size = jnp.maximum(clean.mask.sum(), 1)
        size = deletion.survivors(size_key, time, clean_size)
        state, noise = diffuse(noise_key, masked.shuffled(order_key, clean), jumps.log_snr_at(time))

        fewer = jnp.maximum(size - 1, 1)  # a lone point stands in for an empty Y, whose terms are left out below
        outputs = jax.vmap(lambda count: self.read(params, state, count, time))(jnp.stack([size, fewer]))
        whole, rest = (JumpOutput(*(array[row] for array in outputs)) for row in range(2))
        state, noise = self._centred(state, fewer), self._centred(noise, size)
        last, rate = state[size - 1], deletion.rate(time, clean_size)
        squares = jnp.sum((state - last)[:, : self.centred_axes or None] ** 2, axis=-1)
        nearest = jnp.argmin(jnp.where(slots < fewer, squares, jnp.inf))
        mean, deviation = rest.means[nearest], rest.deviations[nearest]

        score = jnp.sum((slots < size)[:, None] * (whole.points - noise) ** 2) / 2
        waiting = (size < self.summary.slots) * deletion.birth_rate(whole.size_logits, size, time)
        arrival = -rate * jnp.log(deletion.birth_rate(rest.size_logits, fewer, time) + 1e-12)
        birth = rate * jnp.sum(jnp.log(deviation) + (last - mean) ** 2 / (2 * deviation**2))
        anchor = -jax.nn.log_softmax(rest.anchor_logits)[nearest]
        size_term = -jax.nn.log_softmax(whole.size_logits)[clean_size - 1]
        total = score + waiting + size_term + (size > 1) * (arrival + birth + anchor)
        return clean.mask.any() * total / state.size

    def sample(self, params: Params, key: Array, steps: int, trajectory: bool = False) -> Sample:
        size_key, start_key, solve_key, empty_key = jax.random.split(key, 4)
        slots, delta = jnp.arange(self.summary.slots), 1 / steps

        def step(
            carry: tuple[Array, Array], inputs: tuple[Array, Array, Array]
        ) -> tuple[tuple[Array, Array], tuple[Array, ...] | None]:
            (state, size), (step_key, time, noisy) = carry, inputs
            noise_key, birth_key, anchor_key = jax.random.split(step_key, 3)
            output, log_snr = self.read(params, state, size, time), jumps.log_snr_at(time)
            score = -output.points / jnp.maximum(scales(log_snr)[1], _EARLIEST)
            # Fewer than 20 steps are too long for this formula, and would take the root of a negative number.
            spread = jnp.minimum(jumps.beta(time) * delta, 1.0)
            noise = jax.random.normal(noise_key, state.shape)
            moved = (2 - jnp.sqrt(1 - spread)) * state + spread * score + noisy * jnp.sqrt(spread) * noise
            moved = self._centred(moved, size)

            chance = self.deletion.birth_rate(output.size_logits, size, time) * delta
            born = (size < self.summary.slots) & (jax.random.uniform(birth_key) < chance)
            anchor = jax.random.categorical(anchor_key, output.anchor_logits)
            newborn = output.means[anchor] + output.deviations[anchor] * noise
            moved = self._centred(jnp.where((slots < size)[:, None], moved, newborn), size + born)
            return (moved, size + born), (log_snr, state, size) if trajectory else None

        size = masked.size_at_noise(size_key, self.summary, self.deletion) if self.drawn_start else jnp.asarray(1)
        start = self._centred(jax.random.normal(start_key, (self.summary.slots, self.summary.dim)), size), size
        inputs = (
            jax.random.split(solve_key, steps),
            jnp.asarray(jumps.uniform_times(steps)),
            jnp.arange(steps) < steps - 1,
        )
        return masked.grown_sample(empty_key, self.summary, *jax.lax.scan(step, start, inputs))

    def forward(self, key: Array, clean: PointSets, log_snrs: Array) -> Frames:
        return masked.jump_forward(key, clean, log_snrs, self.deletion)
