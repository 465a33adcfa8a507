"""A method that is made to depend on covariates and a history."""

import dataclasses
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np

from efdm_jax.diffusion.reference import rates_given_size, tilted_weights
from efdm_jax.methods.period_prior import PeriodPrior
from efdm_jax.methods.protocol import DataSummary, Method
from efdm_jax.networks.protocol import Params
from efdm_jax.sets import PointSets
from efdm_jax.shapes import Array, Float


@dataclasses.dataclass(frozen=True)
class Attributed:
    make: Callable[[DataSummary], Method]
    summary: DataSummary
    tilts: np.ndarray  # (1 + features, rates)
    features: int  # those of the covariates, and then any `PeriodPrior`

    def given(self, features: Float[Array, " features"]) -> Method:
        """The covariates move the law of sizes, and the network sees them."""
        summary = self.summary
        weights = tilted_weights(summary.reference, self.tilts, features)
        law = summary.size_law * (
            rates_given_size(summary.reference, summary.slots) @ (weights / summary.reference.fill_weights)
        )
        reference = summary.reference._replace(fill_weights=weights)
        covariates, prior = jnp.split(features, [len(self.tilts) - 1])
        summary = summary._replace(reference=reference, size_law=law / law.sum(), context=covariates)
        return self.make(PeriodPrior.of(prior).applied(summary) if len(prior) else summary)

    def init(self, key: Array) -> Params:
        return {"places": self.given(jnp.zeros(self.features)).init(jax.random.split(key)[0])}

    def loss(self, params: Params, key: Array, clean: PointSets, time: Array) -> Array:
        return self.given(clean.covariates).loss(params["places"], key, clean, time)
