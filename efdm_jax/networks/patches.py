"""What keeps the cost of a large set near linear: slots in the order of a space-filling curve, cut into patches.

A set that fits into one patch gets the same results as with all pairs, in however many slots it is held.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from efdm_jax.shapes import Array, Bool, Float, Int

PATCH = 128
_CURVE_AXES, _CODE_BITS = 6, 30
_OTHER_CURVES, _ALONG = (1 / 6, 1 / 3), 8  # their shifts, and how many slots to each side are tried as neighbours
_FAR = 1e30


def curve_order(x: Float[Array, "dim slots"], visible: Bool[Array, " slots"], shift: float = 0) -> Int[Array, " slots"]:
    """Morton's order, with the slots that are not visible last."""
    x, bits = x[:_CURVE_AXES], _CODE_BITS // min(len(x), _CURVE_AXES)
    cells = ((0.25 + shift + 0.25 * x / jnp.sqrt(4 + x**2)) * 2**bits).astype(jnp.int32)
    bit = np.arange(bits, dtype=np.int32)[:, None, None]
    code = (((cells >> bit) & 1) << (bit * len(x) + np.arange(len(x), dtype=np.int32)[:, None])).sum(axis=(0, 1))
    return jnp.argsort(jnp.where(visible, code, 2**_CODE_BITS))


def in_patches(function: Callable[..., Array], arrays: tuple[Array, ...], shifted: Any = False) -> Array:
    """Apply it to each patch of the last axis, padded with zeros. If `shifted`, patches straddle the usual ones."""
    slots = arrays[0].shape[-1]
    if slots <= PATCH:
        return function(*arrays)
    lead = 0 if shifted is False else PATCH // 2
    spare = lead + -(slots + lead) % PATCH

    def cut(array: Array) -> Array:
        plain, moved = (jnp.pad(array, [(0, 0)] * (array.ndim - 1) + [(at, spare - at)]) for at in (0, lead))
        return jnp.where(shifted, moved, plain).reshape(*array.shape[:-1], -1, PATCH)

    result = jax.vmap(function, -2, -2)(*map(cut, arrays))
    result = result.reshape(*result.shape[:-2], -1)
    return jnp.where(shifted, result[..., lead : lead + slots], result[..., :slots])


def nearest(x: Float[Array, "dim slots"], visible: Bool[Array, " slots"], count: int) -> Int[Array, "count slots"]:
    """Each slot's nearest visible others, or -1. They are sought in its patch, and along two more curves."""
    slots = np.arange(len(visible), dtype=np.int32)
    if len(slots) <= PATCH:
        candidates: Any = slots[:, None]
        squares = _squares(x, visible)
    else:
        own = slots // PATCH * PATCH + np.arange(PATCH, dtype=np.int32)[:, None]
        parts: list[tuple[Any, Array]] = [(own, in_patches(_squares, (x, visible)))]
        parts += [_along_curve(x, visible, shift) for shift in _OTHER_CURVES]
        candidates, squares = (jnp.concatenate(column) for column in zip(*parts, strict=True))
    found: list[Any] = [slots]
    for _ in range(count):  # XLA's top_k and argmin are slow on a CPU
        squares = jnp.where(candidates == found[-1], _FAR, squares)
        found.append(jnp.where(squares <= squares.min(axis=0).clip(max=_FAR / 2), candidates, -1).max(axis=0))
    return jnp.stack(found[1:])


def _squares(x: Array, visible: Array) -> Array:
    return jnp.where(visible[:, None], sum((axis[:, None] - axis) ** 2 for axis in x), _FAR)


def _along_curve(x: Array, visible: Array, shift: float) -> tuple[Array, Array]:
    order = curve_order(x, visible, shift)
    steps = np.concatenate([np.arange(-_ALONG, 0), np.arange(1, _ALONG + 1)])[:, None]
    candidates = order[(jnp.argsort(order) + steps).clip(0, len(order) - 1)]
    return candidates, jnp.where(visible[candidates], sum((axis[candidates] - axis) ** 2 for axis in x), _FAR)
