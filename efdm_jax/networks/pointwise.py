"""MLPs that see one point at a time, and nothing of the rest of its set."""

from typing import ClassVar

import flax.linen as nn
import jax.numpy as jnp

from efdm_jax.networks.protocol import NetworkInput, NetworkOutput, Traits
from efdm_jax.networks.transformer import embed, feed_forward
from efdm_jax.shapes import Array, Bool, Float


class _Block(nn.Module):
    hidden: int
    dtype: str

    @nn.compact
    def __call__(self, slots: Array) -> Array:
        return feed_forward(slots, self.hidden, self.dtype)


class Mlp(nn.Module):
    """The paper's transformer without its attention."""

    width: int
    hidden: int
    depth: int
    dtype: str = "float32"
    remat: bool = False

    @nn.compact
    def __call__(self, points: Float[Array, "slots dim"], time: Array, mask: Bool[Array, " slots"]) -> Array:
        del mask  # no slot sees another
        slots = embed(points, time, self.width)
        block = nn.remat(_Block) if self.remat else _Block
        for index in range(self.depth):
            slots = block(self.hidden, self.dtype, name=f"block_{index}")(slots)
        return nn.Dense(points.shape[-1], name="slot_out")(nn.LayerNorm(name="out_norm")(slots))


class AnchoredMlp(nn.Module):
    """Corrects where the anchors put each slot."""

    width: int
    depth: int
    traits: ClassVar[Traits] = Traits(fewest_slots=1)

    @nn.compact
    def __call__(self, inputs: NetworkInput) -> NetworkOutput:
        level = jnp.stack([inputs.gain, inputs.blur, jnp.log(inputs.blur) / 3])
        slots = nn.Dense(self.width, name="slot_in")(inputs.features) + nn.Dense(self.width, name="level")(level)
        for index in range(self.depth):
            slots = nn.Dense(self.width, name=f"hidden_{index}")(nn.silu(slots))
        correction = nn.Dense(len(inputs.x), kernel_init=nn.initializers.zeros, name="slot_out")(nn.silu(slots))
        # At high noise the anchors are exact, as they have the mean of the data.
        return inputs.corrected(inputs.gain * correction)
