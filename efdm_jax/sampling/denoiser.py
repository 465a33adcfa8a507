"""A trained model as `efdm_jax.field` takes one."""

from collections.abc import Mapping
from typing import Any

import jax.numpy as jnp
from numpy.typing import ArrayLike

from efdm_jax.errors import EfdmError
from efdm_jax.networks.protocol import Params
from efdm_jax.runs.run import Run
from efdm_jax.sampling.units import Units
from efdm_jax.shapes import Array


class Denoiser:
    """Hand it to `field` with its `slots`, `dim` and `process`. `to_model` and `to_data` convert points."""

    def __init__(self, run: Run, params: Params, given: Mapping[str, Any], origin: ArrayLike | None) -> None:
        run.check_joint("A denoiser for `field`")
        method, params = run.given(params, jnp.asarray(run.covariates.features(run.covariates.rows_of(given, 1))[0]))
        (self._denoise, self.process), units = method.joint(params), Units(run, origin)
        self.slots, self.dim = run.summary.slots, run.summary.dim
        self.to_model, self.to_data = units.to_model, units.to_data

    def __call__(self, x: Array, evidence: Array, log_snr: Array) -> tuple[Array, Array]:
        if x.shape != (self.slots, self.dim):
            raise EfdmError(f"This model has {self.slots} slots of {self.dim} coordinates, but was given {x.shape}.")
        return self._denoise(jnp.asarray(x), jnp.asarray(evidence), jnp.asarray(log_snr))
