"""Drawing many sets from a trained method, a block at a time."""

import functools
import logging
from collections.abc import Iterator

import jax
import jax.numpy as jnp
import numpy as np

from efdm_jax import field
from efdm_jax.data.collection import split_rows
from efdm_jax.errors import EfdmError
from efdm_jax.methods.protocol import Frames, SizeFirst, fewest_steps
from efdm_jax.networks.protocol import Params
from efdm_jax.runs.run import Run
from efdm_jax.sampling.conditions import Conditions, SetValues
from efdm_jax.sampling.joint import Steered, jointly
from efdm_jax.sampling.programs import Pending, Programs, Task, in_even_calls, results
from efdm_jax.sets import PointSets, SetList, sizes_of
from efdm_jax.shapes import Array
from efdm_jax.training.capacity import capacity
from efdm_jax.training.progress import Progress

log = logging.getLogger(__name__)


class BatchSampler:
    """Set i is made from `fold_in(key, i)`, so it does not depend on what else is drawn with it."""

    def __init__(self, run: Run, params: Params) -> None:
        self.run, self._params = run, params
        self._fewest_steps = fewest_steps(run.method)
        self.steps: int = max(run.config.sample.steps, self._fewest_steps)
        if self.steps > run.config.sample.steps:
            log.info("With %d slots this method needs %d steps to sample.", run.summary.slots, self.steps)
        self._size_first = isinstance(run.method, SizeFirst)
        self.joint = bool(run.room) and run.config.method.get("existence") == "joint"  # by default
        self.programs, self._draws = Programs(run, params), functools.cache(self._drawing)

    @functools.cached_property
    def block_size(self) -> int:
        """How many sets are sorted into buckets, decoded and handed on together."""
        run, buckets, law = self.run, self.programs.buckets, self.run.summary.size_law
        least = run.config.sample.batch_size or self.programs.cpu_pass(buckets[0])
        if len(buckets) == 1 and not capacity().accelerator:
            return least
        # Many passes, so that the last of each bucket, which is part empty, counts for little.
        mean_size = law @ np.arange(len(law)) if len(buckets) > 1 else buckets[0]
        return max(least, int(capacity().block_points / (mean_size + 32)))

    def checked_steps(self, steps: int | None, num: int = 1, joint: bool | None = None) -> int:
        if steps is None:
            steps = max(self.steps, field.DEFAULT.steps * (self.joint if joint is None else joint))
        for name, value in (("sets", num), ("steps", steps)):
            if not isinstance(value, int | np.integer) or value < 1:
                raise EfdmError(f"The number of {name} must be a whole number, 1 or more, but is {value!r}.")
        if steps < self._fewest_steps:
            log.warning("In fewer than %d steps, the sets of this method come out too small.", self._fewest_steps)
        return int(steps)

    def sets(self, key: Array, num: int, steps: int | None = None) -> SetList:
        """The places and any types of `num` sets, in the data's units."""
        key, steps = typed_key(key), self.checked_steps(steps, num)
        sets = [points for _, block in self.placed(key, num, steps, Conditions(self.run)) for points in block]
        return self.run.places(sets) if self.run.marking else sets

    def placed(
        self,
        key: Array,
        num: int,
        steps: int,
        conditions: Conditions,
        joint: bool | None = None,
        steered: Steered | None = None,
    ) -> Iterator[tuple[SetValues, SetList]]:
        joint, block = self.joint if joint is None else joint, self.block_size
        task: Task = of_size if conditions.sizes else of_any_size
        draw = None
        if steered:
            task, block = steered, max(block // steered.copies**2, self.programs.cpu_pass(self.run.summary.slots))
        elif self._size_first and not conditions.sizes:
            task, draw = (jointly, self._draws("draw_room")) if joint else (of_size, self._draws("draw_size"))

        def start(first: int) -> tuple[SetValues, Pending]:
            values = conditions.draw(key, numbers := range(first, min(first + block, num)))
            sizes = values.sizes if conditions.sizes else np.full(len(numbers), self.run.summary.slots, np.int32)
            if draw:
                sizes = in_even_calls(draw, key, np.array(numbers), values.features).astype(np.int32)
            return values, self.programs.start(
                task, key, first, steps, sizes, lambda rows, _: (values.features[rows], sizes[rows])
            )

        with Progress("Sampling", "set", num) as bar:
            coming = start(0)
            for first in range(0, num, block):
                values, pending = coming
                if first + block < num:  # the devices work on this while the host decodes and writes the last
                    coming = start(first + block)
                yield values, self.decode(pending)
                bar.update(len(values.sizes))

    def _drawing(self, name: str) -> jax.stages.Wrapped:
        """That function of the method, for many sets."""

        def one(key: Array, index: Array, features: Array) -> Array:
            return getattr(self.run.given(self._params, features)[0], name)(jax.random.fold_in(key, index))

        return jax.jit(jax.vmap(one, (None, 0, 0)))

    def path(self, key: Array, index: int, steps: int | None = None) -> Frames:
        """How set `index` comes out of the noise, in standardised coordinates."""
        features = Conditions(self.run).draw(typed_key(key), range(index, index + 1)).features[0]

        def trace(params: Params, key: Array) -> Frames:
            method, params = self.run.given(params, jnp.asarray(features))
            return method.sample(params, key, self.checked_steps(steps, 1, bool(self.run.room)), trajectory=True).path

        return jax.device_get(jax.jit(trace)(self._params, jax.random.fold_in(key, index)))

    def padded(self, sets: SetList, rows: np.ndarray, slots: int) -> PointSets:
        """Some of these sets, which are as `Run.encode` gives them, as the model sees them."""
        chosen = [sets[row] for row in rows]
        mask = np.arange(slots) < sizes_of(chosen)[:, None]
        places, marks = np.split(np.concatenate(chosen), [dim := len(self.run.coords)], axis=1)
        table = np.zeros((*mask.shape, dim + marks.shape[1]), np.float32)
        table[mask] = np.hstack([self.run.space.standardise(places), marks])
        return PointSets(table[..., :dim], mask, marks=table[..., dim:] if marks.shape[1] else None)

    def decode(self, pending: Pending, standardised: bool = False) -> SetList:
        rows, batches = zip(*results(pending), strict=True)
        points = np.concatenate([batch.points[batch.mask] for batch in batches])
        if batches[0].marks is not None:
            marks = np.concatenate([batch.marks[batch.mask] for batch in batches])
            points = np.hstack([points, self.run.marks.decode(marks)])
        if not np.isfinite(points).all():
            raise EfdmError(
                "The model gave values that are not finite. Train it for longer, or use more steps. "
                "Any reward must be finite, and so must its gradient."
            )
        points = points if standardised else self.run.decode(points)
        if batches[0].types is not None:
            points = np.column_stack([points, np.concatenate([batch.types[batch.mask] for batch in batches])])
        sets = split_rows(points, np.concatenate([batch.sizes for batch in batches]))
        return [sets[at] for at in np.argsort(np.concatenate(rows))]


def typed_key(key: Array) -> Array:
    return key if jax.dtypes.issubdtype(key.dtype, jax.dtypes.prng_key) else jax.random.wrap_key_data(key)


def of_any_size(run: Run, params: Params, key: Array, steps: int, slots: int, features: Array, _: Array) -> PointSets:
    method, params = run.given(params, features)
    return method.sample(params, key, steps).set


def of_size(run: Run, params: Params, key: Array, steps: int, slots: int, features: Array, size: Array) -> PointSets:
    method, params = run.given(params, features)
    if isinstance(method, SizeFirst):
        return method.sample_of_size(params, key, steps, size, slots)
    return method.with_known_size().sample(params, key, steps, size=size).set
