"""The network that joins a slot's marks to its place, on top of whichever network the places have."""

import dataclasses

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np

from efdm_jax.networks.geometry import sine
from efdm_jax.networks.points import Linear
from efdm_jax.networks.protocol import Network, NetworkInput, NetworkOutput, Params
from efdm_jax.shapes import Array, Float

_RATES = np.geomspace(0.5, 15, 12, dtype=np.float32)[:, None]  # so that marks can change from place to place
_MOST = 5.0  # deviations of the noise by which a place is corrected, or a huge set could run away


class MarkHead(nn.Module):
    """If the network of the places has `told` it nothing of the neighbours, it averages over `groups` that it forms."""

    outputs: int
    width: int
    depth: int
    groups: int

    @nn.compact
    def __call__(self, inputs: NetworkInput, told: Float[Array, "features slots"]) -> Float[Array, "outputs slots"]:
        marks = inputs.marks
        assert marks is not None
        rates = jnp.asarray(_RATES) * self.param("waves", nn.initializers.normal(1.0), (len(_RATES), len(inputs.x)))
        phases, contrast = rates @ inputs.x, jnp.exp(-0.25 * inputs.blur**2 * jnp.sum(rates**2, 1, keepdims=True))
        own = [inputs.x, contrast * sine(phases), contrast * sine(phases + np.pi / 2), marks.features, told]
        context = jnp.concatenate([marks.context, *([marks.common, inputs.context] if self.groups else [])])
        context = nn.silu(nn.Dense(self.width, name="context_in")(context))
        films = nn.Dense(2 * self.depth * self.width, name="films_in")(context).reshape(self.depth, 2, -1, 1)
        hidden = Linear(self.width, name="slot_in")(jnp.concatenate(own))
        for index, (gain, shift) in enumerate(films):
            mixed = nn.silu(hidden) * (1 + gain) + shift
            if self.groups and not len(told):
                share = nn.softmax(Linear(self.groups, name=f"groups_{index}")(mixed), axis=0) * inputs.weight
                means = mixed @ share.T / (share.sum(axis=1) + 1)
                mixed += Linear(self.width, name=f"heard_{index}")(means) @ share
            hidden += Linear(self.width, name=f"hidden_{index}")(nn.silu(mixed))
        return Linear(self.outputs, name="slot_out")(nn.silu(hidden))


@dataclasses.dataclass(frozen=True)
class Marked:
    """Below the places it gives the head's outputs for the marks, of which the first is the change of any time."""

    places: Network
    head: MarkHead  # its first outputs correct the score and the places

    def init(self, key: Array, inputs: NetworkInput) -> Params:
        params = self.places.init(key, inputs)
        rows = len(jax.eval_shape(self.places.apply, params, inputs)[0])
        told = jnp.zeros((rows - len(inputs.x), len(inputs.weight)))
        return {"places": params, "marks": self.head.init(jax.random.fold_in(key, 1), inputs, told)}

    def apply(self, params: Params, inputs: NetworkInput) -> NetworkOutput:
        assert inputs.marks is not None
        rows, score = self.places.apply(params["places"], inputs)
        points, told = rows[: len(inputs.x)], rows[len(inputs.x) :]
        more, change, outputs = jnp.split(
            jnp.asarray(self.head.apply(params["marks"], inputs, told)), [1, 1 + len(points)]
        )
        if len(told) and len(inputs.marks.times):
            outputs = outputs.at[0].add(told[0])
        ends = (inputs.reference_points + side * _MOST * inputs.blur for side in (-1, 1))
        return NetworkOutput(jnp.concatenate([(points + inputs.blur * change).clip(*ends), outputs]), score + more[0])
