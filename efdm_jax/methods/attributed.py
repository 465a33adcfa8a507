"""A method for the places of points, made to depend on covariates and a history, and joined by a model of marks."""

import dataclasses
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np

from efdm_jax.diffusion.reference import rates_given_size, tilted_weights
from efdm_jax.methods.marks import Marker
from efdm_jax.methods.outlook import Outlook
from efdm_jax.methods.protocol import DataSummary, Method
from efdm_jax.networks.protocol import Params
from efdm_jax.sets import PointSets
from efdm_jax.shapes import Array, Float


@dataclasses.dataclass(frozen=True)
class Attributed:
    """Its parameters are those of "places" and of "marks"."""

    make: Callable[[DataSummary], Method]
    summary: DataSummary
    tilts: np.ndarray  # (1 + features, rates)
    marker: Marker | None
    features: int  # those of the covariates, and then any `Outlook`

    def given(self, features: Float[Array, " features"]) -> Method:
        """The covariates move the law of sizes, and the network sees them."""
        summary = self.summary
        weights = tilted_weights(summary.reference, self.tilts, features)
        law = summary.size_law * (
            rates_given_size(summary.reference, summary.slots) @ (weights / summary.reference.fill_weights)
        )
        reference = summary.reference._replace(fill_weights=weights)
        covariates, outlook = jnp.split(features, [len(self.tilts) - 1])
        summary = summary._replace(reference=reference, size_law=law / law.sum(), context=covariates)
        return self.make(Outlook.of(outlook).applied(summary) if len(outlook) else summary)

    def init(self, key: Array) -> Params:
        (places_key, marks_key), summary = jax.random.split(key), self.summary
        features = jnp.zeros(self.features)
        params = {"places": self.given(features).init(places_key)}
        if self.marker:
            points = jnp.zeros((summary.slots, summary.dim))
            params["marks"] = self.marker.init(marks_key, PointSets(points, points[:, 0] > 0, covariates=features))
        return params

    def loss(self, params: Params, key: Array, clean: PointSets, time: Array) -> Array:
        # The places get the key itself, from which training foresees how many slots they need.
        marks_key, method = jax.random.fold_in(key, 10), self.given(clean.covariates)
        loss = method.loss(params["places"], key, clean, time)
        if self.marker:
            reference = self.summary.reference
            typical = (
                self.summary.slots * tilted_weights(reference, self.tilts, clean.covariates) @ reference.fill_rates
            )
            loss += self.marker.loss(params["marks"], marks_key, clean, time) * 2 / (clean.mask.sum() + typical)
        return loss
