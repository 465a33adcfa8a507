"""A molecule as a skeleton whose atoms carry their hydrogens, and back.

A hydrogen rides on the nearest other atom, if that is within `reach`. Any other atom is a carrier and has a slot of the
skeleton. The type of that slot is a pair of traits: the element, and the number of riders.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from efdm_jax.sets import PointSets
from efdm_jax.shapes import Array, Bool, Float, Int

HYDROGEN = 0  # its type among the elements of any molecules, whether or not they have one


class Carried(NamedTuple):
    skeleton: PointSets
    offsets: Float[Array, "carriers riders 3"]  # from each carrier to its hydrogens, and then zeros


def riding(atoms: PointSets, reach: float) -> Bool[Array, "slots slots"]:
    """Whether the atom of a column rides on the atom of a row."""
    heavy = atoms.mask & (atoms.types != HYDROGEN)
    squares = sum((axis[:, None] - axis) ** 2 for axis in atoms.points.T)
    squares = jnp.where(heavy[:, None] & atoms.mask & ~heavy, squares, jnp.inf)
    return (jnp.arange(len(heavy))[:, None] == squares.argmin(axis=0)) & (squares < reach**2)


def most_riders(traits: np.ndarray) -> int:
    return max(int(traits[:, 1].max()), 1)


def fold(atoms: PointSets, reach: float, traits: np.ndarray, slots: int) -> Carried:
    """`traits` lists the (element, riders) of each type of carrier, and `slots` is the most that a skeleton has."""
    rides = riding(atoms, reach)
    carries = atoms.mask & ~rides.any(axis=0)
    carrier = _nth(carries, slots)
    mask = carrier < len(carries)
    rides, points = rides[carrier] & mask[:, None], atoms.points[carrier]
    rider = _nth(rides, most_riders(traits))
    offsets = jnp.where((rider < len(carries))[..., None], atoms.points[rider] - points[:, None], 0.0)
    matches = (atoms.types[carrier, None] == traits[:, 0]) & (rides.sum(axis=1)[:, None] == traits[:, 1])
    return Carried(PointSets(jnp.where(mask[:, None], points, 0.0), mask, matches.argmax(axis=1)), offsets)


def rider_mask(skeleton: PointSets, traits: np.ndarray) -> Bool[Array, "carriers riders"]:
    counts = skeleton.mask * jnp.asarray(traits[:, 1])[skeleton.types]
    return jnp.arange(most_riders(traits)) < counts[:, None]


def unfold(carried: Carried, traits: np.ndarray) -> PointSets:
    """The carriers, and then their hydrogens."""
    skeleton, riders = carried.skeleton, rider_mask(carried.skeleton, traits).ravel()
    return PointSets(
        jnp.concatenate([skeleton.points, (skeleton.points[:, None] + carried.offsets).reshape(-1, 3)]),
        jnp.concatenate([skeleton.mask, riders]),
        jnp.concatenate([jnp.asarray(traits[:, 0])[skeleton.types], jnp.full(len(riders), HYDROGEN)]),
    )


def _nth(marks: Bool[Array, "*rows slots"], count: int) -> Int[Array, "*rows count"]:
    """The places of the first `count` marks of each row. One that is missing lies past the end."""
    return jnp.sum(jnp.cumsum(marks, axis=-1)[..., None, :] <= jnp.arange(count)[:, None], axis=-1)
