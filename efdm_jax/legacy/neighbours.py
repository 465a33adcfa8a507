"""The layer of format 2 that lets each slot see those near it.

Smooth kernels at a few widths find the centre of a cluster. Repulsion can have a sharp edge, so the nearest few slots
each also push by a learned function of their distance. Time and memory grow with the pairs of slots.
"""

from typing import Any

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np

from efdm_jax.networks import NETWORKS
from efdm_jax.networks.precision import exact
from efdm_jax.networks.protocol import NetworkInput, NetworkOutput, Traits
from efdm_jax.shapes import Array, Float

_KERNEL_WIDTHS = (0.7, 1.4, 2.8, 5.6)  # in spacings
_EDGES = np.linspace(0.2, 1.8, 9, dtype=np.float32)  # in spacings: where a sharp edge is first looked for
_FAR = 1e6


@exact()
def kernel_sums(inputs: NetworkInput, squares: Float[Array, "slots slots"], spacing: float) -> tuple[Array, Array]:
    """For each width: the weight of the others around a slot, and the way to their centre in units of that width."""
    variances = 2 * inputs.blur**2 + (inputs.gain * spacing * jnp.array(_KERNEL_WIDTHS)) ** 2
    values = jnp.concatenate([inputs.x, jnp.ones_like(inputs.x[:1])]) * inputs.weight
    sums = jnp.stack([values @ jnp.exp(squares * (-0.5 / variance)) for variance in variances])
    mass = sums[:, -1:]
    shifts = (sums[:, :-1] - mass * inputs.x) / (mass + 0.5) * jax.lax.rsqrt(variances)[:, None, None]
    return mass[:, 0], shifts


class WithNeighbours(nn.Module):
    """Corrects the output of `base`. `spacing` is the usual distance from a point to its nearest neighbour."""

    base: nn.Module
    spacing: float
    neighbours: int
    width: int

    @property
    def traits(self) -> Traits:
        return Traits(all_pairs=True, fewest_slots=self.neighbours)

    @nn.compact
    def __call__(self, inputs: NetworkInput) -> NetworkOutput:
        points, score = self.base(inputs)
        squares = sum((axis[:, None] - axis) ** 2 for axis in inputs.x) + _FAR * jnp.eye(len(inputs.weight))
        mass, shifts = kernel_sums(inputs, squares, self.spacing)
        # A slot's own noise says how far back it may go; the base's estimate of it is the other way to turn.
        blurred = inputs.blur / jnp.sqrt(inputs.blur**2 + (inputs.gain * self.spacing) ** 2)
        vectors = jnp.concatenate([shifts, ((inputs.gain * points - inputs.x) / inputs.blur)[None]])

        level = jnp.log(inputs.blur / (inputs.gain * self.spacing))
        setting = jnp.stack([jnp.tanh(level / 2), jnp.tanh(level + 2), blurred, jnp.log1p(inputs.weight.sum()) / 4])
        setting = nn.silu(nn.Dense(self.width, name="setting")(jnp.concatenate([setting, inputs.context])))
        products = [(vectors[:-1] * vectors[1:]).sum(axis=1), (vectors**2).sum(axis=1)]
        facts = jnp.concatenate([jnp.log(mass + 0.1) / 2, *map(jnp.arcsinh, products), inputs.x])
        hidden = nn.silu(nn.Dense(self.width, name="facts")(facts.T) + nn.Dense(self.width, name="shift")(setting))

        push, heard = self._from_nearest(inputs, squares, hidden)
        hidden = hidden + nn.silu(nn.Dense(self.width, name="hidden")(jnp.concatenate([hidden, heard], axis=-1)))
        hidden = hidden * (1 + nn.Dense(self.width, name="scale")(setting))
        out = nn.Dense(len(vectors) + len(points) + 1, kernel_init=nn.initializers.zeros, name="out")(hidden).T
        gains, free, damping = jnp.split(out, [len(vectors), len(vectors) + len(points)])
        move = blurred * (gains[:-1, None] * shifts).sum(axis=0) + gains[-1] * vectors[-1] + 0.3 * blurred * free
        # At high noise no slot has neighbours to speak of, and a slight shift of all would move the set.
        return NetworkOutput(points + inputs.blur * inputs.gain**2 * (move + (1 + damping) * push), score)

    def _from_nearest(
        self, inputs: NetworkInput, squares: Array, hidden: Array
    ) -> tuple[Float[Array, "dim slots"], Array]:
        """The sum of the pushes of the nearest visible slots, and of their messages."""
        count = min(self.neighbours, len(squares))
        closeness, index = jax.lax.top_k(-squares - _FAR * (inputs.weight < 0.5), count)
        visible = closeness > -_FAR / 2
        offsets = inputs.x[:, :, None] - inputs.x[:, index]
        distance = jnp.sqrt((offsets**2).sum(axis=0) + 1e-12)

        unit = inputs.gain * self.spacing
        edges = self.param("edges", lambda _: jnp.asarray(_EDGES))
        inside = (unit * edges - distance[..., None]) / (1.4 * inputs.blur + 0.01 * unit)
        ranges = jnp.exp(-distance / (unit + inputs.blur))[..., None]
        basis = jnp.concatenate([nn.sigmoid(inside), jnp.log1p(nn.softplus(inside)), ranges], axis=-1)
        narrow = self.width // 2
        own, other = jnp.split(nn.Dense(2 * narrow, name="ends")(hidden), 2, axis=-1)
        messages = nn.silu(nn.Dense(narrow, name="pair")(basis) + own[:, None] + other[index])
        messages = messages * visible[..., None]
        strength = nn.Dense(1, use_bias=False, kernel_init=nn.initializers.zeros, name="push")(messages)[..., 0]
        return (offsets / distance * strength).sum(axis=-1), messages.mean(axis=1)


def with_neighbours(base: str, spacing: float, neighbours: int, near_width: int, **options: Any) -> WithNeighbours:
    inner: Any = NETWORKS.find(base)(**options)
    return WithNeighbours(inner, spacing, neighbours, near_width)
