"""The samplers that a config can name, and the grids of noise that suit them. field/samplers.py has the solvers."""

import functools

import jax.numpy as jnp

from efdm_jax.diffusion.schedules import angular_grid
from efdm_jax.field.process import logistic_log_snr
from efdm_jax.field.samplers import Denoiser, Sampler, Solution, ancestral, angular, multistep, stochastic
from efdm_jax.registry import Registry
from efdm_jax.shapes import Array


def from_noise(
    name: str,
    key: Array,
    denoise: Denoiser,
    noise: Array,
    size: Array,
    steps: int,
    ends: tuple[float, float],
    trajectory: bool = False,
    focus: tuple[float, float] | None = None,
    sharp: float | None = None,
) -> tuple[Solution, Array]:
    """For `size` standardised points: the solution, on the grid between these `ends` that suits the sampler.

    `focus` is the centre and the width of the levels at which points find their places among each other, and `sharp`
    is that of `angular_grid`.
    """
    if (sampler := SAMPLERS.find(name)) is angular:
        log_snrs = angular_grid(steps, size, *ends, sharp)
        return angular(key, denoise, noise, log_snrs, trajectory=trajectory, from_noise=True), log_snrs
    log_snrs = logistic_log_snr(jnp.linspace(0, 1, steps), *ends, *focus) if focus else jnp.linspace(*ends, steps)
    return sampler(key, denoise, noise, log_snrs, trajectory=trajectory), log_snrs


SAMPLERS: Registry[Sampler] = Registry(
    "sampler",
    {
        "ancestral": ancestral,
        "ancestral_beta": functools.partial(ancestral, wide=True),
        "multistep": multistep,
        "angular": angular,
        "stochastic": stochastic,
    },
)
