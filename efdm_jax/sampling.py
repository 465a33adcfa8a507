"""Drawing many sets from a trained method, a batch at a time."""

import functools
import logging
from collections.abc import Callable

import jax
import numpy as np
from jaxtyping import Array

from efdm_jax.data.collection import split_rows
from efdm_jax.errors import EfdmError
from efdm_jax.methods.protocol import Params, Path
from efdm_jax.progress import progress_bar
from efdm_jax.run import Run
from efdm_jax.sets import PointSets, SetList
from efdm_jax.training.mesh import sets_per_device, shardings

log = logging.getLogger(__name__)


class Sampler:
    """Set i is made from `fold_in(key, i)`, so it does not depend on what else is drawn with it."""

    def __init__(self, run: Run, params: Params) -> None:
        self._run, self._params = run, params
        self._compiled = functools.cache(self._compile)
        self._fewest_steps = getattr(run.method, "fewest_steps", 1)
        self.steps: int = max(run.config.sample.steps, self._fewest_steps)
        if self.steps > run.config.sample.steps:
            log.info("With %d slots this method needs %d steps to sample.", run.problem.slots, self.steps)
        most = sets_per_device(getattr(run.method, "slot_cost", run.problem.slots))
        self.batch_size: int = run.config.sample.batch_size or most * jax.local_device_count()

    def sets(self, key: Array, num: int, steps: int | None = None) -> SetList:
        """`num` sets in the data's units."""
        steps = self.steps if steps is None else steps
        for name, value in (("sets", num), ("steps", steps)):
            if not isinstance(value, int | np.integer) or value < 1:
                raise EfdmError(f"The number of {name} must be a whole number, 1 or more, but is {value!r}.")
        if steps < self._fewest_steps:
            log.warning("In fewer than %d steps, the sets of this method come out too small.", self._fewest_steps)
        size = self.batch_size
        draw = self._compiled(int(steps), size)
        sets: SetList = []
        with progress_bar("Sampling", "set", num) as bar:
            pending = draw(key, np.arange(size))
            for start in range(0, num, size):
                batch = pending
                if start + size < num:  # the device works on this while the host decodes the last
                    pending = draw(key, np.arange(start + size, start + 2 * size))
                sets += self._decode(jax.device_get(batch))[: num - start]
                bar.update(min(size, num - start))
        return sets

    def path(self, key: Array, index: int) -> Path:
        """How set `index` comes out of the noise, in standardised coordinates."""
        method, steps = self._run.method, self.steps
        trace = jax.jit(lambda params, key: method.sample(params, key, steps, trajectory=True).path)
        return jax.device_get(trace(self._params, jax.random.fold_in(key, index)))

    def _compile(self, steps: int, size: int) -> Callable[[Array, np.ndarray], PointSets]:
        def one(params: Params, key: Array, index: Array) -> PointSets:
            return self._run.method.sample(params, jax.random.fold_in(key, index), steps).set

        whole, split = shardings(size)
        batched = jax.jit(jax.vmap(one, (None, None, 0)), in_shardings=(whole, whole, split), out_shardings=split)
        params = jax.device_put(self._params, whole)
        return lambda key, indices: batched(params, jax.device_put(key, whole), indices)

    def _decode(self, batch: PointSets) -> SetList:
        if not np.isfinite(batch.points).all():
            raise EfdmError("The model gave coordinates that are not finite. Train it for longer, or use more steps.")
        rows = self._run.space.decode(batch.points[batch.mask])
        return split_rows(
            rows if batch.types is None else np.column_stack([rows, batch.types[batch.mask]]), batch.sizes
        )
