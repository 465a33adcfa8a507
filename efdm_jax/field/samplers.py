"""Reverse processes as `lax.scan` loops over a grid of rising log-SNR.

A sampler is handed a denoiser, (state, log_snr) -> E[y_0 | state], calls it once per grid point, and ends on its
last estimate. With `trajectory=True` it also returns the state at each grid point, followed by the result.
"""

from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np

from efdm_jax.field.process import scales
from efdm_jax.shapes import Array, Float

Denoiser = Callable[[Array, Array], Array]
_Memory = tuple[Array, Array, Array]  # the state, and the last estimate and its slope
_STEPS_PER_CHURN, _MOST_CHURN = 24, 3.0


class Solution(NamedTuple):
    state: Float[Array, "slots channels"]
    trajectory: Float[Array, "steps+1 slots channels"] | None


class Sampler(Protocol):
    def __call__(
        self, key: Array, denoise: Denoiser, start: Array, log_snrs: Array, *, trajectory: bool = False
    ) -> Solution: ...


def ancestral_step(state: Array, estimate: Array, noise: Array, now: Array, then: Array, wide: bool = False) -> Array:
    """A draw from q(y_s | y_t, y_0 = estimate), where t has the log-SNR `now` and s the higher one, `then`.

    If `wide`, its variance is that of the forward step, which allows for the doubt about y_0.
    """
    (alpha, sigma), (alpha_next, sigma_next) = scales(now), scales(then)
    sigma_next = jnp.where(sigma_next > 0, sigma, 0.0) if wide else sigma_next
    fresh = -jnp.expm1(now - then)
    return alpha_next * ((1 - fresh) * state / alpha + fresh * estimate) + sigma_next * jnp.sqrt(fresh) * noise


def langevin_step(state: Array, estimate: Array, noise: Array, log_snr: Array, ratio: float) -> Array:
    """Song and others' (2021) corrector: a move at one level, whose drift is `ratio` times as long as its noise."""
    alpha, sigma = scales(log_snr)
    score = (alpha * estimate - state) / sigma**2
    length = 2 * ratio**2 * jnp.sum(noise**2) / (jnp.sum(score**2) + 1e-12)
    return state + length * score + jnp.sqrt(2 * length) * noise


def ancestral(
    key: Array,
    denoise: Denoiser,
    start: Array,
    log_snrs: Array,
    *,
    trajectory: bool = False,
    wide: bool = False,
    corrector: float = 0.0,
) -> Solution:
    """DDPM: draw y_s from q(y_s | y_t, y_0), with the denoiser's estimate for y_0.

    On the full grid of a chain the mean is the paper's mu_theta, and the variance is beta-tilde_t, or if `wide` beta_t.
    Where the grid repeats a level, the step is a Langevin move with the ratio `corrector`.
    """

    def step(state: Array, inputs: tuple[Array, Array, Array]) -> tuple[Array, Array | None]:
        step_key, now, then = inputs
        estimate, noise = denoise(state, now), jax.random.normal(step_key, state.shape)
        moved = ancestral_step(state, estimate, noise, now, then, wide)
        if corrector:
            moved = jnp.where(then == now, langevin_step(state, estimate, noise, now, corrector), moved)
        return moved, state if trajectory else None

    # A last step to infinite SNR has no variance and lands on the estimate.
    targets = jnp.append(log_snrs[1:], jnp.inf)
    state, path = jax.lax.scan(step, start, (jax.random.split(key, len(log_snrs)), log_snrs, targets))
    return _solution(state, path)


def multistep(key: Array, denoise: Denoiser, start: Array, log_snrs: Array, *, trajectory: bool = False) -> Solution:
    """The probability-flow ODE by the exponential Adams-Bashforth method of third order.

    In tau = log_snr / 2 the ODE reads d(y / sigma) = e^tau D(tau) dtau, with D the denoiser. Each step integrates
    the parabola through the last three values of D. The first step has only one, and the second two.
    """
    del key  # the ODE is deterministic
    lengths = jnp.diff(log_snrs, append=log_snrs[-1]) / 2

    def step(carry: _Memory, index: Array) -> tuple[_Memory, Array | None]:
        state, last_estimate, last_slope = carry
        now, h = log_snrs[index], lengths[index]
        back = jnp.where(index > 0, lengths[index - 1], 1.0)
        further_back = jnp.where(index > 1, lengths[index - 2], 1.0)
        estimate = denoise(state, now)
        slope = jnp.where(index > 0, (estimate - last_estimate) / back, 0.0)
        bend = jnp.where(index > 1, (slope - last_slope) / (back + further_back), 0.0)

        # The integrals of e^(s - h) s^k over 0 <= s <= h, for k = 0, 1, 2.
        zeroth = -jnp.expm1(-h)
        first = h - zeroth
        second = h**2 - 2 * first
        drift = zeroth * estimate + first * slope + (second + back * first) * bend
        (_, sigma), (alpha_next, sigma_next) = scales(now), scales(now + 2 * h)
        return (sigma_next / sigma * state + alpha_next * drift, estimate, slope), state if trajectory else None

    zeros = jnp.zeros_like(start)
    (_, estimate, _), path = jax.lax.scan(step, (start, zeros, zeros), jnp.arange(len(log_snrs)))
    return _solution(estimate, path)


def angular(
    key: Array, denoise: Denoiser, start: Array, log_snrs: Array, *, trajectory: bool = False, from_noise: bool = False
) -> Solution:
    """The probability-flow ODE by Adams's method, in the angle phi with alpha = cos(phi) and sigma = sin(phi).

    There it reads dy/dphi = (alpha y - D) / sigma, which is zero for standard normal data and nearly straight for most
    standardised data. A step follows the parabola through the last three slopes. The slope at its end then corrects it
    to a cubic, at no further pass. With `from_noise`, `start` is the state at phi = pi / 2.
    """
    del key  # the ODE is deterministic
    angles = jnp.arctan(jnp.exp(-log_snrs / 2))
    before = jnp.append(jnp.pi / 2 if from_noise else angles[0], angles[:-1])
    weights = _adams_weights(angles, before, angles, 4), _adams_weights(angles, angles, jnp.append(angles[1:], 0), 3)

    def step(carry: tuple[Any, ...], inputs: tuple[Array, ...]) -> tuple[tuple[Any, ...], Array | None]:
        (corrected, state, slopes, _), (now, back, ahead) = carry, inputs
        (alpha, sigma), estimate = scales(now), denoise(state, now)
        slopes = ((alpha * state - estimate) / sigma, *slopes)
        corrected += sum(weight * slope for weight, slope in zip(back, slopes, strict=True))
        moved = corrected + sum(weight * slope for weight, slope in zip(ahead, slopes[:3], strict=True))
        return (corrected, moved, slopes[:3], estimate), state if trajectory else None

    zeros = jnp.zeros_like(start)
    (*_, estimate), path = jax.lax.scan(step, (start, start, (zeros,) * 3, zeros), (log_snrs, *weights))
    return _solution(estimate, path)


def stochastic(key: Array, denoise: Denoiser, start: Array, log_snrs: Array, *, trajectory: bool = False) -> Solution:
    """The reverse SDE in steps of second order, as DPM-Solver++(2M) SDE of Lu and others (2022).

    Each step swaps some of the noise for fresh noise, and the more so the more steps there are. That gives a set that
    has gone astray, such as one with a point that lacks its partner, a chance to mend.
    """
    churn = np.clip(len(log_snrs) / _STEPS_PER_CHURN - 0.5, 0, _MOST_CHURN)

    def step(carry: tuple[Array, Array], inputs: tuple[Array, ...]) -> tuple[tuple[Array, Array], Array | None]:
        (state, last), (step_key, now, h, reach) = carry, inputs
        estimate = denoise(state, now)
        mean, deviation = sde_step(state, estimate + reach * (estimate - last), now, h, churn)
        return (mean + deviation * jax.random.normal(step_key, state.shape), estimate), state if trajectory else None

    inputs = jax.random.split(key, len(log_snrs)), log_snrs, *sde_grid(log_snrs)
    (_, estimate), path = jax.lax.scan(step, (start, start), inputs)
    return _solution(estimate, path)


def sde_grid(log_snrs: Array) -> tuple[Array, Array]:
    """Half of each step's length; and how far past its estimate a step looks, in units of the change since the last."""
    lengths = jnp.diff(log_snrs, append=log_snrs[-1]) / 2
    return lengths, jnp.append(0, lengths[1:] / (2 * lengths[:-1] + 1e-9))


def sde_step(state: Array, estimate: Array, now: Array, h: Array, churn: Array | float) -> tuple[Array, Array]:
    """The mean and the deviation of the state at the log-SNR now + 2h. A churn of 0 is the ODE, and 1 the SDE."""
    (_, sigma), (alpha_next, sigma_next) = scales(now), scales(now + 2 * h)
    mean = -alpha_next * jnp.expm1(-(1 + churn) * h) * estimate + sigma_next * jnp.exp(-churn * h) * state / sigma
    return mean, sigma_next * jnp.sqrt(-jnp.expm1(-2 * churn * h))


def _adams_weights(nodes: Array, start: Array, stop: Array, count: int) -> Float[Array, "steps count"]:
    """Row i integrates, from start[i] to stop[i], the polynomial through nodes i, i - 1, ..., as far as they exist."""
    index = np.arange(len(nodes))[:, None] - np.arange(count)
    others = (index >= 0)[:, None] & (index >= 0)[..., None] & ~np.eye(count, dtype=bool)
    near = nodes[index.clip(0)]
    gaps = jnp.where(others, near[..., None] - near[:, None], 1)
    gauss = start + (stop - start) * (0.5 + np.array([[-1], [1]]) / 12**0.5)  # exact up to cubics
    lagrange = jnp.where(others, (gauss[..., None, None] - near[:, None]) / gaps, 1).prod(axis=-1)
    return (stop - start)[:, None] * lagrange.mean(axis=0) * (index >= 0)


def _solution(state: Array, path: Array | None) -> Solution:
    return Solution(state, None if path is None else jnp.concatenate([path, state[None]]))
