"""Existence-field diffusion, as pure functions of one set. They need JAX and nothing else.

A set is `points` (slots, dim) of about unit scale, and a `mask` (slots,) of the slots that hold one. `jit`, `vmap`,
`grad` and sharding are the caller's. So are weights, dropout and conditioning: the network closes over them.

process.py has the forward process, samplers.py the reverse ones, and steering.py what a reward adds.
"""

import dataclasses
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp

from efdm_jax.errors import EfdmError
from efdm_jax.field import samplers, steering
from efdm_jax.field.process import (
    KNOWN,
    SURE,
    Mask,
    Padding,
    Points,
    State,
    chain_log_snr,
    clean_logit,
    copied_padding,
    diffuse,
    logistic_log_snr,
    noise_padding,
    presence_evidence,
    scales,
    to_slots,
)
from efdm_jax.field.steering import Reward
from efdm_jax.shapes import Array, Float

__all__ = ["DEFAULT", "KNOWN", "PAPER", "SURE", "Process", "scales"]
__all__ += ["denoiser", "edit", "log_prob", "loss", "sample", "trajectory"]

# Both take the noisy places x, each slot's own evidence of being present, and the log-SNR.
Network = Callable[[Points, Array, Array], Float[Array, "slots dim+1"]]
Denoiser = Callable[[Points, Array, Array], tuple[Points, Array]]  # E[x_0 | y_t] if present, and the log-odds of that


class Reading(NamedTuple):
    """What a denoiser makes of a state."""

    points: Points
    log_odds: Float[Array, " slots"]
    clean: State  # E[y_0 | y_t]


def velocity_error(reading: Reading, clean: State, state: State, log_snr: Array) -> Float[Array, " slots"]:
    """The squared error of v = (alpha x_t - x_0) / sigma where there is a point, and the cross-entropy of presence."""
    present, error = clean[:, -1] > 0, (reading.points - clean[:, :-1]) / scales(log_snr)[1]
    return present * jnp.sum(error**2, axis=-1) + jax.nn.softplus(jnp.where(present, -1, 1) * reading.log_odds)


def noise_error(reading: Reading, clean: State, state: State, log_snr: Array, weighted: bool = True) -> Array:
    """The paper's |noise - predicted noise|^2. In its authors' code, the part of x is `weighted` by sigmoid(u_t)."""
    squares = jnp.exp(log_snr) * (reading.clean - clean) ** 2
    return (jax.nn.sigmoid(state[:, -1]) if weighted else 1.0) * squares[:, :-1].mean(axis=-1) + squares[:, -1]


@dataclasses.dataclass(frozen=True)
class Process:
    """The choices that training and sampling must share. Change one with `dataclasses.replace`."""

    # From [0, 1] to the log-SNR, rising. Training draws from it evenly, and sampling steps along it evenly.
    schedule: Callable[[Array], Array]
    logit: float = 0.5  # L. The smaller it is, the later existence is settled, beside the places.
    padding: Padding = noise_padding
    error: Callable[[Reading, State, State, Array], Array] = velocity_error
    logit_spread: float = 4.0  # in training, L is up to so many times larger or smaller
    sized_share: float = 0.25  # of the training sets, for `size`: all slots' presence is given
    known_share: float = 0.15  # and for `known`: some of the points are
    sampler: samplers.Sampler = samplers.stochastic
    steps: int = 64
    bernoulli: bool = False  # whether a slot is kept with the chance sigmoid(u), or else where u > 0
    spread: float | tuple[float, ...] = 1.0  # of each coordinate, for a reward's guess at where points end up


DEFAULT = Process(schedule=partial(logistic_log_snr, low=-10.0, high=11.0, centre=1.0, width=3.0))
PAPER = Process(
    schedule=partial(chain_log_snr, steps=1000, beta_first=1e-4, beta_last=0.02),
    logit=clean_logit(0.003),
    padding=copied_padding,
    error=noise_error,
    logit_spread=1.0,
    sized_share=0.0,
    known_share=0.0,
    sampler=partial(samplers.ancestral, wide=True),
    steps=1000,
    bernoulli=True,
)


def denoiser(network: Network, *, process: Process = DEFAULT) -> Denoiser:
    """The network corrects the exact denoiser for standard normal points in slots that are present by a coin's toss.

    So one that returns zeros is a good start. That holds for every process.
    """

    def denoise(x: Points, evidence: Array, log_snr: Array) -> tuple[Points, Array]:
        (alpha, sigma), change = scales(log_snr), network(x, evidence, log_snr)
        if change.shape != (wanted := (len(x), x.shape[1] + 1)):
            raise EfdmError(f"The network must return (slots, dim + 1) = {wanted}, but gave {change.shape}.")
        return alpha * x + sigma * change[:, :-1], evidence + change[:, -1]

    return denoise


class _Given(NamedTuple):
    """What is known of a set beside its noisy state."""

    evidence: Array | float = 0.0  # for each slot: -SURE, SURE, KNOWN, or 0 for nothing
    points: Array | float = 0.0  # where it is KNOWN
    lean: Array | float = 0.0  # is added to the evidence of the other slots
    sized: bool = False  # all slots have evidence, and a state is the places alone


def _sure(mask: Mask) -> Array:
    return jnp.where(mask, SURE, -SURE)


def _read(denoise: Denoiser, process: Process, given: _Given, state: State, log_snr: Array) -> Reading:
    (alpha, sigma), told = scales(log_snr), jnp.broadcast_to(given.evidence, len(state))
    x, u = (state, told) if given.sized else (state[:, :-1], state[:, -1])
    own = jnp.clip(presence_evidence(u, alpha, sigma, process.logit) + given.lean, -SURE, SURE)
    known = (told == KNOWN)[:, None]
    x = jnp.where(known, alpha * given.points, x)
    points, log_odds = denoise(x, jnp.where(told == 0, own, told), log_snr)
    points, log_odds = jnp.where(known, given.points, points), jnp.where(told == 0, log_odds, jnp.sign(told) * KNOWN)

    presence = jax.nn.sigmoid(log_odds)[:, None]
    # A copy is like a point. Of noise, x itself says all that can be said.
    places = presence * points + (1 - presence) * alpha * x if process.padding is noise_padding else points
    clean = places if given.sized else jnp.concatenate([places, process.logit * (2 * presence - 1)], axis=-1)
    return Reading(points, log_odds, clean)


def _clean(key: Array, process: Process, points: Points, mask: Mask) -> State:
    points, mask = jnp.asarray(points, float), jnp.asarray(mask, bool)
    if points.ndim != 2 or mask.shape != points.shape[:1]:
        raise EfdmError(
            f"One set is points (slots, dim) and a mask (slots,), but these are {points.shape} and {mask.shape}. "
            "For a batch, use jax.vmap."
        )
    return to_slots(points, mask, process.padding(key, points, mask), process.logit)


def loss(
    denoise: Denoiser,
    key: Array,
    points: Points,
    mask: Mask,
    *,
    level: Array | None = None,
    evidence: Array | None = None,
    process: Process = DEFAULT,
) -> Array:
    """The mean error over the slots.

    Args:
        level: Of noise, from 0 to 1 along the schedule. By default it is random.
        evidence: What is given of each slot: -SURE, SURE, KNOWN, or 0 for nothing. By default the process draws it.
    """
    chance_key, padding_key, noise_key, known_key = jax.random.split(key, 4)
    own_level, stretch, task, share = jax.random.uniform(chance_key, (4,))
    log_snr = process.schedule(own_level if level is None else level)
    process = dataclasses.replace(process, logit=process.logit * process.logit_spread ** (2 * stretch - 1))
    clean = _clean(padding_key, process, points, mask)
    state, present = diffuse(noise_key, clean, log_snr).state, clean[:, -1] > 0

    lean: Array | float = 0.0
    if evidence is None:
        # Each point is given with the chance `share`. That a slot was not given then speaks against it, by 1 - share.
        share *= task > 1 - process.known_share
        known, lean = present & (jax.random.uniform(known_key, present.shape) < share), jnp.log1p(-share)
        evidence = jnp.where(task < process.sized_share, _sure(present), KNOWN * known)
    reading = _read(denoise, process, _Given(evidence, clean[:, :-1], lean), state, log_snr)
    return process.error(reading, clean, state, log_snr).mean()


def sample(
    denoise: Denoiser,
    key: Array,
    slots: int,
    dim: int,
    *,
    steps: int | None = None,
    size: Array | int | None = None,
    reward: Reward | None = None,
    known: Points | tuple[Points, Mask] | None = None,
    particles: int = 16,
    process: Process = DEFAULT,
) -> tuple[Points, Mask]:
    """A new set.

    Args:
        size: Its number of points, with any known ones.
        reward: A differentiable scalar of the points and their presence in [0, 1]. Sets then follow the model's law
            times exp(reward), the more closely the more `particles` there are.
        known: Points that it holds, as (n, dim) or with a mask. They keep their slots. The others follow the Palm
            distribution; a reward can keep them out of where all points were seen.
    """
    start = partial(jax.random.normal, shape=(slots, dim + (size is None)))  # with a size, u need not diffuse
    return _solve(denoise, process, _given(slots, dim, size, known), key, start, 0.0, steps, reward, particles)


def trajectory(
    denoise: Denoiser,
    key: Array,
    slots: int,
    dim: int,
    *,
    steps: int | None = None,
    size: Array | int | None = None,
    process: Process = DEFAULT,
) -> tuple[Float[Array, " frames"], Float[Array, "frames slots dim"], Float[Array, "frames slots"]]:
    """The way to the set of `sample`: the log-SNRs, and each slot's place and chance of presence. It ends there."""
    (last_key, start_key, solve_key), given = jax.random.split(key, 3), _given(slots, dim, size, None)
    log_snrs, read = _grid(process, 0.0, steps), partial(_read, denoise, process, given)
    start = jax.random.normal(start_key, (slots, dim + (size is None)))
    state, path = process.sampler(solve_key, lambda *noisy: read(*noisy).clean, start, log_snrs, trajectory=True)
    assert path is not None
    presence = jax.lax.map(lambda noisy: jax.nn.sigmoid(read(*noisy).log_odds), (path[:-1], log_snrs))
    last = _decode(process, given, last_key, state)[1]
    return jnp.append(log_snrs, jnp.inf), path[..., :dim], jnp.vstack([presence, last])


def edit(
    denoise: Denoiser,
    key: Array,
    points: Points,
    mask: Mask,
    strength: Array | float,
    *,
    steps: int | None = None,
    reward: Reward | None = None,
    particles: int = 16,
    process: Process = DEFAULT,
) -> tuple[Points, Mask]:
    """Noise a set and denoise it, from a `strength` of 0, the same set, to 1, a new one. New points take free slots."""
    if isinstance(strength, int | float) and not 0 <= strength <= 1:
        raise EfdmError(f"The strength must be from 0 to 1, but is {strength}.")

    def start(key: Array) -> State:
        padding_key, noise_key = jax.random.split(key)
        clean = _clean(padding_key, process, points, mask)
        return diffuse(noise_key, clean, process.schedule(jnp.asarray(1.0 - strength))).state

    edited = _solve(denoise, process, _Given(), key, start, 1.0 - strength, steps, reward, particles)
    return jnp.where(strength > 0, edited[0], points), jnp.where(strength > 0, edited[1], jnp.asarray(mask, bool))


def _given(slots: int, dim: int, size: Array | int | None, known: Points | tuple[Points, Mask] | None) -> _Given:
    known = jnp.zeros((0, dim)) if known is None else known
    points, held = map(jnp.asarray, known if isinstance(known, tuple) else (known, jnp.ones(len(known), bool)))
    if points.shape != (len(held), dim) or len(held) > slots:
        raise EfdmError(f"The known points must be (n, {dim}) with n up to {slots}, but are {points.shape}.")
    if isinstance(size, int) and not (0 if isinstance(known, tuple) else len(held)) <= size <= slots:
        raise EfdmError(f"The size must be from the number of known points up to the {slots} slots, but is {size}.")
    points, held = jnp.pad(points, ((0, slots - len(held)), (0, 0))), jnp.pad(held > 0, (0, slots - len(held)))
    others = 0.0 if size is None else _sure(jnp.cumsum(~held) <= size - held.sum())
    return _Given(jnp.where(held, KNOWN, others), points, sized=size is not None)


def _grid(process: Process, level: Array | float, steps: int | None) -> Array:
    return process.schedule(jnp.linspace(level, 1, process.steps if steps is None else steps))


def _decode(process: Process, given: _Given, key: Array, clean: State) -> tuple[Points, Mask]:
    if given.sized:
        return clean, jnp.greater(given.evidence, 0)
    kept = jax.random.bernoulli(key, jax.nn.sigmoid(clean[:, -1])) if process.bernoulli else clean[:, -1] > 0
    kept |= jnp.isnan(clean[:, -1])  # a failure must show, and not pass for an empty set
    return clean[:, :-1], jnp.where(given.evidence == 0, kept, given.evidence > 0)


def _solve(
    denoise: Denoiser,
    process: Process,
    given: _Given,
    key: Array,
    start: Callable[[Array], State],
    level: Array | float,
    steps: int | None,
    reward: Reward | None,
    particles: int,
) -> tuple[Points, Mask]:
    """From a state at this level of the schedule to a set."""
    (last_key, start_key, solve_key), log_snrs = jax.random.split(key, 3), _grid(process, level, steps)
    read, decode = partial(_read, denoise, process, given), partial(_decode, process, given)
    if reward is None:
        solution = process.sampler(solve_key, lambda *noisy: read(*noisy).clean, start(start_key), log_snrs)
        return decode(last_key, solution.state)

    def twisted(state: State, log_snr: Array) -> tuple[Array, State]:
        points, log_odds, clean = read(state, log_snr)
        (alpha, sigma), spread = scales(log_snr), jnp.asarray(process.spread)
        doubt = spread * sigma * jax.lax.rsqrt((alpha * spread) ** 2 + sigma**2)
        return steering.twist(reward, last_key, points, log_odds, doubt), clean

    starts = jax.vmap(start)(jax.random.split(start_key, particles))
    return steering.steered(solve_key, twisted, decode, reward, starts, log_snrs)


def log_prob(
    denoise: Denoiser,
    key: Array,
    points: Points,
    mask: Mask,
    *,
    draws: int = 256,
    sized: bool = False,
    process: Process = DEFAULT,
) -> Array:
    """An estimate of the log Janossy density, from twice so many passes. For Poisson, it is sum ln rate - mass.

    Two densities differ by half the integral, over the SNR, of the difference of their denoisers' squared errors (Kong,
    Brekelmans and Ver Steeg, 2023). Here one is known: standard normal points in slots that are present independently.
    The estimate is unbiased for an exact denoiser, and on average too low for any other.

    If `sized`, it is the density given the size, whose own log-chance is then to be added.
    """
    if process.padding is not noise_padding:
        raise EfdmError("A density needs noise for padding: copies of the points have none.")
    mask = jnp.asarray(mask, bool)
    slots, size = len(mask), mask.sum()
    odds, given = jnp.log((size + 0.5) / (slots - size + 0.5)), _Given(sized * _sure(mask))

    def independent(x: Points, evidence: Array, log_snr: Array) -> tuple[Points, Array]:
        return scales(log_snr)[0] * x, evidence + odds

    def gain(inputs: tuple[Array, Array]) -> Array:
        (padding_key, noise_key), level = jax.random.split(inputs[0]), inputs[1]
        log_snr, stride = jax.jvp(process.schedule, (level,), (jnp.ones(()),))
        clean = _clean(padding_key, process, points, mask)
        state, noise = diffuse(noise_key, clean, log_snr)
        mirrored = jnp.stack([state, state - 2 * scales(log_snr)[1] * noise])

        def error(denoise: Denoiser) -> Array:
            estimates = jax.vmap(lambda state: _read(denoise, process, given, state, log_snr).clean)(mirrored)
            return jnp.sum((estimates - clean) ** 2) / 2

        return stride * jnp.exp(log_snr) * (error(independent) - error(denoise)) / 2

    level_key, key = jax.random.split(key)
    levels = (jnp.arange(draws) + jax.random.uniform(level_key, (draws,))) / draws
    gains = jax.lax.map(gain, (jax.random.split(key, draws), levels), batch_size=8)
    places = jnp.sum(jnp.where(mask[:, None], jax.scipy.stats.norm.logpdf(points), 0.0))
    presence = jnp.sum(jax.nn.log_sigmoid(jnp.where(mask, odds, -odds)))
    ways = jax.lax.lgamma(slots + 1.0) - jax.lax.lgamma(slots - size + 1.0)  # to put n points into N slots
    return places + (jax.lax.lgamma(size + 1.0) if sized else presence + ways) + gains.mean()
