"""A permutation-equivariant transformer over the points themselves, for sets whose points depend on each other.

It corrects the reference process, or a network on top of that. In each block a slot hears from its nearest neighbours
and from heads that look around it or around its image under a learned affine map, and then moves along what it saw.
Slots run along the last axis of every array, which is the one that a CPU vectorises.
"""

from typing import Any

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np

from efdm_jax.field.process import KNOWN
from efdm_jax.networks.attention import attention
from efdm_jax.networks.geometry import Surroundings, blurred_waves, soft, spatial_attention, surroundings
from efdm_jax.networks.invariants import restoring
from efdm_jax.networks.patches import PATCH, curve_order, in_patches
from efdm_jax.networks.precision import compute_type, exact
from efdm_jax.networks.protocol import NetworkInput, NetworkOutput, PointShape, Traits
from efdm_jax.shapes import Array, Float

_SPATIAL_HEADS = 4  # any further heads are plain ones, which a GPU can fuse
_REACHES = (0.12, 2.0)  # standardised, of the first and the last head, before training
_RATES = np.array([1.0, 2.0, 4.0, 8.0], np.float32)  # of the waves that encode a place
_ZEROS = nn.initializers.zeros


def slot_cost(shape: PointShape) -> int:
    return 2 + shape.depth * shape.width // 48


def _norm(x: Array) -> Array:
    return x * jax.lax.rsqrt(jnp.mean(x * x, axis=0) + 1e-5)


class Linear(nn.Module):
    """On the first axis. One that is named *_out starts at zero."""

    width: int
    dtype: str = "float32"

    @nn.compact
    def __call__(self, x: Array) -> Array:
        start: Any = _ZEROS if str(self.name).endswith("_out") else nn.initializers.lecun_normal(-1, -2)
        kernel, dtype = self.param("kernel", start, (self.width, len(x))), compute_type(self.dtype)
        rows = (kernel.astype(dtype) @ x.reshape(len(x), -1).astype(dtype)).astype(jnp.float32)
        return (rows + self.param("bias", _ZEROS, (self.width,))[:, None]).reshape(-1, *x.shape[1:])


def _first_maps(key: Array, shape: tuple[int, int, int]) -> Array:
    """(linear part less the identity, shift). Every other head starts at a random turn or reflection."""
    heads, dim, _ = shape
    turns = (np.arange(heads) % 2)[:, None, None] * (jax.random.orthogonal(key, dim, (heads,)) - np.eye(dim))
    return jnp.pad(turns, ((0, 0), (0, 0), (0, 1))).astype(jnp.float32)


class PointBlock(nn.Module):
    shape: PointShape
    shifted: bool  # its patches straddle those of the blocks before and after it

    @nn.compact
    def __call__(self, hidden: Array, context: Array, inputs: NetworkInput, near: Surroundings) -> tuple[Array, Array]:
        """The slots' new features, and their move in units of the noise."""
        (width, slots), dtype, normed = hidden.shape, self.shape.dtype, _norm(hidden)
        context += nn.silu(nn.Dense(width, name="pool")(normed @ inputs.weight / (inputs.weight.sum() + 1)))
        film = nn.Dense(3 * width, kernel_init=_ZEROS, name="film_out")(context).reshape(3, width, 1)
        seen = normed * (1 + film[0]) + film[1]

        offsets, heard = self._attend(seen, context, inputs)
        push, told = self._from_neighbours(seen, near)
        hidden += Linear(width, dtype, name="mix")(jnp.concatenate([heard, told]))
        hidden += Linear(width, name="vectors_in")(jnp.concatenate([offsets.reshape(-1, slots), push]))
        inner = nn.silu(Linear(2 * width, dtype, name="up")(_norm(hidden) * (1 + film[2])))
        hidden += Linear(width, dtype, name="down")(inner)

        vectors = jnp.concatenate([offsets, near.vectors])
        free, gates = jnp.split(Linear(len(push) + len(vectors), name="move_out")(_norm(hidden)), [len(push)])
        # The heads pull a little from the start, or their maps would have no gradient.
        gates += np.where(np.arange(len(vectors)) < len(offsets), 0.1, 0).astype(np.float32)[:, None]
        return hidden, 0.5 * (free + push + (gates[:, None] * vectors).sum(axis=0))

    def _attend(self, seen: Array, context: Array, inputs: NetworkInput) -> tuple[Array, Array]:
        """(heads, dim, slots): the way to those attended to, as the slot would have to move; and all else."""
        (width, slots), dim, shape = seen.shape, len(inputs.x), self.shape
        heads, features = min(shape.heads, _SPATIAL_HEADS), max(width // shape.heads, 1)
        shifted = self.shifted and jnp.sum(inputs.weight > 0.5) > PATCH
        parts = [Linear(shape.heads * features, shape.dtype, name=name)(seen) for name in ("query", "key", "value")]
        parts = [part.reshape(-1, features, slots) for part in parts]

        settings = nn.Dense(heads * (2 + dim * (dim + 1)), kernel_init=_ZEROS, name="heads_out")(context)
        stretch, boost, bend = jnp.split(settings.reshape(heads, 1, -1), [1, 2], axis=-1)
        reach = jnp.sqrt(2 * inputs.blur**2 + (inputs.gain * np.geomspace(*_REACHES, heads)[:, None, None]) ** 2)
        unit = jnp.exp(soft(stretch)) / reach
        maps = self.param("maps", _first_maps, (heads, dim, dim + 1)) + 0.1 * bend.reshape(heads, dim, dim + 1)
        linear, at = jnp.eye(dim) + maps[..., :dim], unit * inputs.x
        with exact():
            origin = linear @ at + inputs.gain * unit * maps[..., dim:]
        gaze = Linear(heads * (dim + 2), name="gaze_out")(seen).reshape(heads, -1, slots)

        arrays = *(part[:heads] for part in parts), at, origin, gaze, inputs.weight
        offsets, heard = jnp.split(in_patches(spatial_attention, arrays, shifted), [dim], axis=1)
        heard = heard.reshape(-1, slots)
        if shape.heads > heads:
            arrays = *(part[heads:].astype(compute_type(shape.dtype)) for part in parts), inputs.weight
            heard = jnp.concatenate([heard, in_patches(_plain_attention, arrays, shifted).reshape(-1, slots)])
        return soft(jnp.einsum("hab,has->hbs", linear, offsets * jnp.exp(soft(boost))), 5.0), heard

    def _from_neighbours(self, seen: Array, near: Surroundings) -> tuple[Float[Array, "dim slots"], Array]:
        """The sum of their pushes, and the mean of their messages."""
        narrow = max(len(seen) // 3, 2)
        own, other = jnp.split(Linear(2 * narrow, self.shape.dtype, name="ends")(seen), 2)
        other = jnp.moveaxis(other.T[near.who], -1, 0)
        messages = near.found * nn.silu(own[:, None] + other + Linear(narrow, name="edge_in")(near.edges))
        strength = Linear(1, name="push_out")(messages).swapaxes(0, 1)
        return (strength * near.vectors[: len(near.found)]).sum(axis=0), messages.mean(axis=1)


def _plain_attention(query: Array, key: Array, value: Array, weight: Array) -> Array:
    query, key, value = (jnp.moveaxis(part, -1, 0) for part in (query, key, value))
    mixed = attention(query, key, value, (weight > 0.5)[None, None])
    return jnp.moveaxis(mixed, 0, -1).astype(jnp.float32) * (weight > 0.5)


class PointTransformer(nn.Module):
    """With marks, any time is a coordinate too. Below the places it then gives the move in time, and its features."""

    base: nn.Module | None
    shape: PointShape

    @property
    def traits(self) -> Traits:
        return Traits(fewest_slots=1, slot_cost=slot_cost(self.shape))

    @nn.compact
    def __call__(self, inputs: NetworkInput) -> NetworkOutput:
        shape, slots = self.shape, len(inputs.weight)
        points, score = self.base(inputs) if self.base else (inputs.reference_points, jnp.zeros(slots))
        dim, marks = len(inputs.x), inputs.marks
        x = inputs.x if marks is None else jnp.concatenate([inputs.x, marks.times])
        order: Any = curve_order(x, inputs.weight > 0.5) if slots > PATCH else slice(None)
        inputs, start = inputs._replace(x=x[:, order], weight=inputs.weight[order], marks=None), points[:, order]
        known, flags = jnp.zeros(slots), []
        if inputs.known is not None:
            known = inputs.known[order]
            start, flags = jnp.where(known > 0, inputs.x[:dim] / inputs.gain, start), [2 * known[None]]

        context = nn.silu(nn.Dense(shape.width, name="context_in")(inputs.context))
        context += nn.silu(nn.Dense(shape.width, name="context_hidden")(context))
        near = surroundings(inputs, shape.neighbours)
        places = blurred_waves(inputs.x, _RATES, inputs.blur / 2**0.5).reshape(-1, slots)
        pull = soft((start - inputs.gain * inputs.x[:dim]) / inputs.blur)
        if shape.extra:
            ways, more = shape.extra()(inputs, context)
            features = jnp.concatenate([near.features, ways.reshape(-1, slots), more])
            near = near._replace(features=features, vectors=jnp.concatenate([near.vectors, ways]))
        hidden = Linear(shape.width, name="slot_in")(jnp.concatenate([inputs.x, places, pull, near.features, *flags]))
        hidden += nn.Dense(shape.width, name="set_in")(context)[:, None]
        if marks is not None:
            hidden += Linear(shape.width, name="marks_in")(marks.features[:, order])

        moved, revised = jnp.zeros_like(inputs.x), jnp.zeros(slots)
        if inputs.log_odds is not None:
            odds = inputs.log_odds[order]
            hidden += Linear(shape.width, name="presence_out")(jnp.stack([1 - inputs.weight, 1 - jnp.tanh(odds / 6)]))
        block = nn.remat(PointBlock) if shape.remat else PointBlock
        for index in range(shape.depth):
            hidden, move = block(shape, index % 2 == 1, name=f"block_{index}")(hidden, context, inputs, near)
            moved += move
            if inputs.log_odds is not None:  # each block revises who is present, so that the next sees a cleaner set
                revised += 2 * Linear(1, name=f"odds_{index}_out")(_norm(hidden))[0]
                weight = jax.nn.sigmoid(odds + jax.lax.stop_gradient(revised))
                inputs = inputs._replace(weight=jnp.where(jnp.abs(odds) < KNOWN, weight, inputs.weight))
        moved, later = moved[:dim] * (1 - known), moved[dim:]
        if len(inputs.invariants):
            mobility = inputs.weight * (1 - known) * jnp.exp(soft(Linear(1, name="doubt_out")(_norm(hidden))[0]))
            slack = jnp.exp(soft(nn.Dense(1, kernel_init=_ZEROS, name="slack_out")(context)[0], 6.0))
            doubt, slack = mobility * inputs.blur**2, slack * (1e-3 * inputs.blur**2 + 2e-4)
            shift, lift = restoring(inputs.invariants, start + inputs.blur * moved, inputs.weight, doubt, slack)
            moved += soft(shift / inputs.blur)
            if inputs.log_odds is not None:
                revised += Linear(1, name="lift_out")(_norm(hidden))[0] * soft(lift, 6.0)
        told = []
        if marks is not None:  # that neighbours are alike is too faint to be learned through the blocks alone
            around = near.found * jnp.moveaxis(marks.features[: len(marks.common), order].T[near.who], -1, 0)
            told = [later, _norm(hidden), around[:, 0], 2 * around.mean(axis=1)]
        result = jnp.concatenate([inputs.blur * moved, *told, revised + Linear(1, name="score_out")(_norm(hidden))])
        result = result[:, jnp.argsort(order)] if slots > PATCH else result
        return NetworkOutput(result[:-1].at[:dim].add(points), score + result[-1])
