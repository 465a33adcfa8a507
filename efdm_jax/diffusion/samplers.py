"""The samplers that a config can name, and the grids of noise that suit them. field/samplers.py has the solvers."""

import functools
from collections.abc import Callable

import jax.numpy as jnp

from efdm_jax.diffusion.schedules import angular_grid
from efdm_jax.field.process import logistic_log_snr
from efdm_jax.field.samplers import Sampler, Solution, ancestral, angular, multistep, stochastic
from efdm_jax.registry import Registry
from efdm_jax.shapes import Array

__all__ = ["SAMPLERS", "Solution", "from_noise"]


def from_noise(
    name: str,
    size: Array,
    steps: int,
    ends: tuple[float, float],
    focus: tuple[float, float] | None = None,
    sharp: float | None = None,
) -> tuple[Sampler, Callable[[Array], Array]]:
    """For `size` standardised points: the sampler, and the schedule between these `ends` that suits it.

    `focus` is the centre and the width of the levels at which points find their places among each other, and `sharp`
    is that of `angular_grid`.
    """
    if (sampler := SAMPLERS.find(name)) is angular:
        grid = functools.partial(jnp.interp, xp=jnp.linspace(0, 1, steps), fp=angular_grid(steps, size, *ends, sharp))
        return functools.partial(angular, from_noise=True), grid
    return (
        sampler,
        lambda level: logistic_log_snr(level, *ends, *focus) if focus else ends[0] + level * (ends[1] - ends[0]),
    )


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
