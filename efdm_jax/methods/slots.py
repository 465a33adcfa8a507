"""States of existence slots as samples and as pictures."""

import jax
import jax.numpy as jnp

from efdm_jax.field.process import diffuse
from efdm_jax.field.samplers import Solution
from efdm_jax.methods.protocol import Frames, Sample
from efdm_jax.sets import PointSets
from efdm_jax.shapes import Array


def from_slots(key: Array, state: Array) -> PointSets:
    """Keep slot i with probability e_i = sigmoid(u_i)."""
    return PointSets(state[:, :-1], jax.random.bernoulli(key, jax.nn.sigmoid(state[:, -1])))


def decode(key: Array, solution: Solution, log_snrs: Array) -> Sample:
    path = None if solution.trajectory is None else _path(jnp.append(log_snrs, jnp.inf), solution.trajectory)
    return Sample(from_slots(key, solution.state), path)


def forward_path(key: Array, clean: Array, log_snrs: Array) -> Frames:
    """All frames share one draw of the noise, so that the eye can follow a point."""
    return _path(log_snrs, jax.vmap(lambda log_snr: diffuse(key, clean, log_snr).state)(log_snrs))


def _path(log_snrs: Array, states: Array) -> Frames:
    return Frames(log_snrs, states[..., :-1], jax.nn.sigmoid(states[..., -1]))
