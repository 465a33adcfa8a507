"""A set's way between data and noise, for pictures."""

from typing import Any

import jax
import jax.numpy as jnp

from efdm_jax import field
from efdm_jax.field.process import diffuse, presence_evidence, scales, to_slots
from efdm_jax.methods.protocol import Frames, Sample
from efdm_jax.sets import PointSets
from efdm_jax.shapes import Array


def with_path(wanted: bool, *arguments: Any, **options: Any) -> Sample:
    """From the arguments of `field.sample`."""
    if not wanted:
        return Sample(PointSets(*field.sample(*arguments, **options)), None)
    path = Frames(*field.trajectory(*arguments, **options))
    return Sample(PointSets(path.points[-1], path.existence[-1] > 0), path)


def forward_path(process: field.Process, key: Array, clean: PointSets, log_snrs: Array, in_doubt: bool) -> Frames:
    """All frames share one draw of the noise, so that the eye can follow a point."""
    (padding_key, noise_key), mask = jax.random.split(key), clean.mask
    slots = to_slots(clean.points, mask, process.padding(padding_key, clean.points, mask), process.logit)
    prior = jnp.log((mask.sum() + 0.5) / (len(mask) - mask.sum() + 0.5))

    def frame(log_snr: Array) -> Frames:
        state = diffuse(noise_key, slots, log_snr).state
        log_odds = prior + presence_evidence(state[:, -1], *scales(log_snr), process.logit)
        return Frames(log_snr, state[:, :-1], jax.nn.sigmoid(log_odds) if in_doubt else 1.0 * mask)

    return jax.vmap(frame)(log_snrs)
