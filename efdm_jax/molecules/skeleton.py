"""The diffusion of a molecule's skeleton: typed existence that takes requests, and recalls its last pass."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from efdm_jax.diffusion.typed import class_evidence
from efdm_jax.field.process import diffuse, logistic_log_snr, scales
from efdm_jax.field.samplers import sde_step
from efdm_jax.methods.protocol import Frames, Sample
from efdm_jax.methods.typed import TypedEfdm, ended
from efdm_jax.molecules import requests
from efdm_jax.molecules.requests import NEVER, Request
from efdm_jax.molecules.steering import steered
from efdm_jax.networks.pairwise import Features, Hints, Readout
from efdm_jax.networks.protocol import Params
from efdm_jax.sets import PointSets
from efdm_jax.shapes import Array, Float

_LONGEST_STEP, _FORGETFUL = 1.2, 0.1  # in training: the log-SNR back to the pass before, and the share with none
_STRAY = 2.5  # deviations of further noise on a slot that strays
_RECURRING = 0.95  # the share of the molecules whose formula another has too, for formulas to be drawn


class Pass(NamedTuple):
    points: Float[Array, "slots 3"]  # E[x_0 | y_t], were the slot present
    logits: Float[Array, "slots classes"]
    features: Features
    recalled: Float[Array, " slots"]  # 0 where there was no such pass


@dataclasses.dataclass(frozen=True, kw_only=True)
class Skeleton(TypedEfdm):
    """docs/configuration.md explains the fields."""

    network: Any = dataclasses.field(kw_only=False)  # like `Pairwise`
    formula_first: bool
    formula_share: float
    fragment_share: float
    property_share: float
    property_weight: float
    slip: float
    churn: float
    guidance: float
    sampling_range: tuple[float, float]
    sampling_focus: float = 3.5
    temperature: float = 1.0
    class_churn: float = 1.0
    steering: float = 0.0

    @property
    def _content(self) -> np.ndarray:
        return requests.content(self.typing.traits)

    @property
    def _readout(self) -> Any:
        return Readout(len(self.typing.quantiles))

    def open_request(self) -> Request:
        """One that asks for nothing."""
        (classes, parts), targets = self._content.shape, np.full(len(self.typing.quantiles), np.nan, np.float32)
        formula, points = np.zeros(parts, np.float32), np.zeros((self.slots, self.dim), np.float32)
        return Request(formula, np.ones((self.slots, classes), bool), np.zeros(self.slots, bool), points, targets)

    def _sized(self, request: Request, mask: Array) -> Request:
        return request._replace(allowed=request.allowed & (mask[:, None] == (self._content[:, 0] > 0)))

    def _no_pass(self) -> Pass:
        blank = self.network.blank(self.slots, self.dim)
        return Pass(blank.points, jnp.zeros((self.slots, len(self._content))), blank, jnp.zeros(self.slots))

    def _first_logits(self, state: Array, request: Request, log_snr: Array) -> Array:
        """Of each slot by itself. Its code may be that of another type."""
        law, rows = jnp.asarray(self.typing.law), self._content
        evidence = class_evidence(state[:, self.dim :], self._codes, log_snr)
        any_type = jax.nn.logsumexp(evidence[:, 1:], axis=1, b=law[1:] / law[1:].sum(), keepdims=True)
        evidence = jnp.where(rows[:, 0] > 0, jnp.logaddexp(evidence, any_type + np.log(self.slip + 1e-30)), evidence)
        usual = law @ rows / (law @ rows[:, 0])
        lifts = jnp.log((request.formula[2:] + 0.01) / (request.formula[0] * usual[2:] + 0.01))
        return jnp.where(request.allowed, jnp.log(law) + rows[:, 2:] @ lifts + evidence, NEVER)

    def _inputs(self, state: Array, request: Request, log_snr: Array, last: Pass) -> tuple[Array, tuple[Any, ...]]:
        (alpha, sigma), spacing, formula = scales(log_snr), self.typing.spacing, request.formula
        logits, given = self._first_logits(state, request, log_snr), formula[0] > 0
        beliefs, units = jax.nn.softmax(logits), np.sqrt(self.slots * self.typing.law @ self._content + 1)
        lacking = formula - jnp.stack([beliefs, jax.nn.softmax(last.logits)]).sum(axis=1) @ self._content
        context = [
            given * jnp.concatenate([jnp.ones(1), formula / units, jnp.arcsinh(lacking[0])]),
            given * last.recalled.max() * jnp.arcsinh(2 * lacking[1]),
            jnp.stack([request.pinned.any(), request.pinned.mean()]),
            requests.property_features(self.typing.quantiles, request.properties),
        ]
        guess = jnp.where(request.pinned[:, None], request.points, alpha * state[:, : self.dim]) / spacing
        hints = Hints(jnp.concatenate(context), 1.0 * request.pinned, last.features, last.recalled)
        return logits, (guess, beliefs, log_snr, sigma / spacing, hints)

    def denoise(
        self, params: Params, state: Array, request: Request, log_snr: Array, last: Pass, nudge: Array | float = 0.0
    ) -> Pass:
        """`nudge` is added to the beliefs about the classes, so that a gradient can be taken by them."""
        logits, (guess, beliefs, *inputs) = self._inputs(state, request, log_snr, last)
        features, correction = self.network.apply(params["network"], guess, beliefs + nudge, *inputs)
        points, presence = self.typing.spacing * features.points, 1 - beliefs[:, 0]
        points = jnp.where(request.pinned.any(), points, self._centre(points, presence))
        return Pass(points, logits + correction, features, jnp.ones(self.slots))

    def init(self, key: Array) -> Params:
        (network_key, readout_key), last = jax.random.split(key), self._no_pass()
        state = jnp.zeros((self.slots, self.dim + self._codes.shape[1]))
        params = {
            "network": self.network.init(network_key, *self._inputs(state, self.open_request(), jnp.zeros(()), last)[1])
        }
        if self._readout.count:
            params["readout"] = self._readout.init(readout_key, last.features, last.recalled)
        return params

    def _noised(self, key: Array, target: Array, log_snr: Array) -> Array:
        """In some molecules a few slots go wrong, as in long steps: one strays, or takes another type's code."""
        noise_key, chance_key, type_key = jax.random.split(key, 3)
        chance, noise = jax.random.uniform(chance_key, (2, self.slots + 1)), jax.random.normal(noise_key, target.shape)
        strays, swaps = ((chance[:, :1] < 1 / 3) & (chance[:, 1:] < 3 * self.slip))[..., None]
        other = self._codes[
            1 + jax.random.choice(type_key, len(self._content) - 1, (self.slots,), p=self.typing.law[1:])
        ]
        points, codes = jnp.split(target, [self.dim], axis=1)
        codes = jnp.where(swaps & (codes[:, :1] > self._codes[0, 0]), other, codes)
        noise *= jnp.where(strays & (np.arange(target.shape[1]) < self.dim), _STRAY, 1)
        return scales(log_snr)[0] * jnp.hstack([points, codes]) + scales(log_snr)[1] * noise

    def _after_a_pass(
        self, params: Params, key: Array, state: Array, request: Request, log_snr: Array, recalled: Any = 1
    ) -> Pass:
        """As in sampling, the network first sees the set at a higher noise level."""
        chance_key, noise_key = jax.random.split(key)
        back, forgets = jax.random.uniform(chance_key, (2,))
        earlier = log_snr - _LONGEST_STEP * back
        (alpha, sigma), noise = scales(earlier), jax.random.normal(noise_key, state.shape)
        noisier = alpha / scales(log_snr)[0] * state + sigma * jnp.sqrt(-jnp.expm1(earlier - log_snr)) * noise
        last = self.denoise(jax.lax.stop_gradient(params), noisier, request, earlier, self._no_pass())
        last = last._replace(recalled=last.recalled * recalled * (forgets > _FORGETFUL))
        return self.denoise(params, state, request, log_snr, last)

    def loss(self, params: Params, key: Array, clean: PointSets, time: Array) -> Array:
        """The network also says what the properties are, which teaches it what they depend on."""
        (request_key, noise_key, pass_key), log_snr = jax.random.split(key, 3), self._log_snr(time, self.focus_width)
        if clean.covariates is None:
            clean = dataclasses.replace(clean, covariates=self.open_request().properties)
        shares = self.formula_share, self.fragment_share, self.property_share * bool(self._readout.count)
        request = requests.random_request(request_key, clean, self.typing.traits, self.typing.spacing, shares)
        request = self._sized(request, clean.mask) if self.given_size else request
        target = self._clean_state(clean)
        centre = request.pinned @ target[:, : self.dim] / request.pinned.sum().clip(1)
        target = target.at[:, : self.dim].add(-centre * clean.mask[:, None])
        found = self._after_a_pass(params, pass_key, self._noised(noise_key, target, log_snr), request, log_snr)
        loss = self._error(found.points, found.logits, clean, target, log_snr)
        if self._readout.count:
            scores = requests.property_scores(self.typing.quantiles, clean.covariates)
            misses = self._readout.apply(params["readout"], found.features, 1.0 * clean.mask) - jnp.nan_to_num(scores)
            counted = jnp.isnan(request.properties) & ~jnp.isnan(scores)
            loss += self.property_weight * jax.nn.sigmoid(log_snr - 2) * jnp.mean(counted * jnp.sqrt(misses**2 + 0.01))
        return loss

    @property
    def _draws_formulas(self) -> bool:
        counts = self.typing.formulas[:, -1]
        return self.formula_first and self.formula_share > 0 and counts[counts > 1].sum() >= _RECURRING * counts.sum()

    def sample(self, params: Params, key: Array, steps: int, trajectory: bool = False) -> Sample:
        (first_key, key), request, formulas = jax.random.split(key), self.open_request(), self.typing.formulas
        if self._draws_formulas:
            formula = jax.random.choice(first_key, formulas[:, :-1], p=formulas[:, -1] / formulas[:, -1].sum())
            allowed = requests.allowed_by(self.typing.traits, jnp.arange(self.slots) < formula[0], formula)
            request = request._replace(formula=formula, allowed=allowed)
        elif self.given_size:
            size = jax.random.choice(first_key, self.slots + 1, p=self.typing.size_law)
            request = self._sized(request, jnp.arange(self.slots) < size)
        return self.answer(params, key, steps, request, trajectory=trajectory)

    def _grid(self, steps: int, request: Request) -> Array:
        """Unless the request settles the size, it begins where existence is still hidden."""
        (settled, high), in_doubt = self.sampling_range, request.allowed[:, 0] & request.allowed[:, 1:].any(axis=1)
        low = jnp.where(in_doubt.any(), self.lowest_log_snr, settled)
        return logistic_log_snr(jnp.linspace(0, 1, steps), low, high, self.sampling_focus, self.sampling_width)

    def _stepped(
        self, key: Array, state: Array, found: Pass, last: Pass, classes: Array, levels: Array, bound: Any = False
    ) -> Array:
        """From the second of three levels to the third. The places take a step of second order.

        Cooling, or stirring the classes, would favour the commonest element, unless the set is `bound` by a formula.
        """
        heat, class_churn = jnp.where(bound, self.temperature, 1), jnp.where(bound, self.class_churn, 1)
        (before, now, then), places = levels, np.arange(state.shape[1]) < self.dim
        h = (then - now) / 2
        reach = last.recalled[:, None] * jnp.minimum(h / (now - before + 1e-9), 1)
        points = found.points + reach * (found.points - last.points)
        target = jnp.hstack([(classes > 0)[:, None] * points, self._codes[classes]])
        mean, deviation = sde_step(state, target, now, h, jnp.where(places, self.churn, class_churn))
        return mean + heat * deviation * jax.random.normal(key, state.shape)

    def _guided(
        self, params: Params, state: Array, request: Request, log_snr: Array, passes: list[Pass]
    ) -> tuple[Pass, list[Pass]]:
        """A second pass is not told the properties. The first moves away from it, and by what it predicts of them."""
        own = self.denoise(params, state, request, log_snr, passes[0])
        plain = request._replace(properties=request.properties * jnp.nan)
        targets = requests.property_scores(self.typing.quantiles, request.properties)

        def misses(points: Array, nudge: Array) -> tuple[Array, Pass]:
            found = self.denoise(params, state.at[:, : self.dim].set(points), plain, log_snr, passes[1], nudge)
            presence = jax.lax.stop_gradient(1 - jax.nn.softmax(found.logits)[:, 0])
            predicted = self._readout.apply(params["readout"], found.features, presence)
            return jnp.where(jnp.isnan(targets), 0, predicted - targets), found

        moves, other = steered(misses, state[:, : self.dim], own.logits, log_snr, self.steering)
        points, logits = (own[at] + self.guidance * (own[at] - other[at]) + moves[at] for at in (0, 1))
        return own._replace(points=points, logits=jnp.where(request.allowed, logits, NEVER)), [own, other]

    def answer(
        self,
        params: Params,
        key: Array,
        steps: int,
        request: Request,
        exact: bool = False,
        guided: bool = False,
        trajectory: bool = False,
    ) -> Sample:
        """With `exact` the formula is kept to, and with `guided` the pull of the properties is made stronger."""
        (start_key, class_key, code_key, solve_key), log_snrs = jax.random.split(key, 4), self._grid(steps, request)

        def step(carry: tuple[Any, ...], inputs: tuple[Array, Array]) -> tuple[tuple[Any, ...], Frames | None]:
            (state, last, passes, _), (step_key, levels) = carry, inputs
            class_key, noise_key = jax.random.split(step_key)
            if guided:
                found, passes = self._guided(params, state, request, levels[1], passes)
            else:
                (found,) = passes = [self.denoise(params, state, request, levels[1], last)]
            if exact:
                classes = requests.with_formula(class_key, found.logits, self.typing.traits, request.formula)
            else:
                classes = jax.random.categorical(class_key, found.logits + self._favour)
            frame = Frames(levels[1], state[:, : self.dim], 1 - jax.nn.softmax(found.logits)[:, 0])
            moved = self._stepped(noise_key, state, found, last, classes, levels, request.formula[0] > 0)
            return (moved, found, passes, classes), frame if trajectory else None

        classes = jax.random.categorical(class_key, jnp.where(request.allowed, jnp.log(self.typing.law), NEVER))
        codes = diffuse(code_key, self._codes[classes], log_snrs[0]).state
        state = jnp.hstack([jax.random.normal(start_key, (self.slots, self.dim)), codes])
        ends = jnp.pad(log_snrs, 1, "edge")
        inputs = jax.random.split(solve_key, steps), jnp.stack([ends[:-2], log_snrs, ends[2:]], axis=1)
        carry = state, self._no_pass(), [self._no_pass()] * (1 + guided), classes
        (_, _, passes, classes), path = jax.lax.scan(step, carry, inputs)
        return ended(passes[0].points, classes, path)
