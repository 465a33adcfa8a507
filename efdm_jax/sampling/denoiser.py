"""A trained model as `efdm_jax.field` takes one."""

from collections.abc import Mapping
from typing import Any

import jax.numpy as jnp
from numpy.typing import ArrayLike

from efdm_jax.errors import EfdmError
from efdm_jax.networks.protocol import Params
from efdm_jax.runs.run import Run
from efdm_jax.sampling.streams import named_values, scores_of
from efdm_jax.sampling.units import Units
from efdm_jax.shapes import Array


class Denoiser:
    """Hand it to `field` with its `slots`, `dim` and `process`. `to_model`, `to_data` and `marks` convert."""

    def __init__(self, run: Run, params: Params, given: Mapping[str, Any], origin: ArrayLike | None) -> None:
        run.check_joint("A denoiser for `field`")
        method, params = run.given(params, jnp.asarray(run.covariates.features(run.covariates.rows_of(given, 1))[0]))
        (self._denoise, self.process), units = method.joint(params), Units(run, origin)
        self.slots, self.dim = run.summary.slots, run.channels
        self.to_data, self.marks, self._units, self._run = units.to_data, units.marks, units, run

    def to_model(self, points: Any, marks: Mapping[str, Any] | None = None) -> Array:
        """A number that is rounded takes the middle of its share of the law."""
        places, run = self._units.to_model(points), self._run
        if not run.marking:
            return places
        values = [named_values(column, dict(marks or {}), "marks") for column in run.marks.columns]
        return jnp.hstack([places, run.marking.state(scores_of(run, values, 0.5))])

    def __call__(self, x: Array, evidence: Array, log_snr: Array) -> tuple[Array, Array]:
        if x.shape != (self.slots, self.dim):
            raise EfdmError(f"This model has {self.slots} slots of {self.dim} coordinates, but was given {x.shape}.")
        return self._denoise(jnp.asarray(x), jnp.asarray(evidence), jnp.asarray(log_snr))
