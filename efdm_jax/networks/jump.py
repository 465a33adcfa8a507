"""A set network with heads for growing the set: what size it will reach, and where a point is to be added.

The heads read the trunk with the gradient stopped, so their losses do not disturb its denoising.
"""

from typing import Any, NamedTuple

import flax.linen as nn
import jax
import jax.numpy as jnp

from efdm_jax.networks.latent import LatentTransformer
from efdm_jax.networks.points import PointTransformer, slot_cost
from efdm_jax.networks.protocol import NetworkInput, PointShape, Traits
from efdm_jax.networks.transformer import Block, Transformer
from efdm_jax.shapes import Array, Bool, Float

_LEAST_DEVIATION = 1e-3
_NEVER = -1e9  # the logit of an unused slot; -inf would make gradients NaN


class JumpOutput(NamedTuple):
    points: Float[Array, "slots dim"]  # the trunk's estimate for each slot
    size_logits: Float[Array, " slots"]  # for the final sizes 1..N
    anchor_logits: Float[Array, " slots"]
    means: Float[Array, "slots dim"]  # of a new point, were this slot its anchor
    deviations: Float[Array, "slots dim"]


def _pooled(slots: Float[Array, "slots width"], weight: Array) -> Float[Array, " width"]:
    return weight @ slots / weight.sum()


def jump_heads(trunk: Array, points: Array, mask: Bool[Array, " slots"], block: nn.Module, hidden: int) -> JumpOutput:
    """Layers of the calling module, with one more `block`."""
    (count, dim), width = points.shape, trunk.shape[-1]
    slots = jax.lax.stop_gradient(trunk) + nn.Dense(width, name="head_in")(points)
    slots = nn.LayerNorm(name="head_norm")(block(slots, mask))
    pooled = _pooled(slots, mask.astype(float))
    inner = nn.Dense(hidden, name="birth_in")(slots) + nn.Dense(hidden, name="birth_set")(pooled)
    offset, spread = jnp.split(nn.Dense(2 * dim, name="birth_out")(nn.gelu(inner)), 2, axis=-1)
    return JumpOutput(
        nn.Dense(dim, name="slot_out")(trunk),
        nn.Dense(count, name="size_out")(pooled),
        jnp.where(mask, nn.Dense(1, name="anchor_out")(slots)[:, 0], _NEVER),
        points + offset,
        nn.softplus(spread) + _LEAST_DEVIATION,
    )


class JumpTransformer(Transformer):
    @nn.compact
    def __call__(self, features: Float[Array, "slots dim"], time: Array, mask: Any = None) -> JumpOutput:
        block = Block(self.hidden, self.heads, self.dtype, name="head_block")
        return jump_heads(self.trunk(features, time, mask), features, mask, block, self.hidden)


class LatentJumpTransformer(nn.Module):
    """The latent transformer, and heads whose cost is linear in the slots too."""

    latents: int
    width: int
    depth: int
    context_width: int
    anchor_width: int
    points: PointShape | None = None

    @property
    def traits(self) -> Traits:
        return Traits(slot_cost=slot_cost(self.points) if self.points else 1)

    @nn.nowrap
    def with_points(self, shape: PointShape) -> "LatentJumpTransformer":
        return self.clone(points=shape)

    @nn.compact
    def __call__(self, inputs: NetworkInput, size_basis: Float[Array, "slots functions"]) -> JumpOutput:
        dim, zeros = len(inputs.x), nn.initializers.zeros
        trunk = LatentTransformer(
            self.latents, self.width, self.depth, self.context_width, self.anchor_width, name="trunk"
        )
        estimate = (PointTransformer(trunk, self.points, name="points") if self.points else trunk)(inputs).points.T
        seen = jax.lax.stop_gradient(estimate)
        centre = _pooled(seen, inputs.weight)
        offsets = seen - centre
        slots = nn.silu(nn.Dense(self.width, name="head_in")(jnp.concatenate([inputs.x.T, offsets], axis=-1)))

        count = inputs.weight.sum()
        facts = [inputs.context, centre, _pooled(slots, inputs.weight), jnp.stack([jnp.log(count) / 2, 1 / count])]
        whole = nn.silu(nn.Dense(self.context_width, name="set_in")(jnp.concatenate(facts)))
        whole = whole + nn.silu(nn.Dense(self.context_width, name="set_hidden")(whole))

        # What holds for the whole set is read off directly, since most of a new point's place follows from that.
        shift, widen, follow = jnp.split(nn.Dense(3 * dim, kernel_init=zeros, name="set_out")(whole), 3)
        hidden = nn.silu(nn.Dense(self.width, name="birth_in")(slots) + nn.Dense(self.width, name="birth_set")(whole))
        own = nn.Dense(2 * dim + 1, kernel_init=zeros, name="birth_out")(hidden)
        return JumpOutput(
            estimate,
            size_basis @ nn.Dense(size_basis.shape[1], kernel_init=zeros, name="size_out")(whole),
            jnp.where(inputs.weight > 0, own[:, -1], _NEVER),
            centre + 0.3 * shift + (0.8 + 0.3 * follow) * offsets + 0.3 * own[:, :dim],
            nn.softplus(widen + own[:, dim:-1] - 0.5) + _LEAST_DEVIATION,
        )
