"""What its history says of one period before the network does: a law for the size, and Gaussians for the places."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from efdm_jax.diffusion.counts import PARTS, CountLaw, chances_within
from efdm_jax.methods.protocol import DataSummary
from efdm_jax.shapes import Array, Float

CONTEXT, COMPONENTS = 6, 256


class PeriodPrior(NamedTuple):
    context: Float[Any, " CONTEXT"]  # for the networks
    size: CountLaw
    weights: Float[Any, " COMPONENTS"]  # what is left to one belongs to the pooled density
    means: Float[Any, "COMPONENTS dim"]
    variances: Float[Any, "COMPONENTS dim"]

    @staticmethod
    def length(dim: int) -> int:
        return CONTEXT + 3 * PARTS + COMPONENTS * (1 + 2 * dim)

    @staticmethod
    def sizes(flat: np.ndarray) -> CountLaw:
        """Of several flat ones."""
        return flat[:, CONTEXT : CONTEXT + 3 * PARTS].reshape(-1, 3, PARTS)

    @staticmethod
    def parted(features: np.ndarray, dim: int, reach: float) -> tuple[np.ndarray, tuple[np.ndarray, ...]]:
        """Rows that end in priors of one past, without the Gaussians beyond `reach`; and those by themselves."""
        rest, weights, gaussians = np.split(features, [-COMPONENTS * (1 + 2 * dim), -COMPONENTS * 2 * dim], axis=1)
        means, variances = gaussians[0].reshape(2, COMPONENTS, dim)
        far = np.abs(means).max(axis=1) > reach
        if far.any():
            near = np.where(far, 1e-9, weights / (1 - weights[0, far].sum()))
            features = np.hstack([rest, near, np.where(np.tile(far.repeat(dim), 2), 1, gaussians)], dtype=np.float32)
        return features, (weights[0, far], means[far], variances[far])

    def flat(self) -> np.ndarray:
        """As it follows the features of a set's covariates."""
        return np.concatenate([np.ravel(part) for part in self], dtype=np.float32)

    @classmethod
    def of(cls, flat: Array) -> "PeriodPrior":
        context, size, weights, rest = jnp.split(flat, np.cumsum([CONTEXT, 3 * PARTS, COMPONENTS]))
        return cls(context, size.reshape(3, PARTS), weights, *rest.reshape(2, COMPONENTS, -1))

    def applied(self, summary: DataSummary) -> DataSummary:
        old = summary.reference
        reference = old._replace(
            weights=jnp.concatenate([(1 - self.weights.sum()) * old.weights, self.weights]),
            means=jnp.concatenate([old.means, self.means]),
            variances=jnp.concatenate([old.variances, self.variances]),
        )
        context = jnp.concatenate([summary.context, self.context])
        return summary._replace(
            reference=reference, context=context, own_sizes=chances_within(self.size, summary.slots)
        )
