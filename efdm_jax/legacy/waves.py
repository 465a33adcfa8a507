"""Order that spans a whole set in a plane, such as rows and grids, read from its Fourier transform.

Neighbours alone agree on an angle and a spacing only patch by patch. Here heads attend to plane waves, each as strong
as the set's structure factor, and draw the slots to the crests.
"""

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np

from efdm_jax.networks.geometry import sine
from efdm_jax.networks.precision import exact
from efdm_jax.networks.protocol import NetworkInput
from efdm_jax.shapes import Array, Float

_HEADS, _ANGLES = 2, 36
# Wave numbers, in units of 0.14 sqrt(points) / deviation. A square grid that fills a disc is at 12.7.
_MULTIPLES, _UNIT = np.arange(10, 20, dtype=np.float32), 0.14
_TURNS = np.pi * np.arange(_ANGLES) / _ANGLES
_DIRECTIONS = np.stack([np.cos(_TURNS), np.sin(_TURNS)]).astype(np.float32)
_APART = np.minimum(*((sign * np.subtract.outer(*[np.arange(_ANGLES)] * 2)) % _ANGLES for sign in (1, -1)))


class Waves(nn.Module):
    @nn.compact
    def __call__(self, inputs: NetworkInput, context: Array) -> tuple[Float[Array, "heads 2 slots"], Array]:
        """For each head, the way to the crests in units of the noise, and how near to one each slot is."""
        count = inputs.weight.sum() + 1e-3
        x = inputs.x - (inputs.x @ inputs.weight / count)[:, None]
        unit = _UNIT * jnp.sqrt(count / (0.5 * (x**2).sum(axis=0) @ inputs.weight / count + 1e-6))
        with exact():
            phase = (unit * _DIRECTIONS.T @ x) * _MULTIPLES[:, None, None]
        cos, sin = sine(phase + np.pi / 2), sine(phase)
        real, imaginary = cos @ inputs.weight, sin @ inputs.weight
        strength, blurred = jnp.sqrt(real**2 + imaginary**2 + 1), (unit * inputs.blur * _MULTIPLES)[:, None]
        contrast = jnp.exp(-0.5 * blurred**2)

        # Up to constants, 2 * contrast * strength is the log-likelihood of a wave. Those at other angles may add to it.
        coupling = self.param("coupling", nn.initializers.zeros, (_HEADS, _ANGLES // 2 + 1))
        mixing = jnp.eye(_ANGLES) + 4 * coupling[:, _APART]
        settings = nn.Dense(_HEADS * (len(_MULTIPLES) + 2), kernel_init=nn.initializers.zeros, name="waves_out")(
            context
        )
        sharpness, idle, prior = jnp.split(settings.reshape(_HEADS, -1, 1), [1, 2], axis=1)
        evidence = (contrast * (strength - jnp.sqrt(count))) @ mixing
        logits = (jnp.exp(sharpness.clip(-3, 2)) * evidence + prior).reshape(_HEADS, -1)
        share = jax.nn.softmax(jnp.concatenate([logits, idle[:, 0] + 5], axis=1))[:, :-1].reshape(evidence.shape)

        pulls = blurred * _DIRECTIONS[:, None]
        along, across = (2 * share * contrast * part / strength for part in (real, imaginary))
        on_cos = jnp.concatenate([across[:, None] * pulls, along[:, None]], axis=1)
        on_sin = jnp.concatenate([-along[:, None] * pulls, across[:, None]], axis=1)
        result = jnp.tensordot(on_cos, cos, 2) + jnp.tensordot(on_sin, sin, 2)
        return result[:, :2], result[:, 2]
