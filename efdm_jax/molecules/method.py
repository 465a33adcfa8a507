"""Molecules in the default recipe: typed existence makes the skeleton, and a second diffusion places its hydrogens.

How many hydrogens an atom has is part of its type, so the first diffusion settles the whole formula.
"""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp

from efdm_jax.errors import EfdmError
from efdm_jax.field.process import diffuse, scales
from efdm_jax.field.samplers import multistep
from efdm_jax.methods.protocol import DataSummary, Frames, Sample
from efdm_jax.methods.typed import TypedEfdm
from efdm_jax.molecules import hydrogens
from efdm_jax.molecules.jumps import JumpSkeleton
from efdm_jax.molecules.network import HydrogenNetwork
from efdm_jax.molecules.skeleton import Skeleton
from efdm_jax.networks.pairwise import Pairwise
from efdm_jax.networks.protocol import Network, Params
from efdm_jax.sets import PointSets
from efdm_jax.shapes import Array, Float

_LOG_SNRS = -5.0, 8.0  # for the offsets of hydrogens
_OFFSET_SCALE = 0.43  # of the skeleton's spacing: the deviation of a bond to hydrogen along one axis
_JITTER = 0.01  # of that spacing: generated skeletons are less exact than real ones
_CARRIERS = 2  # per molecule and step, whose hydrogens are trained on


@dataclasses.dataclass(frozen=True)
class Molecular:
    skeleton: TypedEfdm
    hydrogen_network: Network
    rider_steps: int
    reach: float
    rider_range: tuple[float, float] = _LOG_SNRS  # in sampling

    @property
    def _traits(self) -> Any:
        return self.skeleton.typing.traits

    @property
    def _shape(self) -> tuple[int, int]:
        return hydrogens.most_hydrogens(self._traits), 3

    @property
    def slot_cost(self) -> int:
        return 2 * self.skeleton.slots**2

    def _fold(self, clean: PointSets) -> hydrogens.Carried:
        return hydrogens.fold(clean, self.reach, self._traits, self.skeleton.slots)

    def _hydrogen_inputs(self, skeleton: PointSets, carrier: Array, state: Array, log_snr: Array) -> tuple[Array, ...]:
        alpha, sigma = scales(log_snr)
        types = jax.nn.one_hot(skeleton.types, len(self._traits)) * skeleton.mask[:, None]
        others = (skeleton.points - skeleton.points[carrier]) / self.skeleton.typing.spacing
        mask, guess = hydrogens.hydrogen_mask(skeleton, self._traits)[carrier], _OFFSET_SCALE * alpha * state
        return guess, mask, types[carrier], others, types.at[carrier].set(0), log_snr, _OFFSET_SCALE * sigma

    def _denoise_hydrogens(
        self, params: Params, skeleton: PointSets, carrier: Array, state: Float[Array, "attached 3"], log_snr: Array
    ) -> Array:
        inputs = self._hydrogen_inputs(skeleton, carrier, state, log_snr)
        return (
            jnp.where(inputs[1][:, None], self.hydrogen_network.apply(params["riders"], *inputs), 0.0) / _OFFSET_SCALE
        )

    def init(self, key: Array) -> Params:
        skeleton_key, hydrogen_key = jax.random.split(key)
        slots = jnp.zeros(self.skeleton.slots, int)
        skeleton = PointSets(jnp.zeros((len(slots), 3)), slots == 0, slots)
        inputs = self._hydrogen_inputs(skeleton, slots[0], jnp.zeros(self._shape), jnp.zeros(()))
        return {
            "skeleton": self.skeleton.init(skeleton_key),
            "riders": self.hydrogen_network.init(hydrogen_key, *inputs),
        }

    def loss(self, params: Params, key: Array, clean: PointSets, time: Array) -> Array:
        skeleton_key, jitter_key, pick_key, noise_key = jax.random.split(key, 4)
        skeleton, offsets = self._fold(clean)
        skeleton = dataclasses.replace(skeleton, covariates=clean.covariates)
        spacing, attached = self.skeleton.typing.spacing, hydrogens.hydrogen_mask(skeleton, self._traits)
        jitter = _JITTER * spacing * jax.random.normal(jitter_key, skeleton.points.shape)
        rough = dataclasses.replace(skeleton, points=skeleton.points + jitter)

        def hydrogen_loss(key: Array, carrier: Array, time: Array) -> Array:
            log_snr = _LOG_SNRS[0] + time * (_LOG_SNRS[1] - _LOG_SNRS[0])
            target = offsets[carrier] / (_OFFSET_SCALE * spacing)
            estimate = self._denoise_hydrogens(params, rough, carrier, diffuse(key, target, log_snr).state, log_snr)
            return jnp.sum(((estimate - target) / scales(log_snr)[1]) ** 2) / 6

        carriers = jax.random.choice(pick_key, len(attached), (_CARRIERS,), p=attached.any(axis=1) + 1e-9)
        times = (jnp.arange(_CARRIERS) + time) / _CARRIERS
        hydrogen_losses = jax.vmap(hydrogen_loss)(jax.random.split(noise_key, _CARRIERS), carriers, times)
        return self.skeleton.loss(params["skeleton"], skeleton_key, skeleton, time) + hydrogen_losses.mean() / 4

    def sample(self, params: Params, key: Array, steps: int, trajectory: bool = False) -> Sample:
        """The path is the skeleton's."""
        skeleton_key, hydrogen_key = jax.random.split(key)
        skeleton, path = self.skeleton.sample(params["skeleton"], skeleton_key, steps, trajectory)
        return Sample(self.with_hydrogens(params, hydrogen_key, skeleton), path)

    def with_hydrogens(self, params: Params, key: Array, skeleton: PointSets, known: Any = None) -> PointSets:
        """`known` has the offsets of any hydrogens that are given, and NaN for the others."""
        scale = _OFFSET_SCALE * self.skeleton.typing.spacing
        known = jnp.full((self.skeleton.slots, *self._shape), jnp.nan) if known is None else known

        def place(carrier: Array, start: Array) -> Array:
            def denoise(state: Array, log_snr: Array) -> Array:
                estimate = self._denoise_hydrogens(params, skeleton, carrier, state, log_snr)
                # No hydrogen lies beyond the reach. On a crowded skeleton, an estimate out there would run away.
                estimate /= jnp.maximum(jnp.linalg.norm(estimate, axis=-1, keepdims=True) * scale / self.reach, 1)
                return jnp.where(jnp.isnan(known[carrier]), estimate, known[carrier] / scale)

            return multistep(key, denoise, start, jnp.linspace(*self.rider_range, self.rider_steps)).state

        starts = jax.random.normal(key, (self.skeleton.slots, *self._shape))
        offsets = scale * jax.vmap(place)(jnp.arange(len(starts)), starts)
        return hydrogens.unfold(hydrogens.Carried(skeleton, offsets), self._traits)

    def forward(self, key: Array, clean: PointSets, log_snrs: Array) -> Frames:
        return self.skeleton.forward(key, self._fold(clean).skeleton, log_snrs)


def molecular(
    network: Network,
    summary: DataSummary,
    element_gap: float,
    hydrogen_gap: float,
    rider_width: int,
    rider_depth: int,
    rider_steps: int,
    requests: bool = False,
    rider_range: tuple[float, float] = _LOG_SNRS,
    **options: Any,
) -> Molecular:
    if not (reach := summary.options.get("reach")):
        raise EfdmError("This method is for molecules. Use it through --config=molecules or --config=qm9.")
    kind: Any = JumpSkeleton if "margin" in options else Skeleton
    if not requests or not isinstance(network, Pairwise):
        if kind is JumpSkeleton:
            raise EfdmError("TDDM for molecules needs the built-in network and method.requests. Try its paper recipe.")
        kind, own = TypedEfdm, {field.name for field in dataclasses.fields(TypedEfdm)}
        options = {name: value for name, value in options.items() if name in own}
    skeleton = kind(network, summary.required_typing, 3, gaps=(element_gap, hydrogen_gap), centred=True, **options)
    attached = HydrogenNetwork(rider_width, rider_depth)
    return Molecular(skeleton, attached, rider_steps, reach / float(summary.scale[0]), rider_range)
