"""TDDM for skeletons, on EFDM's network and codes. As published, a new atom is born beside one that is there."""

import dataclasses
from typing import Any

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.stats import norm

from efdm_jax.diffusion import jumps
from efdm_jax.field.process import diffuse, logistic_log_snr, scales
from efdm_jax.methods.masked import jump_forward
from efdm_jax.methods.protocol import Frames, Sample
from efdm_jax.methods.typed import ended
from efdm_jax.molecules.requests import NEVER
from efdm_jax.molecules.skeleton import Pass, Skeleton
from efdm_jax.networks.pairwise import Features, Readout, normed
from efdm_jax.networks.protocol import Params
from efdm_jax.sets import PointSets
from efdm_jax.shapes import Array

_WAYS = 4  # Gaussians beside each atom


class Births(nn.Module):
    @nn.compact
    def __call__(self, features: Features) -> tuple[Array, Array, Array]:
        """The logits, means and deviations of a mixture for a missing point, in units of the spacing."""
        points, scalars, vectors, _ = features
        hidden = nn.silu(nn.Dense(64, name="birth")(normed(scalars)))
        numbers = nn.Dense(_WAYS * (2 + vectors.shape[-1]), name="birth_out")(hidden).reshape(len(points), _WAYS, -1)
        means = points[:, None] + jnp.einsum("swv,sdv->swd", numbers[..., 2:], vectors)
        return numbers[..., 0], means, jax.nn.softplus(numbers[..., 1] + 0.5)


@dataclasses.dataclass(frozen=True, kw_only=True)
class JumpSkeleton(Skeleton):
    """A set fills the first slots, and is kept centred."""

    margin: float
    jump_share: float
    head_weight: float
    per_size: bool = False

    @property
    def _deletion(self) -> jumps.Deletion:
        return jumps.Deletion(self.slots, self.margin, self.per_size)

    @property
    def _readout(self) -> Any:
        return Readout(self.slots)

    def _time(self, fraction: Array, high: float) -> Array:
        """From t = 1 at 0: the fast deletions, densest at their onset, and then EFDM's noise levels."""
        share = (fraction - self.jump_share).clip(0) / (1 - self.jump_share)
        late = logistic_log_snr(share, jumps.log_snr_at(jumps.ONSET), high, self.focus, self.focus_width)
        return jumps.time_along(fraction, self.jump_share, 2, jumps.time_at(late))

    def _centred(self, state: Array, mask: Array) -> Array:
        return state.at[:, : self.dim].set(self._centre(state[:, : self.dim], mask))

    def _heads(self, params: Params, found: Pass, size: Array, time: Array, level: Array) -> tuple[Array, ...]:
        """The logits of the clean size, and the mixture for a new point at the noise `level`."""
        mask, spacing, (alpha, sigma) = jnp.arange(self.slots) < size, self.typing.spacing, scales(level)
        sizes = np.log(self.typing.size_law[1:] + 1e-9) + self._deletion.log_likelihood(size, time)
        sizes += self._readout.apply(params["readout"], found.features, 1.0 * mask)
        features = found.features._replace(points=found.points / spacing)
        mixture: Any = Births().apply(params["births"], features)
        logits, means, deviations = mixture
        deviations = jnp.sqrt((alpha * spacing * deviations) ** 2 + sigma**2 * (1 + 1 / size))
        logits = jax.nn.log_softmax(jnp.where(mask[:, None], logits, NEVER).ravel())
        return sizes, logits, alpha * spacing * means.reshape(-1, self.dim), deviations.reshape(-1, 1)

    def init(self, key: Array) -> Params:
        return super().init(key) | {"births": Births().init(jax.random.fold_in(key, 2), self._no_pass().features)}

    def loss(self, params: Params, key: Array, clean: PointSets, time: Array) -> Array:
        order_key, size_key, noise_key, pass_key, young_key = jax.random.split(key, 5)
        order = jnp.argsort(jax.random.uniform(order_key, (self.slots,)) - clean.mask)
        whole = PointSets(clean.points[order], clean.mask[order], clean.types[order])
        time, clean_size, at = self._time(time, self.highest_log_snr), clean.mask.sum().clip(1), jnp.arange(self.slots)
        size, log_snr = self._deletion.survivors(size_key, time, clean_size), jumps.log_snr_at(time)
        left = dataclasses.replace(whole, mask=at < size)
        target = self._centred(self._clean_state(whole), left.mask)
        state = self._centred(self._noised(noise_key, target, log_snr), left.mask)
        young = (time > jumps.ONSET) & (jax.random.uniform(young_key) < 0.3)  # the last pass did not see a new point
        request = self._sized(self.open_request(), left.mask)
        found = self._after_a_pass(params, pass_key, state, request, log_snr, at < size - young)

        sizes, logits, means, deviations = self._heads(params, found, size, time, log_snr)
        densities = norm.logpdf(state[:, None, : self.dim], means, deviations).sum(axis=-1)
        missing = whole.mask & ~left.mask
        birth = -(missing @ jax.nn.logsumexp(logits + densities, axis=1)) / missing.sum().clip(1)
        heads = self._deletion.heads_loss(sizes, birth, size, time, clean_size)
        return self._error(found.points, found.logits, left, target, log_snr) + self.head_weight * heads

    def sample(self, params: Params, key: Array, steps: int, trajectory: bool = False) -> Sample:
        (size_key, start_key, solve_key), at, sizes = (
            jax.random.split(key, 3),
            jnp.arange(self.slots),
            self._deletion.sizes,
        )

        def born(key: Array, points: Array, level: Array) -> Array:
            type_key, noise_key = jax.random.split(key)
            classes = 1 + jax.random.choice(type_key, len(self._content) - 1, (self.slots,), p=self.typing.law[1:])
            return jnp.hstack([points, diffuse(noise_key, self._codes[classes], level).state])

        def step(carry: tuple[Any, ...], inputs: tuple[Array, ...]) -> tuple[tuple[Any, ...], Frames | None]:
            (state, size, last, _), (step_key, levels, time, earlier) = carry, inputs
            keys, mask = jax.random.split(step_key, 7), at < size
            found = self.denoise(params, state, self._sized(self.open_request(), mask), levels[1], last)
            classes = jax.random.categorical(keys[0], found.logits + self._favour)
            last = last._replace(recalled=last.recalled * (last.recalled.sum() == size))  # a birth moves the centre
            moved = self._stepped(keys[1], state, found, last, classes, levels)
            clean_sizes, logits, means, deviations = self._heads(params, found, size, time, levels[2])
            grown = self._deletion.grown(keys[3], size, time, earlier, 1 + jax.random.categorical(keys[2], clean_sizes))
            way = jax.random.categorical(keys[4], logits, shape=(self.slots,))
            new = born(
                keys[5], means[way] + deviations[way] * jax.random.normal(keys[6], found.points.shape), levels[2]
            )
            moved = self._centred(jnp.where(mask[:, None], self._centred(moved, mask), new), at < grown)
            frame = Frames(levels[1], state[:, : self.dim], 1.0 * mask)
            return (moved, grown, found._replace(recalled=1.0 * mask), classes), frame if trajectory else None

        times = self._time(jnp.linspace(0, 1, steps), self.sampling_range[1])
        ends, later = jnp.pad(jumps.log_snr_at(times), 1, "edge"), jnp.append(times[1:], times[-1] * 0.999)
        law = jnp.exp(jumps.log_transition(sizes[:, None], sizes, self._deletion.expected(1.0, sizes)))
        size = jax.random.choice(size_key, sizes, p=law @ self.typing.size_law[1:])
        state = born(start_key, jax.random.normal(jax.random.fold_in(start_key, 2), (self.slots, self.dim)), ends[0])
        inputs = jax.random.split(solve_key, steps), jnp.stack([ends[:-2], ends[1:-1], ends[2:]], axis=1), times, later
        carry = self._centred(state, at < size), size, self._no_pass(), 0 * at
        (*_, found, classes), path = jax.lax.scan(step, carry, inputs)
        return ended(found.points, classes, path)

    def forward(self, key: Array, clean: PointSets, log_snrs: Array) -> Frames:
        return jump_forward(key, clean, log_snrs, self._deletion)
