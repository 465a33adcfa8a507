"""The paper's network for molecules: an EGNN (Satorras and others, 2021) moves the slots, and a transformer on its
features gives their types."""

from typing import ClassVar

import flax.linen as nn
import jax
import jax.numpy as jnp

from efdm_jax.networks.precision import dense
from efdm_jax.networks.protocol import Traits
from efdm_jax.networks.transformer import embedded, encode, sinusoids
from efdm_jax.shapes import Array, Float

_ZEROS = nn.initializers.zeros
_FURTHEST = 15.0  # that one slot can move another in a layer


def typed_presence(logits: Float[Array, "slots types"]) -> Float[Array, " slots"]:
    """Absence is one more class, whose logit is 0."""
    return jax.nn.sigmoid(jax.nn.logsumexp(logits, axis=-1))


class _Layer(nn.Module):
    dtype: str

    @nn.compact
    def __call__(self, nodes: Array, x: Array, first_squares: Array) -> tuple[Array, Array]:
        # Plain sums over the other slots would grow from layer to layer, until no step of training could tame them.
        width, shares = nodes.shape[-1], (1 - jnp.eye(len(x))[..., None]) / len(x)
        apart = x[:, None] - x
        squares = jnp.sum(apart**2, axis=-1, keepdims=True)

        def of_pairs(nodes: Array, name: str) -> Array:
            here, there = jnp.split(dense(nodes, 2 * width, self.dtype, f"{name}_ends"), 2, axis=-1)
            near, first = self.param(f"{name}_distances", nn.initializers.normal(0.1), (2, width))
            inner = nn.silu(here[:, None] + there + squares * near + first_squares * first)
            return nn.silu(dense(inner, width, self.dtype, name))

        messages = of_pairs(nodes, "message")
        heard = jnp.sum(messages * nn.sigmoid(nn.Dense(1, name="gate_out")(messages)) * shares, axis=1)
        nodes += dense(nn.silu(dense(jnp.hstack([nodes, heard]), width, self.dtype, "up")), width, self.dtype, "down")
        pull = nn.Dense(1, use_bias=False, kernel_init=_ZEROS, name="pull_out")(of_pairs(nodes, "pull"))
        pull = _FURTHEST * jnp.tanh(pull / _FURTHEST) * shares
        return nodes, x + jnp.sum(apart / (jnp.sqrt(squares + 1e-8) + 1) * pull, axis=1)


class Egnn(nn.Module):
    """It is blind to shifts, and turns with the set."""

    width: int
    hidden: int
    depth: int
    heads: int
    layers: int  # of the EGNN; `depth` is the transformer's
    dtype: str = "float32"
    remat: bool = False
    traits: ClassVar[Traits] = Traits(all_pairs=True, slot_cost=16)

    @nn.compact
    def __call__(self, x: Float[Array, "slots dim"], logits: Float[Array, "slots types"], time: Array) -> Array:
        """A change for x and the logits, side by side."""
        nodes = nn.Dense(self.width, name="slot_in")(jnp.column_stack([logits, jnp.full(len(x), time)]))
        moved, squares = x, jnp.sum((x[:, None] - x) ** 2, axis=-1, keepdims=True)
        layer = nn.remat(_Layer) if self.remat else _Layer
        for index in range(self.layers):
            nodes, moved = layer(self.dtype, name=f"layer_{index}")(nodes, moved, squares)
        own = [nodes, nn.silu(nn.Dense(self.width, name="existence_in")(typed_presence(logits)[:, None]))]
        trunk = encode(self, own, [embedded(sinusoids(1000 * time, self.width), self.width, "time")], None)
        return jnp.hstack([moved - x, nn.Dense(logits.shape[-1], kernel_init=_ZEROS, name="slot_out")(trunk)])
