"""Drawing many sets from a trained method, a batch at a time."""

import functools
import logging
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np
from jaxtyping import Array

from efdm_jax.data.collection import split_rows
from efdm_jax.errors import EfdmError
from efdm_jax.methods.protocol import Params, Path
from efdm_jax.progress import progress_bar
from efdm_jax.run import Run
from efdm_jax.sets import PointSets, SetList
from efdm_jax.training.hosts import from_first
from efdm_jax.training.mesh import free_memory, place, sets_per_device, shardings

log = logging.getLogger(__name__)

_USUAL_KEYS = "threefry2x32"
_MEMORY_SHARE = 0.4  # of what is free, for one batch; two are under way at a time


class Sampler:
    """Set i is made from `fold_in(key, i)`, so it does not depend on what else is drawn with it."""

    def __init__(self, run: Run, params: Params) -> None:
        self._run, self._params = run, params
        self._compiled = functools.cache(lambda *arguments: self.traced(*arguments).lower().compile())
        self._fewest_steps = getattr(run.method, "fewest_steps", 1)
        self.steps: int = max(run.config.sample.steps, self._fewest_steps)
        if self.steps > run.config.sample.steps:
            log.info("With %d slots this method needs %d steps to sample.", run.problem.slots, self.steps)

    @functools.cached_property
    def batch_size(self) -> int:
        """The config's, or else as many sets as a device does well at once and has the memory for."""
        if size := self._run.config.sample.batch_size:
            return size
        each, devices = sets_per_device(self._run.slot_cost), jax.device_count()
        if free := from_first(free_memory):
            while each > 1 and (needed := self.bytes_needed(each * devices, self.steps)) > _MEMORY_SHARE * free:
                each = max(int(0.9 * each * _MEMORY_SHARE * free / needed), 1)
        return each * devices

    def bytes_needed(self, size: int, steps: int) -> int:
        """On each device, by the compiler's own account."""
        needs = self._compiled(steps, size, _USUAL_KEYS).memory_analysis()
        return needs.temp_size_in_bytes + needs.argument_size_in_bytes + needs.output_size_in_bytes

    def sets(self, key: Array, num: int, steps: int | None = None) -> SetList:
        """`num` sets in the data's units."""
        return [points for batch in self.batches(key, num, steps) for points in batch]

    def batches(self, key: Array, num: int, steps: int | None = None) -> Iterator[SetList]:
        steps = self.steps if steps is None else steps
        for name, value in (("sets", num), ("steps", steps)):
            if not isinstance(value, int | np.integer) or value < 1:
                raise EfdmError(f"The number of {name} must be a whole number, 1 or more, but is {value!r}.")
        if steps < self._fewest_steps:
            log.warning("In fewer than %d steps, the sets of this method come out too small.", self._fewest_steps)
        size = self.batch_size
        whole, split = shardings(size)
        key = key if jax.dtypes.issubdtype(key.dtype, jax.dtypes.prng_key) else jax.random.wrap_key_data(key)
        program = self._compiled(int(steps), size, jax.random.key_impl(key))
        fixed = place((self._params, np.asarray(jax.random.key_data(key))), whole)

        def draw(start: int) -> PointSets:
            return program(*fixed, place(np.arange(start, start + size, dtype=np.int32), split))

        with progress_bar("Sampling", "set", num) as bar:
            pending = draw(0)
            for start in range(0, num, size):
                batch = pending
                if start + size < num:  # the devices work on this while the host decodes and writes the last
                    pending = draw(start + size)
                yield self._decode(jax.device_get(batch))[: num - start]
                bar.update(min(size, num - start))

    def path(self, key: Array, index: int) -> Path:
        """How set `index` comes out of the noise, in standardised coordinates."""
        method, steps = self._run.method, self.steps
        trace = jax.jit(lambda params, key: method.sample(params, key, steps, trajectory=True).path)
        return jax.device_get(trace(self._params, jax.random.fold_in(key, index)))

    def traced(self, steps: int, size: int, keys: Any = _USUAL_KEYS) -> Any:
        """The program for one batch, ready to be lowered. With several processes, each gets all of its sets."""

        def one(params: Params, key: Array, index: Array) -> PointSets:
            own = jax.random.fold_in(jax.random.wrap_key_data(key, impl=keys), index)
            return self._run.method.sample(params, own, steps).set

        whole, split = shardings(size)
        specs = whole.spec, whole.spec, split.spec
        each = jax.shard_map(
            jax.vmap(one, (None, None, 0)), mesh=whole.mesh, in_specs=specs, out_specs=split.spec, check_vma=False
        )
        result = split if split.is_fully_addressable else whole
        program = jax.jit(each, in_shardings=(whole, whole, split), out_shardings=result)
        key = jax.eval_shape(lambda: jax.random.key_data(jax.random.key(0, impl=keys)))
        return program.trace(self._params, key, jax.ShapeDtypeStruct((size,), np.int32))

    def _decode(self, batch: PointSets) -> SetList:
        if not np.isfinite(batch.points).all():
            raise EfdmError("The model gave coordinates that are not finite. Train it for longer, or use more steps.")
        rows = self._run.space.decode(batch.points[batch.mask])
        return split_rows(
            rows if batch.types is None else np.column_stack([rows, batch.types[batch.mask]]), batch.sizes
        )
