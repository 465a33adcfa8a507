"""A molecule as a skeleton whose atoms carry their hydrogens, and back.

A hydrogen belongs to the nearest other atom, if that is within `reach`. Any other atom is a carrier and has a slot of
the skeleton. The type of that slot is a pair of traits: the element, and the number of hydrogens.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from efdm_jax.sets import PointSets
from efdm_jax.shapes import Array, Bool, Float, Int

HYDROGEN = 0  # its type among the elements of any molecules, whether or not they have one


class Carried(NamedTuple):
    skeleton: PointSets
    offsets: Float[Array, "carriers attached 3"]  # from each carrier to its hydrogens, and then zeros


def bonded(atoms: PointSets, reach: float) -> Bool[Array, "slots slots"]:
    """Whether the atom of a column is a hydrogen of the atom of a row."""
    heavy = atoms.mask & (atoms.types != HYDROGEN)
    squares = sum((axis[:, None] - axis) ** 2 for axis in atoms.points.T)
    squares = jnp.where(heavy[:, None] & atoms.mask & ~heavy, squares, jnp.inf)
    return (jnp.arange(len(heavy))[:, None] == squares.argmin(axis=0)) & (squares < reach**2)


def most_hydrogens(traits: np.ndarray) -> int:
    return max(int(traits[:, 1].max()), 1)


def fold(atoms: PointSets, reach: float, traits: np.ndarray, slots: int) -> Carried:
    """`traits` lists the (element, hydrogens) of each type of carrier, and `slots` is the most that a skeleton has."""
    bonds = bonded(atoms, reach)
    carries = atoms.mask & ~bonds.any(axis=0)
    carrier = _nth(carries, slots)
    mask = carrier < len(carries)
    bonds, points = bonds[carrier] & mask[:, None], atoms.points[carrier]
    hydrogen = _nth(bonds, most_hydrogens(traits))
    offsets = jnp.where((hydrogen < len(carries))[..., None], atoms.points[hydrogen] - points[:, None], 0.0)
    matches = (atoms.types[carrier, None] == traits[:, 0]) & (bonds.sum(axis=1)[:, None] == traits[:, 1])
    return Carried(PointSets(jnp.where(mask[:, None], points, 0.0), mask, matches.argmax(axis=1)), offsets)


def hydrogen_mask(skeleton: PointSets, traits: np.ndarray) -> Bool[Array, "carriers attached"]:
    counts = skeleton.mask * jnp.asarray(traits[:, 1])[skeleton.types]
    return jnp.arange(most_hydrogens(traits)) < counts[:, None]


def unfold(carried: Carried, traits: np.ndarray) -> PointSets:
    """The carriers, and then their hydrogens."""
    skeleton, attached = carried.skeleton, hydrogen_mask(carried.skeleton, traits).ravel()
    return PointSets(
        jnp.concatenate([skeleton.points, (skeleton.points[:, None] + carried.offsets).reshape(-1, 3)]),
        jnp.concatenate([skeleton.mask, attached]),
        jnp.concatenate([jnp.asarray(traits[:, 0])[skeleton.types], jnp.full(len(attached), HYDROGEN)]),
    )


def _nth(marks: Bool[Array, "*rows slots"], count: int) -> Int[Array, "*rows count"]:
    """The places of the first `count` marks of each row. One that is missing lies past the end."""
    return jnp.sum(jnp.cumsum(marks, axis=-1)[..., None, :] <= jnp.arange(count)[:, None], axis=-1)
