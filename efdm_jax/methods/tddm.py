"""TDDM in the default recipe: the published forward process, with EFDM's network and a sampler that takes long steps.

With `per_size`, TDDMv. docs/baselines.md gives the reason for each departure from the published method.
"""

import dataclasses
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.stats import norm

from efdm_jax.diffusion import jumps
from efdm_jax.diffusion.reference import size_law
from efdm_jax.field.process import diffuse, scales
from efdm_jax.field.samplers import ancestral_step
from efdm_jax.methods import masked
from efdm_jax.methods.inputs import locate, size_hats, weighted_input
from efdm_jax.methods.protocol import DataSummary, Frames, Sample
from efdm_jax.networks.jump import JumpOutput
from efdm_jax.networks.precision import exact
from efdm_jax.networks.protocol import Network, NetworkInput, Params
from efdm_jax.sets import PointSets
from efdm_jax.shapes import Array, Float


class _Carry(NamedTuple):
    state: Float[Array, "slots dim"]
    size: Array
    last_estimate: Float[Array, "slots dim"]
    last_size: Array
    last_length: Array  # of the step before, in log-SNR


@dataclasses.dataclass(frozen=True)
class Tddm:
    """The network maps (`NetworkInput`, size basis) to a `JumpOutput` of clean points. A set fills the first slots."""

    network: Network
    summary: DataSummary
    margin: float
    jump_share: float
    bend: float
    hidden_signal: float
    balance: float
    birth_targets: int
    head_weight: float
    per_size: bool = False

    @property
    def deletion(self) -> jumps.Deletion:
        return jumps.Deletion(self.summary.slots, self.margin, self.per_size)

    def _time(self, fraction: Array) -> Array:
        """From t = 1 at 0 to the data's finest scale at 1: dense just after the onset, then even in log-SNR."""
        ends = jnp.stack([jumps.log_snr_at(jumps.ONSET), -2 * math.log(self.summary.finest_scale)])
        late = jumps.time_at(jnp.interp(fraction, jnp.array([self.jump_share, 1.0]), ends))
        return jumps.time_along(fraction, self.jump_share, self.bend, late)

    @exact()
    def _inputs(self, state: Array, size: Array, time: Array) -> tuple[NetworkInput, Array, Array]:
        """The network's two inputs, and the log-posterior of the clean size given n alone."""
        sizes = self.deletion.sizes
        prior = np.log(size_law(self.summary.reference, self.summary.slots)[1:]).astype(np.float32)
        logits = jax.nn.log_softmax(prior + self.deletion.log_likelihood(size, time))
        mean = jnp.exp(logits) @ sizes
        weight = (sizes <= size).astype(float)
        deviation = jnp.sqrt(jnp.exp(logits) @ (sizes - mean) ** 2)
        located = locate(self.summary.reference, state.T, jumps.log_snr_at(time))
        inputs = weighted_input(self.summary, located, weight, mean, deviation)
        return inputs, jax.vmap(size_hats, (0, None))(sizes, self.summary.size_knots), logits

    def read(self, params: Params, state: Array, size: Array, time: Array) -> JumpOutput:
        inputs, basis, logits = self._inputs(state, size, time)
        output = self.network.apply(params, inputs, basis)
        return output._replace(size_logits=logits + output.size_logits)

    def init(self, key: Array) -> Params:
        state = jnp.zeros((self.summary.slots, self.summary.dim))
        return self.network.init(key, *self._inputs(state, jnp.asarray(1), jnp.ones(()))[:2])

    def loss(self, params: Params, key: Array, clean: PointSets, time: Array) -> Array:
        """One pass: any deleted point could be the next one born, so several of them are the targets of births."""
        order_key, size_key, noise_key, target_key = jax.random.split(key, 4)
        time, clean_size = self._time(time), jnp.maximum(clean.mask.sum(), 1)
        size, log_snr = self.deletion.survivors(size_key, time, clean_size), jumps.log_snr_at(time)
        points = masked.shuffled(order_key, clean)
        state = diffuse(noise_key, points, log_snr).state
        output = self.read(params, state, size, time)

        error = masked.velocity_error(
            output.points, points, self.deletion.sizes <= size, size, log_snr, self.hidden_signal
        )
        typical = self.summary.slots * self.summary.reference.mean_fill
        coordinates = error / (self.balance * size + (1 - self.balance) * typical)

        picks = jax.random.randint(target_key, (self.birth_targets,), size, clean_size)
        means, deviations = _blurred(output, log_snr)
        densities = sum(
            norm.logpdf(target[:, None], mean, deviation)
            for target, mean, deviation in zip(state[picks].T, means.T, deviations.T, strict=True)
        )
        birth = -jax.nn.logsumexp(jax.nn.log_softmax(output.anchor_logits) + densities, axis=-1).mean()
        heads = self.deletion.heads_loss(output.size_logits, birth, size, time, clean_size)
        return clean.mask.any() * (coordinates + self.head_weight * heads)

    def sample(self, params: Params, key: Array, steps: int, trajectory: bool = False) -> Sample:
        size_key, start_key, solve_key, empty_key = jax.random.split(key, 4)
        sizes = self.deletion.sizes

        def step(carry: _Carry, inputs: tuple[Array, Array, Array]) -> tuple[_Carry, tuple[Array, ...] | None]:
            (state, size, *_), (step_key, time, earlier) = carry, inputs
            noise_key, clean_size_key, size_key, anchor_key = jax.random.split(step_key, 4)
            output = self.read(params, state, size, time)
            now, then = jumps.log_snr_at(time), jumps.log_snr_at(earlier)
            noise = jax.random.normal(noise_key, state.shape)

            # The estimate is carried on to the middle of the step, which makes it of second order.
            length = jnp.where(earlier > 0, then - now, 0.0)
            reach = (sizes <= carry.last_size)[:, None] * jnp.minimum(length / (2 * carry.last_length + 1e-9), 1)
            estimate = output.points + reach * (output.points - carry.last_estimate)
            moved = ancestral_step(state, estimate, noise, now, then)

            clean_size = jax.random.choice(clean_size_key, sizes, p=jax.nn.softmax(output.size_logits))
            grown = self.deletion.grown(size_key, size, time, earlier, clean_size)
            anchors = jax.random.choice(anchor_key, len(sizes), sizes.shape, p=jax.nn.softmax(output.anchor_logits))
            means, deviations = _blurred(output, then)
            moved = jnp.where((sizes <= size)[:, None], moved, means[anchors] + deviations[anchors] * noise)
            return _Carry(moved, grown, output.points, size, length), (now, state, size) if trajectory else None

        times = self._time(jnp.linspace(0, 1, steps))
        state = jax.random.normal(start_key, (self.summary.slots, self.summary.dim))
        size = masked.size_at_noise(size_key, self.summary, self.deletion)
        inputs = jax.random.split(solve_key, steps), times, jnp.append(times[1:], 0.0)
        end, frames = jax.lax.scan(step, _Carry(state, size, state, jnp.zeros_like(size), jnp.ones(())), inputs)
        return masked.grown_sample(empty_key, self.summary, (end.state, end.size), frames)

    def forward(self, key: Array, clean: PointSets, log_snrs: Array) -> Frames:
        return masked.jump_forward(key, clean, log_snrs, self.deletion)


def _blurred(output: JumpOutput, log_snr: Array) -> tuple[Array, Array]:
    """Each anchor's Gaussian for a clean point, as it is at a noise level."""
    alpha, sigma = scales(log_snr)
    return alpha * output.means, jnp.sqrt((alpha * output.deviations) ** 2 + sigma**2)
