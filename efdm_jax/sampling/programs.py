"""Doing one task for many sets: sorted into buckets by size, compiled once for each, and spread over the devices."""

import functools
import operator
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax
import numpy as np

from efdm_jax.networks.protocol import Params
from efdm_jax.runs.run import Run
from efdm_jax.shapes import Array
from efdm_jax.training.hosts import to_host
from efdm_jax.training.mesh import compiled, launch, on_cpu, place, shardings, slots_per_device

_USUAL_KEYS = "threefry2x32"
_MEMORY_SHARE = 0.4  # of what is free, for one batch; two are under way at a time
_MOST_SLOTS = 2**22  # on one device at a time
_LEAST_GAIN = 0.08  # of the work, for one more bucket to be worth compiling

Task = Callable[..., Any]  # for one set: (run, params, key, steps, slots, *inputs)
Inputs = Callable[[np.ndarray, int], tuple[Any, ...]]  # those of some rows, in so many slots
Pending = list[tuple[np.ndarray, Any]]  # rows, and a future of their results, which may have more rows


class Programs:
    """Set i is worked on with `fold_in(key, i)`, in a bucket that depends only on its size."""

    def __init__(self, run: Run, params: Params, plain: Task, steps: int) -> None:
        """Memory is measured on the task `plain`, whose inputs are a set's features and size."""
        self._run, self._params, self._plain, self._steps = run, params, plain, steps
        self._compiled = functools.cache(self._compile)
        self.buckets = run.choose_buckets(run.summary.size_law, lambda cost, lower: lower < (1 - _LEAST_GAIN) * cost)
        self.compiling_seconds = 0.0

    @functools.cached_property
    def _room(self) -> int:
        return slots_per_device(_MOST_SLOTS, self.bytes_per_slot, _MEMORY_SHARE)

    def batch_size(self, slots: int, num: int | None = None) -> int:
        """The config's, or else as many sets as the devices do well at once and have the memory for."""
        if size := self._run.config.sample.batch_size:
            return size
        each, devices = max(self._room // max(self._run.cost(slots), 32), 1), jax.device_count()
        if on_cpu():
            return each * devices
        # Powers of two, since free memory varies and each size is compiled anew; and no more than is asked for.
        return devices << min(each.bit_length() - 1, (((num or each * devices) - 1) // devices).bit_length())

    def bytes_per_slot(self, room: int) -> float:
        """On a device with so many slots, by the compiler's own account."""
        cost = self._run.cost(self._run.summary.slots)
        each = max(room // cost, 1)
        size = each * jax.device_count()
        needs = self._program(self._plain, self._steps, self.buckets[-1], _USUAL_KEYS, self._plain_inputs(size))
        needs = needs.result().memory_analysis()
        return (needs.temp_size_in_bytes + needs.argument_size_in_bytes + needs.output_size_in_bytes) / (each * cost)

    def start(self, task: Task, key: Array, first: Any, steps: int, sizes: np.ndarray, inputs: Inputs) -> Pending:
        """Set the devices to work on the sets from number `first` on, or of these numbers, with at most these sizes."""
        bucket, keys, calls = np.searchsorted(self.buckets, sizes), str(jax.random.key_impl(key)), []
        for at, slots in enumerate(self.buckets):
            if len(rows := np.flatnonzero(bucket == at)):
                size = self.batch_size(slots, len(rows))
                batches = np.resize(rows, (-(-len(rows) // size), size))  # the last is filled up with repeats
                calls.append((slots, len(rows), batches))

        began = time.monotonic()
        coming = [self._program(task, steps, slots, keys, inputs(batches[0], slots)) for slots, _, batches in calls]
        programs = [program.result() for program in coming]
        self.compiling_seconds += time.monotonic() - began

        numbers = first if np.ndim(first) else first + np.arange(len(sizes))
        pending, key_data = [], np.asarray(jax.random.key_data(key))
        for program, (slots, count, batches) in zip(programs, calls, strict=True):
            whole, split = shardings(batches.shape[1])
            shared = self._placed(whole), place(key_data, whole)
            for at, rows in enumerate(batches):
                own = numbers[rows].astype(np.int32), inputs(rows, slots)
                own = own if split.is_fully_addressable else place(own, split)  # the program places them faster
                pending.append((rows[: count - at * len(rows)], launch(program, *shared, *own)))
        return pending

    @functools.cached_property
    def _placed(self) -> Callable[[Any], Params]:
        return functools.cache(lambda sharding: place(self._params, sharding))

    def traced(self, task: Task, steps: int, slots: int, keys: str, inputs: Any) -> Any:
        """The program for one batch, ready to be lowered."""

        def one(params: Params, key: Array, index: Array, inputs: Any) -> Any:
            own = jax.random.fold_in(jax.random.wrap_key_data(key, impl=keys), index)
            return task(self._run, params, own, steps, slots, *inputs)

        size = len(jax.tree.leaves(inputs)[0])
        whole, split = shardings(size)
        specs = whole.spec, whole.spec, split.spec, split.spec
        each = jax.shard_map(
            jax.vmap(one, (None, None, 0, 0)), mesh=whole.mesh, in_specs=specs, out_specs=split.spec, check_vma=False
        )
        program = jax.jit(each, in_shardings=(whole, whole, split, split), out_shardings=split)
        key = jax.eval_shape(lambda: jax.random.key_data(jax.random.key(0, impl=keys)))
        return program.trace(self._params, key, jax.ShapeDtypeStruct((size,), np.int32), inputs)

    def _plain_inputs(self, size: int) -> tuple[np.ndarray, ...]:
        return np.zeros((size, self._run.feature_count), np.float32), np.zeros(size, np.int32)

    def _program(self, task: Task, steps: int, slots: int, keys: str, inputs: Any) -> Any:
        leaves, structure = jax.tree.flatten(inputs)
        shapes = (jax.ShapeDtypeStruct(leaf.shape, leaf.dtype) for leaf in leaves)
        return self._compiled(task, steps, slots, keys, structure, *shapes)

    def _compile(self, task: Task, steps: int, slots: int, keys: str, structure: Any, *shapes: Any) -> Any:
        """A future, so that the next bucket is traced and compiled meanwhile."""
        lowered = self.traced(task, steps, slots, keys, jax.tree.unflatten(structure, shapes)).lower()
        future = (pool := ThreadPoolExecutor(1)).submit(compiled, lowered)
        pool.shutdown(wait=False)
        return future


def results(pending: Pending) -> list[tuple[np.ndarray, Any]]:
    """On the host of every process, with one result for each row."""
    return [(rows, jax.tree.map(operator.itemgetter(slice(len(rows))), to_host(one.result()))) for rows, one in pending]
