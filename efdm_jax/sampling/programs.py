"""Doing one task for many sets: sorted into buckets by size, compiled once for each, and spread over the devices."""

import functools
import operator
import time
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from efdm_jax.networks.protocol import Params
from efdm_jax.passes import peak_bytes
from efdm_jax.runs.run import Run
from efdm_jax.shapes import Array
from efdm_jax.threads import started
from efdm_jax.training.capacity import MEASURED_SETS, capacity
from efdm_jax.training.hosts import from_first, to_host
from efdm_jax.training.mesh import compiled, launch, on_each_device, place, shardings

_FEW = 32  # an accelerator has passes of two sizes: full ones, and these times smaller for a few sets
_LEAST_GAIN = 0.08  # of the work, for one more bucket to be worth compiling

Task = Callable[..., Any]  # for one set: (run, params, key, steps, slots, *inputs). It may work on `copies` of it.
Inputs = Callable[[np.ndarray, int], tuple[Any, ...]]  # those of some rows, in so many slots
Pending = list[tuple[np.ndarray, Any]]  # rows, and a future of their results, which may have more rows


class Programs:
    """Set i is worked on with `fold_in(key, i)`, in a bucket that holds it: on a CPU, the first that does."""

    def __init__(self, run: Run, params: Params) -> None:
        self._run, self._params, self._capacity = run, params, capacity()
        self._compiled, self._full = functools.cache(self._compile), dict[tuple[Task, int], int]()
        self._filled: set[tuple[Task, int]] = set()
        self.buckets = run.choose_buckets(run.summary.size_law, lambda cost, lower: lower < (1 - _LEAST_GAIN) * cost)
        self.compiling_seconds = 0.0

    def cpu_pass(self, slots: int, copies: int = 1) -> int:
        return max(self._capacity.cached_slots // max(self._run.cost(slots) * copies, 32), 1) * jax.device_count()

    def _passes(self, task: Task, steps: int, slots: int, inputs: Inputs, own: int, smaller: int) -> tuple[int, int]:
        """The sets in one call to all devices, and how many sets to do in this bucket: its `own`, and maybe others.

        On an accelerator, smaller sets fill up the last pass. A few all go together, and so need only one program.
        """
        if self._run.config.sample.batch_size or not self._capacity.accelerator:
            return self._run.config.sample.batch_size or self.cpu_pass(slots, getattr(task, "copies", 1)), own
        size = self.full_pass(task, steps, slots, inputs)
        if own > size / 4:
            self._filled.add((task, slots))  # from now on, that program serves a few sets too
        few = own + smaller <= size / 4
        if (task, slots) not in self._filled:
            size = -(-size // (_FEW * jax.device_count())) * jax.device_count()
        return size, own + (smaller if few else min(smaller, -own % size))

    def full_pass(self, task: Task, steps: int, slots: int, inputs: Inputs) -> int:
        """The sets that all accelerators have the memory for."""
        if (task, slots) not in self._full:
            one = jax.tree.map(lambda part: part[0], inputs(np.zeros(1, int), slots))
            self._full[task, slots] = from_first(lambda: self._most_sets(task, steps, slots, one))
        return self._full[task, slots] * jax.device_count()

    def _most_sets(self, task: Task, steps: int, slots: int, one: Any) -> int:
        """On one device. Each task is measured, since one that steers or completes needs more than a plain one."""
        many = jax.tree.map(lambda part: jax.ShapeDtypeStruct((MEASURED_SETS, *part.shape), part.dtype), one)
        keys = jax.eval_shape(lambda: jax.random.split(jax.random.key(0), MEASURED_SETS))
        each = jax.vmap(lambda params, key, one: task(self._run, params, key, steps, slots, *one), (None, 0, 0))
        return self._capacity.sets_in_a_pass(peak_bytes(each, self._params, keys, many) / MEASURED_SETS, slots)

    def start(self, task: Task, key: Array, first: Any, steps: int, sizes: np.ndarray, inputs: Inputs) -> Pending:
        """Set the devices to work on the sets from number `first` on, or of these numbers, with at most these sizes."""
        buckets = (*self.buckets, *(self.buckets[-1] << np.arange(1, 21)).tolist())  # a set to be scored may be larger
        bucket, keys, calls = np.searchsorted(buckets, sizes), str(jax.random.key_impl(key)), []
        left = np.argsort(-bucket, kind="stable")
        while len(left):
            slots, count = buckets[bucket[left[0]]], int(np.sum(bucket[left] == bucket[left[0]]))
            size, count = self._passes(task, steps, slots, inputs, count, len(left) - count)
            rows, left = left[:count], left[count:]
            calls.append((slots, count, np.resize(rows, (-(-count // size), size))))  # repeats fill up the last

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
        each = on_each_device(jax.vmap(one, (None, None, 0, 0)), whole.mesh, specs, split.spec)
        program = jax.jit(each, in_shardings=(whole, whole, split, split), out_shardings=split)
        key = jax.eval_shape(lambda: jax.random.key_data(jax.random.key(0, impl=keys)))
        return program.trace(self._params, key, jax.ShapeDtypeStruct((size,), np.int32), inputs)

    def _program(self, task: Task, steps: int, slots: int, keys: str, inputs: Any) -> Any:
        leaves, structure = jax.tree.flatten(inputs)
        shapes = (jax.ShapeDtypeStruct(leaf.shape, leaf.dtype) for leaf in leaves)
        return self._compiled(task, steps, slots, keys, structure, *shapes)

    def _compile(self, task: Task, steps: int, slots: int, keys: str, structure: Any, *shapes: Any) -> Any:
        """A future, so that the next bucket is traced and compiled meanwhile."""
        lowered = self.traced(task, steps, slots, keys, jax.tree.unflatten(structure, shapes)).lower()
        return started(compiled, lowered)


def in_even_calls(function: Callable[..., Any], key: Array, *arrays: np.ndarray) -> Any:
    """A light jitted function of a key and many rows, on the host. All calls have one shape, so it compiles once."""
    rows, size, calls = len(arrays[0]), capacity().light_rows, []
    for start in range(0, rows, size):
        calls.append(function(key, *(array.take(start + np.arange(size), axis=0, mode="clip") for array in arrays)))
    return jax.tree.map(lambda *parts: np.concatenate(parts)[:rows], *calls)


def results(pending: Pending) -> list[tuple[np.ndarray, Any]]:
    """On the host of every process, with one result for each row."""
    return [(rows, jax.tree.map(operator.itemgetter(slice(len(rows))), to_host(one.result()))) for rows, one in pending]
