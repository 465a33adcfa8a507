"""EFDM with the clean existence variable so large that existence is settled while noise still hides every place.

Until then the reference process is the exact denoiser, and its reverse process ends in its own law of sizes. So that
part takes no step, and the network need see only the slots that are present. docs/method.md says what this gives up.
"""

import dataclasses
import math
from typing import Any, Literal

import jax
import jax.numpy as jnp

from efdm_jax.diffusion.reference import presence_log_odds, size_law
from efdm_jax.field.process import diffuse, presence_evidence, scales
from efdm_jax.methods.efdm import Efdm
from efdm_jax.methods.fddm import Fddm
from efdm_jax.methods.protocol import DataSummary, Frames, Method, Sample
from efdm_jax.networks.protocol import Network, Params
from efdm_jax.sets import PointSets
from efdm_jax.shapes import Array, Bool

_CLEAR = 6.0  # deviations of noise between a slot's u and zero, when the places begin to show
_EXISTENCE_FRAMES = 12


@dataclasses.dataclass(frozen=True)
class SettledEfdm(Fddm):
    @property
    def _size_law(self) -> Any:
        return size_law(self.summary.reference, self.summary.slots)

    def _existence(self, key: Array, mask: Bool[Array, " slots"], log_snrs: Array) -> Array:
        """For pictures: each slot's chance of presence, on a path of u that ends in `mask`."""
        logit = _CLEAR * math.exp(-self._log_snr_range[0] / 2)

        def chance(log_snr: Array) -> Array:
            u = diffuse(key, jnp.where(mask, logit, -logit), log_snr).state
            evidence = presence_evidence(u, *scales(log_snr), logit)
            return jax.nn.sigmoid(evidence + presence_log_odds(self.summary.reference, evidence))

        return jnp.where((log_snrs < self._log_snr_range[0])[:, None], jax.vmap(chance)(log_snrs), mask)

    def sample(
        self, params: Params, key: Array, steps: int, trajectory: bool = False, size: Array | None = None
    ) -> Sample:
        drawn, path = super().sample(params, key, steps, trajectory, size)
        if path is None:
            return Sample(drawn, None)
        low = self._log_snr_range[0]
        early = jnp.linspace(low - math.log(self.summary.slots * _CLEAR**2), low, _EXISTENCE_FRAMES, endpoint=False)
        log_snrs = jnp.concatenate([early, path.log_snrs])
        points = jnp.concatenate([path.points[:1].repeat(len(early), axis=0), path.points])
        return Sample(drawn, Frames(log_snrs, points, self._existence(key, drawn.mask, log_snrs)))

    def forward(self, key: Array, clean: PointSets, log_snrs: Array) -> Frames:
        existence = self._existence(jax.random.fold_in(key, 1), clean.mask, log_snrs)
        return super().forward(key, clean, log_snrs)._replace(existence=existence)


def efdm(
    network: Network,
    summary: DataSummary,
    existence: Literal["first", "joint"] = "joint",
    balance: float = 0.0,
    focus: float = 0.0,
    focus_width: float = 0.0,
    known: float = 0.0,
    swaps: int = 0,
    **options: Any,
) -> Method:
    """Runs of formats 1 and 2 have no setting for `existence`."""
    joint = Efdm(network, summary, **options)
    if existence == "joint":
        return joint
    shared = joint.low_margin, joint.knee, joint.taper, joint.hidden_signal
    return SettledEfdm(network, summary, *shared, balance, joint.sampler, focus, focus_width, known, swaps)
