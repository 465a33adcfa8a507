"""Whole samples, with their marks and covariates, under whatever the user has fixed."""

from collections.abc import Callable, Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np

from efdm_jax.data.observed import checked_until, read_observed
from efdm_jax.data.region import SeenRegion
from efdm_jax.errors import EfdmError, unknown
from efdm_jax.field.steering import Reward
from efdm_jax.methods.efdm import Efdm
from efdm_jax.methods.protocol import SizeFirst
from efdm_jax.sampling.batches import BatchSampler, typed_key
from efdm_jax.sampling.completion import Completer
from efdm_jax.sampling.conditions import Conditions, SetValues, Size
from efdm_jax.sampling.joint import PARTICLES, Steered
from efdm_jax.sets import SetList
from efdm_jax.shapes import Array
from efdm_jax.tables.samples import Generated


class Conditioning(NamedTuple):
    size: Size | None = None
    given: Mapping[str, Any] | None = None
    observed: Any = None  # a file, a frame or an array
    region: Any = None  # as `SeenRegion.of` takes it
    until: float | str | None = None  # hours since the start of the period
    formula: str | None = None
    fragment: Any = None  # as `read_fragment` takes it
    existence: str | None = None  # first or joint
    reward: Reward | None = None
    particles: int = PARTICLES


class _Seen(NamedTuple):
    rows: np.ndarray
    region: SeenRegion | None = None
    hour: float | None = None


class ConditionalSampler:
    """It keeps what the last completion needed, so that more in the same region come quickly."""

    def __init__(self, sampler: BatchSampler) -> None:
        self._sampler, self._run = sampler, sampler.run
        self._kept: dict[str, tuple[Any, Any]] = {}

    def generate(self, key: Array, num: int, steps: int | None, conditioning: Conditioning) -> Iterator[Generated]:
        """Coordinates are as they are written."""
        if conditioning.formula is not None or conditioning.fragment is not None:
            raise EfdmError("This model is of events, which take no formula and no fragment. Leave those out.")
        run, key = self._run, typed_key(key)
        conditions, seen = Conditions(run, conditioning.size, conditioning.given), self._seen(conditioning)
        joint, steered = self._order(conditioning, conditions.sizes)
        steps = self._sampler.checked_steps(steered.steps(steps) if steered else steps, num, joint)
        if seen.region is None:
            batches = self._sampler.placed(key, num, steps, conditions, joint, steered)
        else:
            batches = self._completions(key, num, steps, seen, seen.region, conditions)
        first, observed = 0, seen.rows
        for settings, sets in batches:
            if run.marks.later:
                sets = run.marks.later.added(self._sampler, key, first, sets, settings.features, seen)
            first += len(sets)
            rows, sizes, values = Generated.of(sets, settings.values)
            if run.marks.clock is not None:
                rows = self._in_time(rows, sizes, values, seen)
            rows, given = run.as_written(rows), (np.cumsum(sizes) - sizes)[:, None] + np.arange(len(observed))
            # To the last digit, whatever the way through the model did to them.
            rows[given, : observed.shape[1]] = np.where(np.isnan(observed), rows[given, : observed.shape[1]], observed)
            yield Generated(rows, sizes, values)

    def _order(self, conditioning: Conditioning, sizes: range | None) -> tuple[bool | None, Steered | None]:
        """Whether existence diffuses, unless the model's default holds; and the task for any reward."""
        existence, rewarded = conditioning.existence, conditioning.reward is not None
        if existence not in (None, "first", "joint"):
            raise unknown("order of existence", str(existence), ("first", "joint"))
        if (rewarded or existence == "joint") and conditioning.observed is not None:
            raise EfdmError("A completion draws its size first, and takes no reward. Give `known` to `field.sample`.")
        if rewarded and (len(sizes) > 1 if sizes else existence == "first"):
            raise EfdmError("A reward changes the law of sizes. Give one size or none, and put a range in the reward.")
        if existence == "joint" or (rewarded and not (sizes and isinstance(self._run.method, Efdm))):
            self._run.check_joint("A reward" if rewarded else "Joint sampling")
        if existence == "first" and not isinstance(self._run.method, SizeFirst):
            raise EfdmError("Only efdm, fddm and idm in the default recipe can draw the size first.")
        if not rewarded:
            return None if existence is None else existence == "joint", None
        (steered := Steered(conditioning.reward, conditioning.particles, bool(sizes))).check(self._run)
        return True, steered

    def _seen(self, conditioning: Conditioning) -> _Seen:
        run, dim = self._run, len(self._run.coords)
        if (conditioning.observed is None) != (conditioning.region is None and conditioning.until is None):
            raise EfdmError(
                "The observed points and the region or time in which they were looked for go together. Give both."
            )
        if conditioning.observed is None:
            return _Seen(np.empty((0, dim + len(run.marks.columns))))
        run.check_conditionable("Completion")
        region = SeenRegion.of(conditioning.region, run.coords, run.degrees, run.seam, run.crs)
        rows = read_observed(conditioning.observed, run.coords, run.marks.columns, run.config.data)
        _check_within("region", region.holds(run.joined(rows[:, :dim])), rows[:, :dim])
        _check_within("bounds", run.bounds.holds(rows[:, :dim]), rows[:, :dim])
        if run.window:
            _check_within("window", run.window.holds(rows[:, :dim]), rows[:, :dim])
        if conditioning.until is None:
            return _Seen(rows, region)
        if run.marks.clock is None or run.hidden is None:
            raise EfdmError("--until needs a model that learned from known points and their times. Train --with_time.")
        return _Seen(rows, region, checked_until(conditioning.until, rows[:, dim:], run.marks.columns))

    def _completions(
        self, key: Array, num: int, steps: int, seen: _Seen, region: SeenRegion, conditions: Conditions
    ) -> Iterator[tuple[SetValues, SetList]]:
        run, rows = self._run, self._run.joined(seen.rows)
        sizes = conditions.sizes or range(run.summary.slots + 1)
        if len(rows) > sizes[-1]:
            raise EfdmError(f"{len(rows):,} points were observed, but a set is to have at most {sizes[-1]:,}.")
        if hidden := run.hidden:
            until = 1.0 if seen.hour is None else run.marks.share_before(seen.hour)
            completer = self._keep("completer", (region.identity, until), Completer, hidden, region, until)
            return completer.completed(key, num, steps, rows, conditions)
        if own := getattr(run.method.with_known_size(), "completions", None):  # type: ignore[attr-defined]
            return own(self._keep, key, num, steps, rows, region, conditions)
        raise EfdmError("This model has not learned from known points. Train one with method.known above 0.")

    def _keep(self, name: str, identity: Any, make: Callable[..., Any], *arguments: Any) -> Any:
        if name not in self._kept or self._kept[name][0] != identity:
            self._kept[name] = identity, make(self._sampler, *arguments)
        return self._kept[name][1]

    def _in_time(self, rows: np.ndarray, sizes: np.ndarray, covariates: np.ndarray, seen: _Seen) -> np.ndarray:
        """Times lie within the month and, in the region that was seen, after the hour up to which it was."""
        run, dim = self._run, len(self._run.coords)
        if seen.hour is None or seen.region is None:
            return np.hstack([rows[:, :dim], run.within_month(rows[:, dim:], covariates.repeat(sizes, axis=0))])
        times, late = rows[:, dim + (run.marks.clock or 0)], seen.region.holds(rows[:, :dim])
        times[late] = times[late].clip(seen.hour)
        return rows


def _check_within(name: str, inside: np.ndarray, places: np.ndarray) -> None:
    if not inside.all():
        example = ", ".join(f"{value:g}" for value in places[~inside][0])
        raise EfdmError(
            f"{np.sum(~inside):,} observed point(s), such as ({example}), lie outside the {name}. Remove them."
        )
