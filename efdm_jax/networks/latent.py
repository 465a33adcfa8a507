"""A permutation-equivariant transformer whose cost is linear in the number of slots.

Each latent token stands for one Gaussian blob of the set. Slots attend to the tokens by how well each blob explains
them, the tokens attend to each other and move their blobs, and in the end a slot reads its clean position off the
blobs that it attends to. So the network only has to learn what the set looks like; what that means for a point at a
given blur is known in closed form. Fixed anchors, weighted anew for each set, supply the fine detail.

Slots run along the last axis of every array, which is the one that a CPU vectorises.
"""

from typing import ClassVar, NamedTuple

import flax.linen as nn
import jax
import jax.numpy as jnp

from efdm_jax.networks.points import PointTransformer
from efdm_jax.networks.precision import exact
from efdm_jax.networks.protocol import NetworkInput, NetworkOutput, PointShape, Traits
from efdm_jax.shapes import Array, Float


class Blobs(NamedTuple):
    mean: Float[Array, "dim latents"]
    log_deviation: Float[Array, "dim latents"]
    tilt: Float[Array, "dim latents"]  # the covariance is diag(deviation^2) + tilt tilt^T
    logit: Float[Array, " latents"]  # against 0 for the anchors together


class Attention(NamedTuple):
    share: Float[Array, "latents slots"]  # what is left to one belongs to the anchors
    residuals: list[Float[Array, "latents slots"]]  # per axis: inverse covariance times (x - mean), times width
    width: Float[Array, "dim latents"]
    lean: Float[Array, "dim latents"]  # the blurred tilt, in units of width
    along: Float[Array, "latents slots"]  # lean . residual
    log_density: Float[Array, " slots"]


def attend(inputs: NetworkInput, blobs: Blobs, background: Float[Array, " slots"]) -> Attention:
    """Softmax attention whose scores are the log-densities of the blurred blobs, less a constant."""
    width = jnp.sqrt((inputs.gain * jnp.exp(blobs.log_deviation)) ** 2 + inputs.blur**2)
    centre = inputs.gain * blobs.mean
    residuals = [(x - at[:, None]) * (1 / by)[:, None] for x, at, by in zip(inputs.x, centre, width, strict=True)]
    lean = inputs.gain * blobs.tilt / width
    length = 1 + (lean**2).sum(axis=0)
    parts = zip(lean / length, residuals, strict=True)
    along = jnp.asarray(sum(part[:, None] * residual for part, residual in parts))
    residuals = [residual - part[:, None] * along for part, residual in zip(lean, residuals, strict=True)]
    # A sum of squares: the usual difference of two cancels for a thin, far blob, and its gradient can then be NaN.
    distance = sum(residual**2 for residual in residuals) + along**2
    scores = (blobs.logit - jnp.log(width).sum(axis=0) - 0.5 * jnp.log(length))[:, None] - 0.5 * distance
    top = jax.lax.stop_gradient(jnp.maximum(scores.max(axis=0), background))
    odds = jnp.exp(scores - top)
    total = odds.sum(axis=0) + jnp.exp(background - top)
    log_density = top + jnp.log(total) - jnp.log1p(jnp.exp(blobs.logit).sum())
    return Attention(odds * (1 / total), residuals, width, lean, along, log_density)


def blob_estimates(inputs: NetworkInput, blobs: Blobs, seen: Attention) -> list[Float[Array, "latents slots"]]:
    """The values of that attention, per axis: E[point | x], were the point drawn from each blob."""
    shrink = inputs.gain * jnp.exp(2 * blobs.log_deviation) / seen.width
    axes = zip(blobs.mean, shrink, blobs.tilt, seen.residuals, strict=True)
    return [mean[:, None] + by[:, None] * residual + tilt[:, None] * seen.along for mean, by, tilt, residual in axes]


def _norm(x: Array) -> Array:
    return x * jax.lax.rsqrt(jnp.mean(x * x, axis=-1, keepdims=True) + 1e-5)


def _squash(x: Array, limit: float) -> Array:
    return limit * jnp.tanh(x / limit)


def _zero_dense(width: int, name: str) -> nn.Dense:
    return nn.Dense(width, kernel_init=nn.initializers.zeros, name=name)


class LatentBlock(nn.Module):
    """The tokens read the slots that attend to them, attend to each other, and move their blobs."""

    @nn.compact
    def __call__(self, carry: tuple[Array, Blobs], inputs: NetworkInput) -> tuple[tuple[Array, Blobs], None]:
        latents, blobs = carry
        dim, width = len(inputs.x), latents.shape[-1]
        seen = attend(inputs, blobs, inputs.anchors.log_density)
        # As products, since XLA's sums along a short row are slow on a CPU.
        count = seen.share @ inputs.weight
        first = jnp.stack([(seen.share * residual) @ inputs.weight for residual in seen.residuals])
        second = jnp.stack([(seen.share * residual**2) @ inputs.weight for residual in seen.residuals])
        second -= count * (1 - seen.lean**2 / (1 + (seen.lean**2).sum(axis=0)))

        # Newton steps for each blob alone and for all together, damped where the slots say little.
        sharpness = inputs.gain / seen.width
        pull, stiffness = first * sharpness, count * sharpness**2
        own = pull / (stiffness + 4)
        joint = pull.sum(axis=-1, keepdims=True) / (stiffness.sum(axis=-1, keepdims=True) + 16)
        signal = (sharpness * jnp.exp(blobs.log_deviation)) ** 2
        stretch = _squash(second * signal / (2 * count * signal**2 + 8), 1.5)
        expected = inputs.weight.sum() * jnp.exp(blobs.logit) / (1 + jnp.exp(blobs.logit).sum())
        surplus = jnp.log((count + 2) / (expected + 2))[None]

        joint = jnp.broadcast_to(joint, own.shape)
        facts = [
            own,
            joint,
            stretch,
            surplus,
            jnp.arcsinh(count - expected)[None] / 2,
            blobs.mean,
            blobs.log_deviation,
            jnp.log1p(count)[None] / 2,
        ]
        latents = latents + nn.Dense(width, name="read")(jnp.concatenate(facts).T)
        query, key, value = jnp.split(nn.Dense(2 * width, name="mix")(_norm(latents)), [width // 2, width], axis=-1)
        latents = latents + nn.softmax(query @ key.T / (width // 2) ** 0.5 + jnp.log1p(count)) @ value
        latents = latents + nn.Dense(width, name="mlp_out")(nn.silu(nn.Dense(width, name="mlp_in")(_norm(latents))))

        moves = _zero_dense(3 * dim + 5, "write")(_norm(latents)).T
        shift, widen, turn, (boost, by_own, by_joint, by_stretch, by_surplus) = jnp.split(
            moves, [dim, 2 * dim, 3 * dim]
        )
        blobs = Blobs(
            blobs.mean + 0.3 * jnp.exp(blobs.log_deviation) * shift + by_own * own + (0.5 + by_joint) * joint,
            jnp.clip(blobs.log_deviation + 0.3 * widen + by_stretch * stretch, -8, 3),
            blobs.tilt + 0.3 * jnp.exp(blobs.log_deviation) * turn,
            jnp.clip(blobs.logit + boost + by_surplus * surplus[0], -20, 20),
        )
        return (latents, blobs), None


class LatentTransformer(nn.Module):
    latents: int
    width: int
    depth: int
    context_width: int
    anchor_width: int
    traits: ClassVar[Traits] = Traits(fewest_slots=1)

    @nn.nowrap
    def with_points(self, shape: PointShape) -> PointTransformer:
        return PointTransformer(self if shape.blobs else None, shape)

    @nn.compact
    def __call__(self, inputs: NetworkInput) -> NetworkOutput:
        dim, anchors = len(inputs.x), inputs.anchors
        context = nn.silu(nn.Dense(self.context_width, name="context_in")(inputs.context))
        context = context + nn.silu(nn.Dense(self.context_width, name="context_hidden")(context))
        latents = self.param("latents", nn.initializers.normal(1.0), (self.latents, self.width))
        latents = latents + nn.Dense(self.width, name="context_out")(context)

        start = _zero_dense((3 * dim + 1) * self.latents + 1, "blobs")(context)
        offset, log_deviation, tilt, logit = jnp.split(start[1:].reshape(-1, self.latents), [dim, 2 * dim, 3 * dim])
        # Where the anchors are of no use, even a slight weight on them scatters stray points. The gradient vanishes
        # with that weight, so one fast parameter can switch them off.
        favour = 20 * self.param("favour", nn.initializers.zeros, ())
        spots = self.param("spots", nn.initializers.normal(0.5), (dim, self.latents))
        mean = spots + 0.5 * offset + (0.5 + start[0]) * inputs.centre[:, None]
        tilt = self.param("tilts", nn.initializers.normal(0.2), (dim, self.latents)) + 0.3 * tilt
        blobs = Blobs(
            mean, _squash(0.5 * log_deviation - 0.8, 6), tilt, _squash(logit[0] + favour, 15) - jnp.log(self.latents)
        )

        # On a CPU, compiling is a large part of a short run, so one block is traced whatever the depth. The default's
        # two are unrolled, which spares the gradient a copy of all their activations.
        blocks = nn.scan(
            LatentBlock,
            variable_axes={"params": 0},
            split_rngs={"params": True},
            in_axes=nn.broadcast,
            length=self.depth,
            unroll=2,
        )
        (latents, blobs), _ = blocks(name="blocks")((latents, blobs), inputs)
        summary = _norm(latents).mean(axis=0)

        anchored, log_boost = self._read_anchors(inputs, summary)
        seen = attend(inputs, blobs, anchors.log_density + log_boost)
        # Row by row, since XLA's CPU code does not vectorise a sum of products over the first axis.
        read = jnp.stack([sum(jnp.unstack(seen.share * values)) for values in blob_estimates(inputs, blobs, seen)])
        points = read + (1 - seen.share.sum(axis=0)) * anchored

        offset, trust = _zero_dense(2, "score")(summary)
        allowed_for = -0.5 * (inputs.x**2).sum(axis=0) if inputs.log_odds is None else anchors.log_density
        return NetworkOutput(points, offset + trust * _squash(seen.log_density - allowed_for, 5))

    def _read_anchors(self, inputs: NetworkInput, summary: Array) -> tuple[Array, Array]:
        """Where the anchors put each slot, and the log of the factor by which their density there changes.

        Anchor k weighs a_k + b_k * (the other slots that it holds), as in a Polya urn. A slot must not count itself,
        or it would be drawn to wherever the noise has put it.
        """
        dim, anchors = len(inputs.x), inputs.anchors
        shape = (len(anchors.weights), self.anchor_width)
        hidden = self.param("anchors", nn.initializers.normal(0.3), shape)
        hidden = hidden + nn.Dense(self.anchor_width, name="anchor_in")(anchors.features)
        scale, shift = jnp.split(nn.Dense(2 * self.anchor_width, name="anchor_film")(summary), 2)
        base, urn = jnp.exp(_squash(2 * _zero_dense(2, "anchor_out")(nn.silu(hidden * (1 + scale) + shift)), 8)).T
        urn = 0.02 * urn / (0.3 + inputs.weight.sum() * anchors.weights)

        counts = anchors.affinity @ inputs.weight
        others = anchors.affinity * (counts[:, None] - anchors.affinity * inputs.weight).clip(0)
        with exact():
            mixed = (anchors.lines * base) @ anchors.affinity + (anchors.lines * urn) @ others
        points = (mixed[:dim] + mixed[dim:-1] * inputs.x) / mixed[-1]
        points += anchors.detail[:dim] + anchors.detail[dim:-1] * inputs.x
        return points, jnp.log(mixed[-1] / (anchors.weights @ (base + urn * counts)))
