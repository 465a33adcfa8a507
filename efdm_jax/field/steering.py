"""Sampling from the model's law times exp(reward), by twisted sequential Monte Carlo (Wu and others, 2023).

Each particle follows the gradient of a twist, a guess at ln E[exp(reward) | y_t]. That alone is biased, so particles
are also weighted by how far the guess turns out wrong, and resampled. The result is exact as their number grows.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from efdm_jax.field.process import Mask, Points, State
from efdm_jax.field.samplers import sde_grid, sde_step
from efdm_jax.shapes import Array, Float

Reward = Callable[[Points, Float[Array, " slots"]], Array]
Twisted = Callable[[State, Array], tuple[Array, State]]  # (y_t, log_snr) -> the twist, and E[y_0 | y_t]

_DRAWS = 8  # pairs of mirrored draws of where the points may end up
_TILTS = 0.0, 1 / 256, 1 / 64, 1 / 16, 1 / 8, 1 / 4, 1 / 2, 1.0


def twist(reward: Reward, key: Array, points: Points, log_odds: Array, doubt: Array) -> Array:
    """The best of a few lower bounds, each for slots that are independent and more or less tilted towards the reward.

    The full tilt is exact for independent slots and a reward that is a sum over the points. A reward with a peak, such
    as one for a certain size, would be overshot by it. `doubt` is how far the points may yet move.
    """
    noise = jax.random.normal(key, (_DRAWS, *points.shape))
    draws = points + doubt * jnp.concatenate([noise, -noise])

    def expected(presence: Array) -> Array:
        return jax.vmap(reward, (0, None))(draws, presence).mean()

    # What each slot adds by being present: on average, and if it may favour the places that add more.
    gains = jax.vmap(jax.grad(reward, 1), (0, None))(draws, jax.nn.sigmoid(log_odds))
    favoured = jax.nn.logsumexp(gains, axis=0, b=1 / len(draws))

    def bound(share: Array) -> Array:
        tilt = share * jax.lax.stop_gradient(favoured)
        presence = jax.nn.sigmoid(log_odds + tilt)
        divergence = presence * tilt + jax.nn.softplus(log_odds) - jax.nn.softplus(log_odds + tilt)
        return expected(presence) + jnp.sum(presence * (favoured - gains.mean(axis=0)) - divergence)

    bounds = jax.vmap(bound)(jnp.array(_TILTS))
    return bounds[bounds.argmax()]


def steered(
    key: Array,
    twisted: Twisted,
    decode: Callable[[Array, State], tuple[Points, Mask]],
    reward: Reward,
    starts: Float[Array, "particles slots dim+1"],
    log_snrs: Array,
) -> tuple[Points, Mask]:
    """One set, from particles that follow the reverse SDE from these `starts`."""
    particles, look = len(starts), jax.vmap(jax.value_and_grad(twisted, has_aux=True), (0, None))

    def step(carry: Any, inputs: Any) -> tuple[Any, None]:
        (states, last, log_weights), (step_key, now, h, reach) = carry, inputs
        pick_key, noise_key = jax.random.split(step_key)
        (twists, estimates), slopes = look(states, now)
        picks, log_weights = _resampled(pick_key, log_weights + twists)
        states, last, twists, estimates, slopes = (part[picks] for part in (states, last, twists, estimates, slopes))

        mean, deviation = sde_step(states, estimates + reach * (estimates - last), now, h, churn=1.0)
        noise, shift = jax.random.normal(noise_key, states.shape), deviation * slopes
        # The model's step over the one that is taken; and the twist, which the next one takes the place of.
        log_weights -= jnp.sum(shift * (noise + shift / 2), axis=(1, 2)) + twists
        return (mean + deviation * (noise + shift), estimates, log_weights), None

    steps_key, decode_key, pick_key = jax.random.split(key, 3)
    inputs = jax.random.split(steps_key, len(log_snrs)), log_snrs, *sde_grid(log_snrs)
    (_, estimates, log_weights), _ = jax.lax.scan(step, (starts, starts, jnp.zeros(particles)), inputs)
    points, masks = jax.vmap(decode)(jax.random.split(decode_key, particles), estimates)
    log_weights += jax.vmap(reward)(points, masks.astype(points.dtype))
    pick = jax.random.categorical(pick_key, log_weights)
    failed = jnp.isnan(log_weights[pick])  # which must show, and not pass for a set
    return jnp.where(failed, jnp.nan, points[pick]), masks[pick] | failed


def _resampled(key: Array, log_weights: Array) -> tuple[Array, Array]:
    """Systematically, once fewer than half of the particles count: who takes each place, and their weights."""
    count, weights = len(log_weights), jax.nn.softmax(log_weights)
    needed = jnp.sum(weights**2) > 2 / count
    picks = jnp.sum(jnp.cumsum(weights)[:-1] < (jnp.arange(count)[:, None] + jax.random.uniform(key)) / count, axis=1)
    return jnp.where(needed, picks, jnp.arange(count)), jnp.where(needed, 0.0, log_weights)
