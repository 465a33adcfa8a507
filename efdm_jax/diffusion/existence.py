"""The existence field: a set as N slots y_i = (x_i, u_i), and back. u is the last channel."""

import math

import jax
import jax.numpy as jnp

from efdm_jax.sets import PointSets
from efdm_jax.shapes import Array, Bool, Float


def clean_logit(epsilon: float) -> float:
    """L = logit(1 - epsilon). A clean slot has u = +L if it holds a point and u = -L if not."""
    return math.log1p(-epsilon) - math.log(epsilon)


def copied_padding(
    key: Array, points: Float[Array, "slots dim"], mask: Bool[Array, " slots"]
) -> Float[Array, "slots dim"]:
    """The paper's coordinates for inactive slots: the set's own points, drawn with replacement.

    An empty set has none to copy and gets standard normal ones.
    """
    pick_key, empty_key = jax.random.split(key)
    size = mask.sum()
    rank = jax.random.randint(pick_key, mask.shape, 0, jnp.maximum(size, 1))
    source = jnp.flatnonzero(mask, size=len(mask))[rank]
    return jnp.where(size > 0, points[source], noise_padding(empty_key, points, mask))


def noise_padding(
    key: Array, points: Float[Array, "slots dim"], mask: Bool[Array, " slots"]
) -> Float[Array, "slots dim"]:
    """Standard normal coordinates for inactive slots, which then say nothing about the points."""
    return jax.random.normal(key, points.shape)


def to_slots(
    points: Float[Array, "slots dim"], mask: Bool[Array, " slots"], padding: Float[Array, "slots dim"], logit: float
) -> Float[Array, "slots dim+1"]:
    """The clean state y_0 of one set."""
    present = mask[:, None]
    return jnp.concatenate([jnp.where(present, points, padding), jnp.where(present, logit, -logit)], axis=-1)


def from_slots(key: Array, state: Float[Array, "slots dim+1"]) -> PointSets:
    """Keep slot i with probability e_i = sigmoid(u_i)."""
    return PointSets(state[:, :-1], jax.random.bernoulli(key, jax.nn.sigmoid(state[:, -1])))


def presence_evidence(u: Array, alpha: Array, sigma: Array, logit: float) -> Array:
    """The log-likelihood ratio ln p(u_t | present) - ln p(u_t | absent) = 2 alpha L u_t / sigma^2."""
    return 2 * alpha * logit * u / sigma**2
