"""Known points, and the region in which there is no other. Host arrays stay on the host."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from efdm_jax.shapes import Array, Bool, Float

FAR = 1e3  # standardised: the place of a side that is open
BOX_CHANCES = 5
_LOGISTIC = 1.7  # a logistic law with this rate is close to the standard normal
_UNKNOWN_MARK = 0.3
_OPENING = 1e-6  # the share of a point's chance that a region leaves it


class Region(NamedTuple):
    """Boxes that do not overlap, in standardised coordinates, for the first part of a period."""

    low: Float[Array, "boxes dim"]
    high: Float[Array, "boxes dim"]
    until: Any  # the share of the points that come in that part


class Known(NamedTuple):
    points: Float[Array, "slots dim"]
    mask: Bool[Array, " slots"]
    region: Region
    marks: Any = None  # (slots, marks), NaN where one is not known


def random_boxes(chance: Float[Any, "BOX_CHANCES *boxes dim"]) -> tuple[Any, Any]:
    """From uniform numbers: half-spaces, bands, corners and boxes. Many a cut goes through the middle."""
    xp = jnp if isinstance(chance, jax.Array) else np
    one, other, rank, kind, width = chance
    cut = 2.2 * (one + other - 1) * (width > 0.25)
    closed = (rank <= rank.min(axis=-1, keepdims=True)) | (rank < 1.3 / rank.shape[-1])
    reach = (0.2 + 1.5 * width) * (kind > 0.75)
    low = xp.where(closed & (kind > 0.375), cut - reach, -FAR)
    return low, xp.where(closed & ((kind <= 0.375) | (kind > 0.75)), cut + reach, FAR)


def in_boxes(low: Any, high: Any, points: Float[Any, "slots dim"]) -> Bool[Any, "*boxes slots"]:
    inside: Any = True
    for axis, values in enumerate(points.T):
        inside = inside & (values >= low[..., axis, None]) & (values <= high[..., axis, None])
    return inside


def random_known(key: Array, points: Array, mask: Array, share: float, marks: Any, clock: int | None) -> Known:
    """For a `share` of the keys, the points in some region, or before some time.

    Points with no time among their `marks` get random ones, so that a random part is known. A mark may stay unknown.
    """
    count, moments = 0 if marks is None else marks.shape[1], None if clock is None else marks[:, clock]
    chance = jax.random.uniform(key, (BOX_CHANCES + 3 + count + len(points), 1, points.shape[1]))
    (low, high), (some, kind, until) = random_boxes(chance[:BOX_CHANCES]), chance[BOX_CHANCES:][:3, 0, 0]
    kind = 3 * kind if moments is None else kind
    until = jnp.where(some < share, jnp.where(kind < 0.5, until, 1.0), 0.0)
    low, high = jnp.where(kind < 0.4, -FAR, low), jnp.where(kind < 0.4, FAR, high)
    mask &= chance[-len(points) :, 0, 0] < until if moments is None else moments < jax.scipy.special.ndtri(until)
    # A reduction, or XLA's CPU code would draw the box anew for each slot at each use.
    inside = (mask & (until > 0) & (points.T >= low.T) & (points.T <= high.T)).all(axis=0)
    if marks is not None:
        marks = jnp.where(chance[BOX_CHANCES + 3 :][:count, 0, 0] < _UNKNOWN_MARK, jnp.nan, marks)
    return Known(points, inside, Region(low, high, until), marks)


def left_open(region: Region, x: Float[Array, "dim slots"], deviation: Any) -> tuple[Array, Array]:
    """For points that are about normal around x: their chance to escape the region, and how far that moves them."""
    deviation = jnp.broadcast_to(deviation, x.shape)
    above, below = (jax.nn.sigmoid(_LOGISTIC * (x - side[..., None]) / deviation) for side in (region.low, region.high))
    masses = (above - below).swapaxes(0, 1)
    slopes = _LOGISTIC * (above * (1 - above) - below * (1 - below)).swapaxes(0, 1)
    others = [jnp.delete(masses, axis, 0).prod(axis=0) for axis in range(len(x))]
    chance = (1 - region.until * (masses[0] * others[0]).sum(axis=0)).clip(0) + _OPENING
    push = jnp.stack([(slope * rest).sum(axis=0) for slope, rest in zip(slopes, others, strict=True)])
    return chance, -deviation * (region.until * push / chance).clip(-4, 4)
