"""A law for a count n that can be sharp or heavy-tailed: ln(1 + n) is a mixture of normals, and n is rounded."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy

from efdm_jax.shapes import Float

PARTS = 4
CountLaw = Float[Any, "*sets 3 PARTS"]  # the logits, means and log-deviations
_SHAPE = np.array([[0, 0, 0, -3], [-0.4, 0, 0.4, 0.5], [-0.1, -0.1, -0.1, 0.9]], np.float32)
_LOG_DEVIATIONS = (-6.0, 1.0)


def around(mean: Any, log_deviation: Any, change: Any = 0) -> CountLaw:
    """Nearly normal, but with heavier tails. `change` moves its parts, and their means in units of the deviation."""
    xp = jnp if isinstance(mean, jax.Array) else np
    shape = _SHAPE + change + xp.zeros((*mean.shape, 1, 1))
    mean, log_deviation = mean[..., None], log_deviation[..., None]
    means, log_deviations = mean + xp.exp(log_deviation) * shape[..., 1, :], log_deviation + shape[..., 2, :]
    return xp.stack([shape[..., 0, :], means, log_deviations.clip(*_LOG_DEVIATIONS)], axis=-2)


def widened(law: np.ndarray, factor: float) -> np.ndarray:
    """About the mean of ln(1 + n)."""
    logits, means, log_deviations = np.moveaxis(law, -2, 0)
    middle = (scipy.special.softmax(logits, axis=-1) * means).sum(axis=-1, keepdims=True)
    return np.stack([logits, middle + factor * (means - middle), log_deviations + np.log(factor)], axis=-2)


def _below(law: CountLaw, counts: Any, side: Any = 1) -> Any:
    """The chance of at most so many or, on the `side` -1, of more. Host arrays stay on the host."""
    xp, special = (jnp, jax.scipy.special) if isinstance(law, jax.Array) else (np, scipy.special)
    logits, means, log_deviations = (law[..., None, row, :] for row in range(3))
    scores = xp.where(counts[..., None] < 0, -1e3, (xp.log(counts[..., None] + 1.5) - means) * xp.exp(-log_deviations))
    return (special.softmax(logits, axis=-1) * special.ndtr(side * scores)).sum(axis=-1)


def chances(law: CountLaw, most: int) -> Float[Any, "*sets most+1"]:
    """Of the counts up to `most`. What they lack of one is the chance of a larger count."""
    above = _below(law, np.arange(-1, most + 1), -1)
    return (above[..., :-1] - above[..., 1:]).clip(0)


def chance_of_more(law: CountLaw, most: int) -> Float[Any, "*sets 1"]:
    return _below(law, np.array([most]), -1)


def chances_within(law: CountLaw, most: int) -> Float[Any, "*sets most+1"]:
    """Given that the count is no larger, so that none pile up there. A law that is all beyond gives the most."""
    odds = chances(law, most) + 1e-5 * (np.arange(most + 1) == most) * chance_of_more(law, most)
    return odds / odds.sum(axis=-1, keepdims=True)


def log_chance(law: CountLaw, count: Any) -> Any:
    side = jnp.where(jnp.log1p(count) > law[..., 1, :].mean(axis=-1), -1, 1)  # the tail keeps its digits
    ends = _below(law, count[..., None] + jnp.array([-1, 0]), side[..., None, None])
    return jnp.log((side * (ends[..., 1] - ends[..., 0])).clip(0) + 1e-12)
