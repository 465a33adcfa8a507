"""How many operations a function's matrix products take, and how many the device can do."""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax.extend import core

from efdm_jax.networks.precision import compute_type
from experiments.timing import Work, lap


def matrix_rate(side: int) -> float:
    """Operations a second, in bfloat16 where the device has it."""
    matrix = (jax.random.normal(jax.random.key(0), (side, side)) / side**0.5).astype(compute_type("auto"))
    chain = jax.jit(lambda start: jax.lax.fori_loop(0, 10, lambda _, product: jnp.dot(product, start), start))
    chain(matrix).block_until_ready()
    return lap(Work(lambda: chain(matrix).block_until_ready(), 20 * side**3))


def operations(function: Callable[..., Any], *arguments: Any) -> float:
    return _within(jax.make_jaxpr(function)(*arguments).jaxpr)


def _within(program: core.Jaxpr) -> float:
    total = 0.0
    for equation in program.eqns:
        name, shapes = equation.primitive.name, [getattr(one.aval, "shape", ()) for one in equation.invars]
        if name == "dot_general":
            (summed, _), _ = equation.params["dimension_numbers"]
            total += 2 * equation.outvars[0].aval.size * math.prod(shapes[0][axis] for axis in summed)
        elif name.startswith("dot_product_attention"):  # cuDNN's: two products, and four for the gradient
            total += (8 if "bwd" in name else 4) * math.prod(shapes[0]) * shapes[1][-3]
        total += equation.params.get("length", 1) * sum(map(_within, core.jaxprs_in_params(equation.params)))
    return total
