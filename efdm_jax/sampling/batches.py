"""Drawing many sets from a trained method, a batch at a time."""

import functools
import logging
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from efdm_jax.data.collection import split_rows
from efdm_jax.errors import EfdmError
from efdm_jax.methods.protocol import Frames, fewest_steps
from efdm_jax.networks.protocol import Params
from efdm_jax.runs.run import Run
from efdm_jax.sampling.conditions import Conditions, SetValues
from efdm_jax.sets import PointSets, SetList
from efdm_jax.training.mesh import on_cpu, place, sets_per_device, shardings
from efdm_jax.training.progress import progress_bar

log = logging.getLogger(__name__)

_USUAL_KEYS = "threefry2x32"
_MEMORY_SHARE = 0.4  # of what is free, for one batch; two are under way at a time
_MOST_SLOTS = 2**22  # on one device at a time

Task = Callable[..., Any]  # for one set: (run, params, key, steps, *inputs)


class BatchSampler:
    """Set i is made from `fold_in(key, i)`, so it does not depend on what else is drawn with it."""

    def __init__(self, run: Run, params: Params) -> None:
        self.run, self._params = run, params
        self._compiled = functools.cache(self._compile)
        self._fewest_steps = fewest_steps(run.method)
        self.steps: int = max(run.config.sample.steps, self._fewest_steps)
        if self.steps > run.config.sample.steps:
            log.info("With %d slots this method needs %d steps to sample.", run.summary.slots, self.steps)

    @functools.cached_property
    def batch_size(self) -> int:
        """The config's, or else as many sets as a device does well at once and has the memory for."""
        if size := self.run.config.sample.batch_size:
            return size
        devices, cost = jax.device_count(), self.run.slot_cost
        each = sets_per_device(
            cost, max(_MOST_SLOTS // cost, 1), lambda sets: self.bytes_needed(sets * devices, self.steps), _MEMORY_SHARE
        )
        # Free memory varies, and each new size is compiled anew.
        return devices * (each if on_cpu() else 1 << each.bit_length() - 1)

    def size_for(self, num: int) -> int:
        """An accelerator's batch can be far more than is asked for. A CPU's is small, and one size compiles once."""
        if on_cpu() or self.run.config.sample.batch_size:
            return self.batch_size
        return min(self.batch_size, jax.device_count() << ((num - 1) // jax.device_count()).bit_length())

    @functools.cached_property
    def _shardings(self) -> tuple[Any, Any]:
        return shardings(self.batch_size)

    @functools.cached_property
    def _placed(self) -> Params:
        return place(self._params, self._shardings[0])

    def bytes_needed(self, size: int, steps: int) -> int:
        """On each device, by the compiler's own account."""
        shapes, structure = jax.tree.flatten(self._plain_inputs(size))
        needs = self._compiled(steps, size, _USUAL_KEYS, of_any_size, structure, *shapes).memory_analysis()
        return needs.temp_size_in_bytes + needs.argument_size_in_bytes + needs.output_size_in_bytes

    def checked_steps(self, steps: int | None, num: int = 1) -> int:
        steps = self.steps if steps is None else steps
        for name, value in (("sets", num), ("steps", steps)):
            if not isinstance(value, int | np.integer) or value < 1:
                raise EfdmError(f"The number of {name} must be a whole number, 1 or more, but is {value!r}.")
        if steps < self._fewest_steps:
            log.warning("In fewer than %d steps, the sets of this method come out too small.", self._fewest_steps)
        return int(steps)

    def sets(self, key: Array, num: int, steps: int | None = None) -> SetList:
        """The places and any types of `num` sets, in the data's units."""
        key, steps = typed_key(key), self.checked_steps(steps, num)
        return [points for _, batch in self.placed(key, num, steps, Conditions(self.run)) for points in batch]

    def placed(self, key: Array, num: int, steps: int, conditions: Conditions) -> Iterator[tuple[SetValues, SetList]]:
        size, task = self.size_for(num), of_size if conditions.sizes else of_any_size

        def draw(start: int) -> tuple[SetValues, PointSets]:
            settings = conditions.draw(key, range(start, start + size))
            return settings, self.apply(task, key, start, steps, settings.features, settings.sizes)

        with progress_bar("Sampling", "set", num) as bar:
            pending = draw(0)
            for start in range(0, num, size):
                settings, batch = pending
                if start + size < num:  # the devices work on this while the host decodes and writes the last
                    pending = draw(start + size)
                yield SetValues(*(part[: num - start] for part in settings)), self.decode(batch)[: num - start]
                bar.update(min(size, num - start))

    def apply(self, task: Task, key: Array, start: int, steps: int, *inputs: Any) -> Any:
        """Do a task for a batch of sets from number `start` on. A short batch is filled up with zeros."""
        size = self.size_for(len(jax.tree.leaves(inputs)[0]))
        inputs = jax.tree.map(
            lambda array: np.concatenate([array, np.zeros_like(array[:1]).repeat(size - len(array), 0)]), inputs
        )
        shapes = jax.tree.map(lambda array: jax.ShapeDtypeStruct(array.shape, array.dtype), inputs)
        leaves, structure = jax.tree.flatten(shapes)
        program = self._compiled(steps, size, str(jax.random.key_impl(key)), task, structure, *leaves)
        whole, split = self._shardings
        indices = np.arange(start, start + size, dtype=np.int32)
        return program(
            self._placed, place(np.asarray(jax.random.key_data(key)), whole), *place((indices, inputs), split)
        )

    def path(self, key: Array, index: int, steps: int | None = None) -> Frames:
        """How set `index` comes out of the noise, in standardised coordinates."""
        features = Conditions(self.run).draw(typed_key(key), range(index, index + 1)).features[0]

        def trace(params: Params, key: Array) -> Frames:
            method, params = self.run.given(params, jnp.asarray(features))
            return method.sample(params, key, self.checked_steps(steps), trajectory=True).path

        return jax.device_get(jax.jit(trace)(self._params, jax.random.fold_in(key, index)))

    def traced(
        self, steps: int, size: int, keys: str = _USUAL_KEYS, task: Task | None = None, inputs: Any = None
    ) -> Any:
        """The program for one batch, ready to be lowered. With several processes, each gets all of its sets."""
        inputs = self._plain_inputs(size) if inputs is None else inputs

        def one(params: Params, key: Array, index: Array, inputs: Any) -> Any:
            own = jax.random.fold_in(jax.random.wrap_key_data(key, impl=keys), index)
            return (task or of_any_size)(self.run, params, own, steps, *inputs)

        whole, split = shardings(size)
        specs = whole.spec, whole.spec, split.spec, split.spec
        each = jax.shard_map(
            jax.vmap(one, (None, None, 0, 0)), mesh=whole.mesh, in_specs=specs, out_specs=split.spec, check_vma=False
        )
        result = split if split.is_fully_addressable else whole
        program = jax.jit(each, in_shardings=(whole, whole, split, split), out_shardings=result)
        key = jax.eval_shape(lambda: jax.random.key_data(jax.random.key(0, impl=keys)))
        return program.trace(self._params, key, jax.ShapeDtypeStruct((size,), np.int32), inputs)

    def _plain_inputs(self, size: int) -> tuple[Any, ...]:
        features = jax.ShapeDtypeStruct((size, len(self.run.tilts) - 1), np.float32)
        return features, jax.ShapeDtypeStruct((size,), np.int32)

    def _compile(self, steps: int, size: int, keys: str, task: Task, structure: Any, *shapes: Any) -> Any:
        return self.traced(steps, size, keys, task, jax.tree.unflatten(structure, shapes)).lower().compile()

    def padded(self, sets: SetList) -> PointSets:
        """Sets in the data's units as the model sees them."""
        padded = PointSets.from_list([self.run.space.standardise(points) for points in sets], self.run.summary.slots)
        return PointSets(padded.points.astype(np.float32), padded.mask)

    def decode(self, batch: PointSets) -> SetList:
        batch = jax.device_get(batch)
        if not np.isfinite(batch.points).all():
            raise EfdmError("The model gave coordinates that are not finite. Train it for longer, or use more steps.")
        rows = self.run.decode(batch.points[batch.mask])
        return split_rows(
            rows if batch.types is None else np.column_stack([rows, batch.types[batch.mask]]), batch.sizes
        )


def typed_key(key: Array) -> Array:
    return key if jax.dtypes.issubdtype(key.dtype, jax.dtypes.prng_key) else jax.random.wrap_key_data(key)


def of_any_size(run: Run, params: Params, key: Array, steps: int, features: Array, _: Array) -> PointSets:
    method, params = run.given(params, features)
    return method.sample(params, key, steps).set


def of_size(run: Run, params: Params, key: Array, steps: int, features: Array, size: Array) -> PointSets:
    method, params = run.given(params, features)
    return method.with_known_size().sample(params, key, steps, size=size).set
