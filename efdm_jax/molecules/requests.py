"""What may be asked of a molecule: a formula, a fragment and properties. Everything here is pure."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from efdm_jax.molecules.hydrogens import HYDROGEN
from efdm_jax.sets import PointSets
from efdm_jax.shapes import Array, Bool, Float, Int

NEVER = -1e9  # the logit of a class that is ruled out
_HATS = 8
_WANDER = 0.25  # of the spacing: the noise on distances as a fragment grows, which now and then leaves it in pieces


class Request(NamedTuple):
    formula: Float[Any, " 1+elements"]  # a sum of rows of `content`, or zeros
    allowed: Bool[Any, "slots classes"]
    pinned: Bool[Any, " slots"]
    points: Float[Any, "slots 3"]  # of the pinned slots, around their centre
    properties: Float[Any, " properties"]  # NaN where there is no target


def content(traits: np.ndarray) -> Float[np.ndarray, "classes 1+elements"]:
    """What a slot of each class adds: one slot, and its atoms of each element."""
    atoms = np.eye(traits[:, 0].max() + 1, dtype=np.float32)[traits[:, 0]]
    atoms[:, HYDROGEN] += traits[:, 1]
    return np.pad(np.column_stack([np.ones(len(atoms), np.float32), atoms]), ((1, 0), (0, 0)))


def allowed_by(traits: np.ndarray, mask: Any, formula: Any) -> Bool[Array, "slots classes"]:
    """With a formula, the slots of `mask` are present, and hold no other element."""
    rows = content(traits)
    fits = (mask[:, None] == (rows[:, 0] > 0)) & ((rows == 0) | (formula > 0)).all(axis=1)
    return jnp.where(formula[0] > 0, fits, True)


def holding(traits: np.ndarray, elements: Any, attached: Any) -> Bool[Any, "slots classes"]:
    """The classes of these elements with at least so many hydrogens."""
    element, carried = np.pad(traits, ((1, 0), (0, 0)), constant_values=-1).T
    return (elements[:, None] == element) & (attached[:, None] <= carried)


def random_request(
    key: Array, clean: PointSets, traits: np.ndarray, spacing: Any, shares: tuple[float, float, float]
) -> Request:
    """One that this skeleton meets. `shares` are the chances of a formula, of a fragment and of properties."""
    slots, count = len(clean.mask), len(clean.covariates)
    chance = jax.random.uniform(key, (slots + 3, max(slots, count, 6)))
    (for_formula, for_fragment, for_properties, for_hydrogens, size, pick), mask = chance[-1, :6], clean.mask
    fragment, described = for_fragment < shares[1], for_properties < shares[2]
    with_formula = for_formula < jnp.where(fragment | described, 0.25, 1) * shares[0]
    formula = with_formula * (mask @ jnp.asarray(content(traits))[clean.types + 1])

    distances = jnp.linalg.norm(clean.points[:, None] - clean.points, axis=-1) / spacing
    costs = jnp.where(mask, distances + _WANDER * jnp.log(chance[:slots, :slots] + 1e-3), jnp.inf)
    seed = jnp.argmax(mask * (1 + chance[-2, :slots]))
    pinned = _grown(costs, seed, fragment * jnp.ceil(size**0.8 * 0.9 * mask.sum())) & mask
    elements, attached = jnp.asarray(traits)[clean.types].T
    held = holding(traits, elements, attached * (for_hydrogens < 0.35))
    centre = pinned @ clean.points / pinned.sum().clip(1)

    targeted = described & ((jnp.arange(count) == jnp.floor(pick**2 * count)) | (chance[-3, :count] < 0.15))
    allowed = allowed_by(traits, mask, formula) & (held | ~pinned[:, None])
    points = pinned[:, None] * (clean.points - centre)
    return Request(formula, allowed, pinned, points, jnp.where(targeted, clean.covariates, jnp.nan))


def _grown(costs: Array, seed: Array, size: Array) -> Bool[Array, " slots"]:
    """By Prim's rule."""

    def grow(nearest: Array, _: None) -> tuple[Array, Array]:
        new = jnp.nanargmin(nearest)
        return jnp.minimum(nearest, costs[new]).at[new].set(jnp.nan), new

    at = jnp.arange(len(costs))
    order = jax.lax.scan(grow, jnp.where(at == seed, 0.0, 1e6), length=len(costs))[1]
    return ((order[:, None] == at) & (at < size)[:, None]).any(axis=0)


def property_scores(quantiles: np.ndarray, values: Array) -> Float[Array, " properties"]:
    """About standardised, with the tails drawn in."""
    low, middle, high = np.quantile(quantiles, [0.16, 0.5, 0.84], axis=1) if len(values) else np.zeros((3, 0))
    unit = np.where(high > low, (high - low) / 2, np.ptp(quantiles, axis=1) / 4 + 1e-30) if len(values) else 1
    return 3 * jnp.arcsinh((values - middle) / unit / 3)


def property_features(quantiles: np.ndarray, values: Array) -> Array:
    """Zeros for a property that is not given."""
    scores = property_scores(quantiles, values)[:, None]
    hats = jax.nn.relu(1 - jnp.abs(scores.clip(-2, 3) - np.linspace(-2, 3, _HATS)) * (_HATS - 1) / 5)
    return jnp.nan_to_num(jnp.hstack([1 + 0 * scores, scores, 2 * hats])).ravel()


def with_formula(
    key: Array, logits: Float[Array, "slots classes"], traits: np.ndarray, formula: Array
) -> Int[Array, " slots"]:
    """Classes that add up to the formula.

    Each element in turn takes the slots that favour it most. Their numbers of hydrogens are then drawn given their sum.
    """
    element_key, hydrogen_key = jax.random.split(key)
    element_of, attached_of = np.pad(traits, ((1, 0), (0, 0)), constant_values=-1).T
    kinds = np.arange(element_of.max() + 1)
    odds = jax.nn.logsumexp(jnp.where(element_of == kinds[:, None, None], logits, NEVER), axis=-1)
    odds += jax.random.gumbel(element_key, odds.shape)
    lone = formula[0] - formula[2:].sum()  # hydrogens with a slot of their own
    free, elements = jnp.arange(len(logits)) < formula[0], jnp.full(len(logits), -1)
    for kind in kinds[::-1]:
        lead = jnp.where(free, odds[kind] - odds[:kind].max(axis=0, initial=NEVER), -jnp.inf)
        taken = free & (jnp.argsort(jnp.argsort(-lead)) < (lone if kind == HYDROGEN else formula[1 + kind]))
        free, elements = free & ~taken, jnp.where(taken, kind, elements)

    logits, attached = (
        jax.nn.log_softmax(jnp.where(elements[:, None] == element_of, logits, NEVER)),
        attached_of.clip(0),
    )
    left = np.arange(len(logits) * attached.max() + 1)[:, None] - attached

    def add(sums: Array, own: Array) -> tuple[Array, Array]:
        ways = jnp.where(left >= 0, sums[left.clip(0)] + own, NEVER)  # (total, classes)
        return jax.nn.logsumexp(ways, axis=1), ways

    def draw(total: Array, inputs: tuple[Array, Array]) -> tuple[Array, Array]:
        chosen = jax.random.categorical(inputs[0], inputs[1][total])
        return total - jnp.asarray(attached)[chosen], chosen

    ways = jax.lax.scan(add, jnp.where(np.arange(len(left)) == 0, 0.0, NEVER), logits)[1]
    total = (formula[1 + HYDROGEN] - lone).astype(int)
    return jax.lax.scan(draw, total, (jax.random.split(hydrogen_key, len(logits)), ways), reverse=True)[1]
