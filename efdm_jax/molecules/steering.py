"""Moving a pass of the network towards the properties that were asked for."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from efdm_jax.field.process import scales
from efdm_jax.shapes import Array, Float

_FOR_CLASSES = 1 / 3  # of the gain. With more, the classes fool the prediction instead of meeting it.

Misses = Callable[[Array, Array], tuple[Float[Array, " properties"], Any]]


def steered(
    misses: Misses, points: Float[Array, "slots 3"], logits: Float[Array, "slots classes"], log_snr: Array, gain: float
) -> tuple[tuple[Array, Array], Any]:
    """What to add to the clean points and to the logits, and whatever else `misses` returns.

    `misses` takes the noisy `points` and an addition to the beliefs, and says how far the predicted properties are off.
    The step goes down the gradient of their squares, and is damped so that, to first order, it does not overshoot.
    """

    def error(points: Array, nudge: Array) -> tuple[Array, Any]:
        off, rest = misses(points, nudge)
        return jnp.sum(off**2) / 2, rest

    (value, rest), (by_point, by_class) = jax.value_and_grad(error, (0, 1), has_aux=True)(points, 0 * logits)
    (alpha, sigma), shares = scales(log_snr), jax.nn.softmax(logits)
    by_class -= jnp.sum(shares * by_class, axis=1, keepdims=True)
    fall = sigma**2 * jnp.sum(by_point**2) + _FOR_CLASSES * jnp.sum(shares * by_class**2)
    rate = gain / (1 + gain * fall / (2 * value + 1e-12))
    return (-rate * sigma**2 / alpha * by_point, -rate * _FOR_CLASSES * by_class), rest
