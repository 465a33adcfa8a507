"""An MLP that sees one point at a time, and nothing of the rest of its set."""

from typing import ClassVar

import flax.linen as nn
import jax.numpy as jnp

from efdm_jax.networks.protocol import NetworkInput, NetworkOutput, Traits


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
