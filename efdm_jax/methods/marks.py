"""Marks as further channels of a slot, which diffuse with its place and its existence.

A number is its normal score, and a label is a one-hot code. With an untrained network each keeps its own law. The
network gives logits for a label, and for a number both a shift and logits for bins whose edges lie between common
values. So it can say that a count is zero, or that a rare value follows another.

Channels may be smaller than places, and are then settled later, once a point knows its neighbours. Slots run along the
last axis.
"""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import erf, ndtri
from jax.scipy.stats import norm

from efdm_jax.diffusion.regions import Known
from efdm_jax.field.process import scales
from efdm_jax.networks.geometry import soft
from efdm_jax.networks.protocol import MarkInput
from efdm_jax.shapes import Array, Float

BINS = 12
_MOST_TILT, _LEAST_CHANCE = 5.0, 1e-6  # float32 holds a bin's chance to about 1e-7
_FURTHEST = 6.0  # of a score. No training point has one so far out, and from there a sample could run away
_WEIGHT = 1.0  # of the loss of one mark, beside that of the places


class Seen(NamedTuple):
    """What each slot's own channels say, were all marks independent."""

    inputs: MarkInput
    evidence: Float[Array, " slots"]  # that it is present, and so not noise
    means: Float[Array, "numbers slots"]
    deviations: Float[Array, "numbers 1"]
    logits: list[Array]  # for each label
    given: Any  # (marks, slots), NaN where a mark is not known; or None
    gains: Float[Array, " marks"]  # each mark's own alpha


class Estimate(NamedTuple):
    seen: Seen
    means: Float[Array, "numbers slots"]
    bins: Float[Array, "numbers BINS slots"]  # log-chances
    labels: list[Array]  # likewise


@dataclasses.dataclass(frozen=True, eq=False)
class Marking:
    """A set's `marks` are (slots, marks): scores and indices. In the state, any time comes first, and labels last."""

    order: np.ndarray  # of the marks in the state
    sizes: np.ndarray  # (marks, 1), in that order
    edges: np.ndarray  # (numbers, BINS - 1, 1)
    laws: list[np.ndarray]  # of the labels, each (classes, 1)
    timed: bool
    days: np.ndarray  # (2, knots): scores and times, if the period has several days

    @property
    def _widths(self) -> np.ndarray:
        return np.array([1] * len(self.edges) + [len(law) for law in self.laws])

    @property
    def width(self) -> int:
        return int(self._widths.sum())

    @property
    def outputs(self) -> int:
        return self.width + BINS * len(self.edges)

    @property
    def spreads(self) -> np.ndarray:
        """Of each channel, for a guess at where it ends up. The estimate of a code is its chances, and needs none."""
        return np.pad(self.sizes[: len(self.edges), 0], (0, self.width - len(self.edges)))

    def _joined(self, numbers: Array, chances: list[Array]) -> Float[Array, "slots width"]:
        codes = [one - law for one, law in zip(chances, self.laws, strict=True)]
        return (self.sizes.repeat(self._widths, axis=0) * jnp.concatenate([numbers, *codes])).T

    def parts(self, state: Float[Array, "slots width"]) -> tuple[Float[Array, "numbers slots"], list[Array]]:
        """The scores of the numbers, and the chances of each label's classes."""
        numbers, *codes = self._split(state.T / self.sizes.repeat(self._widths, axis=0))
        return numbers, [code + law for code, law in zip(codes, self.laws, strict=True)]

    def _split(self, rows: Array) -> list[Array]:
        return jnp.split(rows, np.cumsum([len(self.edges), *map(len, self.laws)])[:-1])

    def _chances(self, ordered: Array) -> list[Array]:
        labels = zip(ordered[len(self.edges) :], self.laws, strict=True)
        return [1.0 * (one == np.arange(len(law))[:, None]) for one, law in labels]

    def state(self, marks: Float[Array, "slots marks"]) -> Float[Array, "slots width"]:
        ordered = jnp.asarray(marks).T[self.order]
        return self._joined(ordered[: len(self.edges)], self._chances(ordered))

    def marks(self, state: Float[Array, "slots width"]) -> Float[Array, "slots marks"]:
        numbers, chances = self.parts(state)
        labels = [one.argmax(axis=0, keepdims=True) + 0 * one[:1] for one in chances]  # a NaN must show
        return jnp.concatenate([numbers, *labels])[np.argsort(self.order)].T

    def seen(self, state: Float[Array, "slots width"], log_snr: Array, known: Known | None, context: Array) -> Seen:
        (alpha, sigma), count, x = scales(log_snr), len(self.edges), state.T
        spread = jnp.sqrt((alpha * self.sizes) ** 2 + sigma**2)
        gains, blurs = alpha * self.sizes / spread, sigma / spread
        times, (numbers, *codes) = x[: self.timed], self._split(x)
        numbers /= spread[:count]
        means, logits = gains[:count] * numbers, []
        evidence = (jnp.sum(x**2, axis=0) - jnp.sum(numbers**2, axis=0)) / 2 - jnp.log(spread[:count]).sum()
        for code, law, size in zip(codes, self.laws, alpha * self.sizes[count:], strict=True):
            code += size * law
            top = jax.lax.stop_gradient(code.max(axis=0))  # it cancels, and once fused its gradient can be 0 / 0
            logits.append(np.log(law) + size * (code - top) / sigma**2)
            nearest = jnp.sum(code**2, axis=0) + size**2 - 2 * size * top
            evidence += jax.nn.logsumexp(logits[-1], axis=0) - nearest / (2 * sigma**2) - len(law) * jnp.log(sigma)
        chances = [jax.nn.softmax(one, axis=0) for one in logits]
        bins = self._bins(means, blurs[:count])[0]

        given, held = None, jnp.zeros((len(self.order), len(state)), bool)
        if known is not None:
            given = jnp.where(known.mask, known.marks.T[self.order], jnp.nan)
            held, values = ~jnp.isnan(given), jnp.nan_to_num(given)
            numbers, means = (jnp.where(held[:count], values[:count], one) for one in (numbers, means))
            times = jnp.where(held[: self.timed], alpha * self.sizes[0] * values[: self.timed], times)
            bins = jnp.where(held[:count, None], self._own_bins(values[:count]), bins)
            chances = [jnp.where(*one) for one in zip(held[count:], self._chances(values), chances, strict=True)]
        labels = [2 * (one - law) for one, law in zip(chances, self.laws, strict=True)]
        features = [numbers, *labels, means, 2 * bins.reshape(-1, len(state)), 2.0 * held]
        if self.days.size:  # the hour of the day, as far as it shows
            early, now, late = (jnp.interp(means[0] + side * blurs[0], *self.days) for side in (-1, 0, 1))
            contrast = jnp.where(held[0], 1, jnp.exp(-((np.pi * (late - early)) ** 2) / 2))
            features.append(contrast * jnp.sin(2 * np.pi * now + np.pi / 2 * np.arange(2, dtype=np.float32)[:, None]))
        level = jnp.stack([log_snr / 8, alpha, gains[0, 0], gains[-1, 0], jnp.log(blurs[-1, 0]) / 2])
        shown = jnp.concatenate([numbers, *(code / sigma for code in codes)])
        inputs = MarkInput(jnp.concatenate(features), times, shown, jnp.concatenate([level, context]))
        return Seen(inputs, evidence, means, blurs[:count], logits, given, gains[:, 0])

    def pooled(self, seen: Seen, weight: Float[Array, " slots"]) -> MarkInput:
        """What a whole set has in common shows in the sum of its marks long before any one of them is clear."""
        gains = seen.gains.repeat(self._widths)
        common = gains * (soft(seen.inputs.common) @ weight) / (1 + gains**2 * weight.sum())
        return seen.inputs._replace(common=common)

    def _bins(self, means: Array, deviations: Array) -> tuple[Array, Array]:
        """Of normal laws: the chance of each bin, and the standard density at each edge."""
        scores = ((self.edges - means[:, None]) / deviations[:, None]).clip(-8, 8)
        below = erf(scores / 2**0.5) / 2
        return jnp.diff(below, axis=1, prepend=-0.5, append=0.5).clip(0), jnp.exp(-(scores**2) / 2) / (2 * np.pi) ** 0.5

    def _own_bins(self, numbers: Array) -> Array:
        return jnp.diff(1.0 * (numbers[:, None] < self.edges), axis=1, prepend=0.0, append=1.0)

    def estimate(self, seen: Seen, outputs: Float[Array, "outputs slots"]) -> Estimate:
        """A number's law is a normal one, shifted, whose bins are then weighted."""
        (shifts, *labels), tilts = self._split(outputs[: self.width]), outputs[self.width :]
        centres = seen.means + seen.deviations * shifts
        chances, heights = self._bins(centres, seen.deviations)
        odds = jnp.exp(soft(2 * tilts, _MOST_TILT)).reshape(chances.shape)
        total = jnp.sum(weighted := (chances + _LEAST_CHANCE) * odds, axis=1)
        means = centres + seen.deviations * jnp.sum(heights * jnp.diff(odds, axis=1), axis=1) / total
        labels = [jax.nn.log_softmax(own + 2 * more, axis=0) for own, more in zip(seen.logits, labels, strict=True)]
        return Estimate(seen, means, jnp.log(weighted / total[:, None]), labels)

    def after(self, estimate: Estimate, until: Array, inside: Float[Array, " slots"]) -> Estimate:
        """As far as a slot is `inside` a region that was seen for this share of the period, it comes later."""
        times = estimate.means[0]
        later = mean_above(times, ndtri(until.clip(1e-6, 1 - 1e-6)), estimate.seen.deviations[0])
        late = inside * (until > 0) * (until < 1)
        return estimate._replace(means=estimate.means.at[0].add(late * jax.lax.stop_gradient(later - times)))

    def clean(self, estimate: Estimate) -> Float[Array, "slots width"]:
        state = self._joined(estimate.means.clip(-_FURTHEST, _FURTHEST), list(map(jnp.exp, estimate.labels)))
        given = estimate.seen.given
        if given is None:
            return state
        values = jnp.nan_to_num(given)
        kept = self._joined(values[: len(self.edges)], self._chances(values))
        return jnp.where(jnp.isnan(given).repeat(self._widths, axis=0).T, state, kept)

    def error(self, estimate: Estimate, marks: Float[Array, "slots marks"], mask: Array) -> Array:
        """Summed over the points: the squared error of v, and the cross-entropies of the bins and the labels."""
        seen, count, truth = estimate.seen, len(self.edges), marks.T[self.order]
        numbers = ((estimate.means - truth[:count]) / seen.deviations) ** 2
        numbers -= jnp.sum(self._own_bins(truth[:count]) * estimate.bins, axis=1)
        labels = zip(self._chances(truth), estimate.labels, strict=True)
        errors = jnp.concatenate([numbers, *(-2 * jnp.sum(own * logs, axis=0, keepdims=True) for own, logs in labels)])
        signal = seen.gains**2 * (mask.sum() + 1)  # until it shows, errors move no sample
        counted = mask if seen.given is None else mask & jnp.isnan(seen.given)
        return _WEIGHT / len(errors) ** 0.5 * signal / (1 + signal) @ jnp.sum(counted * errors, axis=1)


def mean_above(mean: Array, floor: Array, deviation: Array) -> Array:
    """The mean of a normal law that is cut off below."""
    score = ((floor - mean) / deviation).clip(-10, 8)
    return jnp.maximum(mean + deviation * jnp.exp(norm.logpdf(score) - norm.logsf(score)), floor)
