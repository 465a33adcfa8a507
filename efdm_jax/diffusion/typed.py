"""Typed existence: each slot is absent (class 0) or holds a point of one of K types (classes 1 to K).

A class has a code, which is the clean value of the slot's existence vector u. Noise hides the difference between two
classes until alpha / sigma nears one over the distance of their codes, so the codes set the order of decisions.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from efdm_jax.field.process import scales
from efdm_jax.sets import PointSets
from efdm_jax.shapes import Array, Float, Int


class Typing(NamedTuple):
    """What is known of the types in the training sets."""

    traits: np.ndarray  # (types, traits) whole numbers from 0: a type may be made of a kind and a grade
    law: np.ndarray  # (1 + types,) the share of the slots in each class
    size_law: np.ndarray  # (1 + slots,) the share of the sets that fill 0, 1, ... slots
    spacing: np.ndarray  # () the median distance from a point to its nearest neighbour
    formulas: np.ndarray = np.empty((0, 0))  # what the types of a set add up to, and then how many sets have that
    quantiles: np.ndarray = np.empty((0, 0))  # (properties, levels) of the numbers that describe a set


def classes_of(clean: PointSets) -> Int[Array, " slots"]:
    return jnp.where(clean.mask, clean.types + 1, 0)


def from_classes(points: Float[Array, "slots dim"], classes: Int[Array, " slots"]) -> PointSets:
    return PointSets(points, classes > 0, jnp.maximum(classes - 1, 0))


def trait_codes(typing: Typing, presence: float, gaps: tuple[float, ...]) -> Float[Array, "classes channels"]:
    """Codes with mean zero. Absence lies `presence` from any type, and types that differ in a trait its gap apart."""
    marks = [gap / 2**0.5 * np.eye(trait.max() + 1)[trait] for gap, trait in zip(gaps, typing.traits.T, strict=True)]
    present = jnp.concatenate([jnp.full((len(typing.traits), 1), presence), *marks], axis=-1)
    codes = jnp.pad(present, ((1, 0), (0, 0)))
    return codes - jnp.sum(typing.law[:, None] * codes, axis=0)


def class_evidence(
    u: Float[Array, "slots channels"], codes: Float[Array, "classes channels"], log_snr: Array
) -> Float[Array, "slots classes"]:
    """ln p(u_t | class), up to a constant for each slot."""
    alpha, sigma = scales(log_snr)
    return jax.nn.log_softmax(-jnp.sum(((u[:, None] - alpha * codes) / sigma) ** 2, axis=-1) / 2)
