"""Work on many sets in passes of a bounded size, and how much memory a pass takes."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax.extend import core


def peak_bytes(function: Callable[..., Any], *arguments: Any) -> int:
    """The most that the arrays of a call take at one time, found by tracing alone.

    A compiler's own account would cost a compilation for each size tried. This one knows of no fusion, so it errs high.
    """
    program = jax.make_jaxpr(function)(*arguments).jaxpr
    return sum(map(_bytes, program.invars)) + _peak(program)


def _bytes(variable: Any) -> int:
    return variable.aval.size * variable.aval.dtype.itemsize if hasattr(variable.aval, "dtype") else 0


def _peak(program: core.Jaxpr) -> int:
    uses = [equation.invars for equation in program.eqns] + [program.outvars]
    last_use = {one: at for at, used in enumerate(uses) for one in used if isinstance(one, core.Var)}
    freed, live, peak = [0] * len(uses), 0, 0
    for at, equation in enumerate(program.eqns):
        for variable in equation.outvars:
            live += _bytes(variable)
            freed[last_use.get(variable, at)] += _bytes(variable)
        peak = max(peak, live + max(map(_peak, core.jaxprs_in_params(equation.params)), default=0))
        live -= freed[at]
    return peak


def in_passes(function: Callable[..., Any], most: Callable[..., int]) -> Callable[..., Any]:
    """The `function` of arrays whose rows are independent, given at most `most(*arrays)` rows at a time.

    That holds under any `vmap` too, whose axis is merged with the rows. The result has no reverse-mode gradient.
    """

    @jax.custom_batching.custom_vmap
    def bounded(*arrays: Any) -> Any:
        rows = len(arrays[0])
        passes = -(-rows // max(most(*arrays), 1))
        if passes <= 1:
            return function(*arrays)
        # A pass takes every so-manyth row. If the rows are spread over devices, each then has its share of every pass.
        size = -(-rows // passes)
        filled = (jnp.concatenate([array, array[: passes * size - rows]]) for array in arrays)
        dealt = [array.reshape(size, passes, *array.shape[1:]).swapaxes(0, 1) for array in filled]
        results = jax.lax.map(lambda parts: function(*parts), dealt)
        return jax.tree.map(lambda array: array.swapaxes(0, 1).reshape(-1, *array.shape[2:])[:rows], results)

    @bounded.def_vmap
    def merged(size: int, mapped: list[bool], *arrays: Any) -> tuple[Any, Any]:
        whole = [
            one if has else jnp.broadcast_to(one, (size, *one.shape)) for one, has in zip(arrays, mapped, strict=True)
        ]
        results = bounded(*(array.reshape(-1, *array.shape[2:]) for array in whole))
        results = jax.tree.map(lambda array: array.reshape(*whole[0].shape[:2], *array.shape[1:]), results)
        return results, jax.tree.map(lambda _: True, results)

    return bounded
