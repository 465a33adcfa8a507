"""The paper's recipe for molecules. A slot has a logit for each type and no u: it is absent where none is above 0.

So `field` sees a set of N points, each a place and its logits.
"""

import dataclasses
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np

from efdm_jax import field
from efdm_jax.diffusion.jumps import log_snr_at, time_at
from efdm_jax.field import samplers
from efdm_jax.field.process import State, copied_padding, diffuse
from efdm_jax.methods.paths import with_path
from efdm_jax.methods.protocol import DataSummary, Frames, Sample
from efdm_jax.networks.egnn import typed_presence
from efdm_jax.networks.protocol import Network, Params
from efdm_jax.sets import PointSets
from efdm_jax.shapes import Array

# The times of the sampler's passes: 510 levels, and 5 corrections at each of 97 late ones.
_LEVELS = np.concatenate([np.arange(1000, 500, -50), np.arange(500, 0, -1)])
PASSES = np.repeat(_LEVELS, np.where((_LEVELS > 2) & (_LEVELS < 100), 6, 1)) / 1000


@dataclasses.dataclass(frozen=True)
class TypedPaper:
    """The network maps (places, logits, t) to a change of both. Places have the mean 0 over all slots."""

    network: Network
    summary: DataSummary
    type_logit: float
    corrector: float

    def _split(self, state: Array) -> list[Array]:
        return jnp.split(state, [self.summary.dim], axis=-1)

    def _centred(self, state: Array) -> Array:
        x, logits = self._split(state)
        return jnp.hstack([x - x.mean(axis=0), logits])

    def _clean(self, key: Array, clean: PointSets) -> Array:
        x = jnp.where(clean.mask[:, None], clean.points, copied_padding(key, clean.points, clean.mask))
        own = clean.mask[:, None] * jax.nn.one_hot(clean.types, len(self.summary.required_typing.traits))
        return self._centred(jnp.hstack([x, self.type_logit * (2 * own - 1)]))

    def _error(self, reading: field.Reading, clean: State, state: State, log_snr: Array) -> Array:
        of_places, of_types = self._split(jnp.exp(log_snr) * (reading.points - clean[:, :-1]) ** 2)
        return typed_presence(self._split(state[:, :-1])[1]) * of_places.mean(axis=-1) + of_types.mean(axis=-1)

    def _denoiser(self, params: Params) -> field.Denoiser:
        def denoise(state: Array, evidence: Array, log_snr: Array) -> tuple[Array, Array]:
            (alpha, sigma), time = field.scales(log_snr), time_at(log_snr)
            change = self.network.apply(params, *self._split(state), time)
            return self._centred(alpha * state + sigma * change), evidence

        return denoise

    def init(self, key: Array) -> Params:
        return self.network.init(key, *self._split(jnp.zeros(self._shape)), jnp.ones(()))

    @property
    def _shape(self) -> tuple[int, int]:
        return self.summary.slots, self.summary.dim + len(self.summary.required_typing.traits)

    def loss(self, params: Params, key: Array, clean: PointSets, time: Array) -> Array:
        (padding_key, key), every = jax.random.split(key), jnp.ones_like(clean.mask)
        process = dataclasses.replace(
            field.PAPER, schedule=lambda level: log_snr_at(1 - 0.999 * level), error=self._error, sized_share=1.0
        )
        return field.loss(
            self._denoiser(params), key, self._clean(padding_key, clean), every, level=time, process=process
        )

    def _frames(self, log_snrs: Array, states: Array) -> Frames:
        x, logits = self._split(states)
        return Frames(log_snrs, x, typed_presence(logits))

    def sample(self, params: Params, key: Array, steps: int, trajectory: bool = False) -> Sample:
        process = dataclasses.replace(
            field.PAPER,
            schedule=lambda level: log_snr_at(jnp.asarray(PASSES))[jnp.rint(level * (len(PASSES) - 1)).astype(int)],
            sampler=partial(samplers.ancestral, corrector=self.corrector),
        )
        asked = {"steps": steps, "size": self.summary.slots, "process": process}
        wide, path = with_path(trajectory, self._denoiser(params), key, *self._shape, **asked)
        x, logits = self._split(wide.points)
        typed = PointSets(x, ~(logits.max(axis=-1) <= 0), logits.argmax(axis=-1))  # a NaN must show
        return Sample(typed, None if path is None else self._frames(path.log_snrs, path.points))

    def forward(self, key: Array, clean: PointSets, log_snrs: Array) -> Frames:
        padding_key, noise_key = jax.random.split(key)
        state = self._clean(padding_key, clean)
        return self._frames(log_snrs, jax.vmap(lambda log_snr: diffuse(noise_key, state, log_snr).state)(log_snrs))
