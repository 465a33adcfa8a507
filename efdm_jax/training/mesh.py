"""Spreading a batch over the devices of all processes."""

import functools
import logging
import os
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from efdm_jax.errors import EfdmError
from efdm_jax.training.cores import usable_cores

log = logging.getLogger(__name__)

AXIS = "batch"


def on_cpu() -> bool:
    return jax.default_backend() == "cpu"


def compiled(lowered: Any, quickly: bool = False) -> Any:
    """On a CPU, optimising further only takes longer. `quickly` halves the time and the memory, for slower code."""
    options = {"xla_backend_optimization_level": 1}
    if quickly and jax.__version_info__ < (0, 11):  # later ones have only the new emitters
        options["xla_cpu_use_fusion_emitters"] = False
    options = {name: value for name, value in options.items() if name not in os.environ.get("XLA_FLAGS", "")}
    return lowered.compile(compiler_options=options if on_cpu() else None)


def launch(program: Callable[..., Any], *arguments: Any) -> Future[Any]:
    """Start a program whose devices need not wait for each other.

    A CPU device runs one thread's programs in turn, on about one core. So where it has more cores, threads share them.
    """
    if on_cpu() and jax.process_count() == 1 and (threads := usable_cores() // jax.device_count()) > 1:
        return _pool(threads).submit(lambda: jax.block_until_ready(program(*arguments)))
    (started := Future[Any]()).set_result(program(*arguments))
    return started


@functools.cache
def _pool(threads: int) -> ThreadPoolExecutor:
    return ThreadPoolExecutor(threads)


def describe_devices() -> str:
    devices, processes = jax.devices(), jax.process_count()
    kind = f"the CPU, as {len(devices)} device(s)" if on_cpu() else f"{len(devices)} x {devices[0].device_kind}"
    return f"{kind}{f' in {processes} processes' * (processes > 1)}"


def shardings(batch_size: int) -> tuple[NamedSharding, NamedSharding]:
    """(one copy per device, split along the first axis), on as many devices as divide the batch."""
    devices = jax.devices()
    used = largest_divisor(batch_size, len(devices))
    if used < len(devices):
        problem = f"A batch of {batch_size} does not divide among {len(devices)} devices"
        if jax.process_count() > 1:
            raise EfdmError(f"{problem}. Make the batch size a multiple of {len(devices)}.")
        log.log(logging.DEBUG if on_cpu() else logging.WARNING, "%s, so only %d are used.", problem, used)
    mesh = Mesh(np.array(devices[:used]), (AXIS,))
    return NamedSharding(mesh, PartitionSpec()), NamedSharding(mesh, PartitionSpec(AXIS))


def on_each_device(function: Callable[..., Any], mesh: Any, in_specs: Any, out_specs: Any) -> Callable[..., Any]:
    """`jax.shard_map`, with no empty array among its inputs, since one crashes the compiler of JAX 0.11.2.

    Under a `jit` of its own, the function's constants are no inputs. Empty arguments cross as dummies.
    """

    def mapped(*arguments: Any) -> Any:
        def cut(dummy: Any, real: Any) -> Any:
            return dummy[tuple(slice(None if side else 0) for side in real.shape)] if not real.size else dummy

        inner = jax.jit(lambda *filled: function(*jax.tree.map(cut, filled, arguments)))
        filled = jax.tree.map(lambda one: one if one.size else np.zeros(np.maximum(one.shape, 1), one.dtype), arguments)
        return jax.shard_map(inner, mesh=mesh, in_specs=in_specs, out_specs=out_specs, check_vma=False)(*filled)

    return mapped


def place(tree: Any, sharding: NamedSharding) -> Any:
    """Each process has the whole of each array, and hands its own devices their parts."""
    if sharding.is_fully_addressable:
        return jax.device_put(tree, sharding)
    whole = jax.tree.map(np.asarray, tree)
    return jax.tree.map(lambda array: jax.make_array_from_callback(array.shape, sharding, array.__getitem__), whole)


def largest_divisor(number: int, limit: int) -> int:
    return max(divisor for divisor in range(1, min(number, limit) + 1) if number % divisor == 0)
