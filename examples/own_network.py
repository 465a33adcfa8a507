"""Train your own Flax module in the place of the package's: python examples/own_network.py [STEPS]"""

import sys
import tempfile

import flax.linen as nn
import jax
import numpy as np

import efdm_jax


class DeepSet(nn.Module):
    """Each slot sees itself, the noise level and the size, and the mean over the slots that are likely present."""

    width: int = 64

    @nn.compact
    def __call__(self, inputs: efdm_jax.NetworkInput) -> efdm_jax.NetworkOutput:
        slots = nn.silu(nn.Dense(self.width)(inputs.features) + nn.Dense(self.width)(inputs.context))
        whole = inputs.weight @ slots / (inputs.weight.sum() + 1)
        slots = nn.silu(nn.Dense(self.width)(slots) + nn.Dense(self.width)(whole))
        return inputs.corrected(nn.Dense(len(inputs.x), kernel_init=nn.initializers.zeros)(slots))


rng = np.random.default_rng(0)
sets = [rng.normal(size, 3, (size, 2)) for size in rng.integers(10, 60, 1000)]
model = efdm_jax.fit(sets, network=DeepSet(), steps=int(sys.argv[1]) if sys.argv[1:] else 3000)

with tempfile.TemporaryDirectory() as folder:
    model.save(f"{folder}/run")
    model = efdm_jax.load(f"{folder}/run", network=DeepSet())  # a run holds no code
drawn = model.sample(jax.random.key(0), 200)
link = np.corrcoef(drawn.sizes, [points.mean() for points in drawn.to_list()])[0, 1]
print(f"Size and centre correlate by {link:.2f}; in the data, by 1.00")
