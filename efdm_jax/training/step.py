"""The jitted steps of training: the loss, its gradient over all devices, and the update."""

import functools
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array

from efdm_jax.networks.protocol import Params
from efdm_jax.training.batches import Batch, Batches
from efdm_jax.training.mesh import AXIS, largest_divisor, on_cpu, place, sets_per_device, shardings
from efdm_jax.training.objective import Objective
from efdm_jax.training.optimizers import OPTIMIZERS

Requests = tuple[bool, bool]  # to stop, and to save
_ACCELERATOR_GROUP = 16
_MEMORY_SHARE = 0.6  # of what is free, for scratch space


class State(NamedTuple):
    """The weights are one flat vector: an optimiser over many small arrays takes as long to compile as the model."""

    weights: Array
    average: Array
    optimizer: optax.OptState


class Outcome(NamedTuple):
    losses: Array  # (group, sets), of which as many rows count as there were steps
    requests: Array  # whether any process made each


class Stepper:
    """One compiled program does a group of steps, or of validation batches: compiling is much of a short run.

    The number of steps is an argument of that program, so it can be chosen after timing it.
    """

    def __init__(self, objective: Objective, batches: Batches, options: Any, slot_cost: int) -> None:
        self._objective, self._options = objective, options
        self._shapes, self._structure = jax.tree.flatten(jax.eval_shape(objective.init, jax.random.key(0)))
        self._optimizer = optax.chain(
            optax.clip_by_global_norm(options.clip_norm), OPTIMIZERS[options.optimizer](options, self.params)
        )
        self.group: int = options.steps_per_dispatch or (1 if on_cpu() else _ACCELERATOR_GROUP)
        self._whole, self._split = shardings(options.batch_size)
        self._batches, self._each = place(batches, self._whole), options.batch_size // self._split.num_devices
        self._compiled = functools.cache(lambda chunk: self.traced(chunk).lower().compile())
        most = options.sets_at_once or sets_per_device(slot_cost, self._each, self.bytes_needed, _MEMORY_SHARE)
        self.chunk = largest_divisor(self._each, most)  # the sets that a device works on at a time

    def init(self, seed: int, params: Params | None = None) -> State:
        """On the host."""
        if params is None:
            # This runs once, so optimising it would cost more than it saves.
            init = jax.jit(self._objective.init, compiler_options={"xla_backend_optimization_level": 0})
            params = init(jax.random.key(seed))
        return jax.device_get(self._fresh(np.concatenate([np.ravel(leaf) for leaf in jax.tree.leaves(params)])))

    def _fresh(self, weights: Any) -> State:
        return State(weights, weights, self._optimizer.init(weights))

    def place(self, state: State) -> State:
        return place(jax.tree.map(np.array, state), self._whole)  # a copy, as a CPU would donate the very array

    def params(self, flat: Any) -> Params:
        """A flat vector as the method's tree of parameters."""
        ends = np.cumsum([math.prod(leaf.shape) for leaf in self._shapes])
        split: Any = np.split if isinstance(flat, np.ndarray) else jnp.split
        pieces = zip(split(flat, ends[:-1]), self._shapes, strict=True)
        return jax.tree.unflatten(self._structure, [piece.reshape(leaf.shape) for piece, leaf in pieces])

    def steps(
        self, state: State, which: range, stage: range, requests: Requests = (False, False)
    ) -> tuple[State, Outcome]:
        """At most a group of the steps of a `stage`. This returns at once, and `state` cannot be used again."""
        orders = np.array([which.start, len(which), stage.start, len(stage), *requests], np.int32)
        orders = place(np.tile(orders, (self._split.num_devices, 1)), self._split)
        return self._compiled(self.chunk)(state, self._batches, orders)

    def losses(self, state: State, count: int) -> tuple[State, np.ndarray]:
        """(batches, sets) under the averaged weights. Throwing the gradient away is cheaper than compiling again."""
        parts = []
        for start in range(0, count, self.group):
            state, outcome = self.steps(state, range(start, min(start + self.group, count)), range(0))
            parts.append(outcome.losses)
        return state, np.concatenate(jax.device_get(parts))[:count].astype(float)

    def bytes_needed(self, sets: int) -> float:
        """Of scratch space for so many sets at a time, by the compiler's own account."""
        chunk = largest_divisor(self._each, sets)
        return self._compiled(chunk).memory_analysis().temp_size_in_bytes * sets / chunk

    def traced(self, chunk: int) -> Any:
        """The program, ready to be lowered."""
        whole, split = self._whole, self._split
        specs = whole.spec, whole.spec, split.spec
        run = functools.partial(self._run_group, chunk)
        each = jax.shard_map(run, mesh=whole.mesh, in_specs=specs, out_specs=whole.spec, check_vma=False)
        weights = jax.ShapeDtypeStruct((sum(leaf.size for leaf in self._shapes),), np.float32)
        orders = jax.ShapeDtypeStruct((split.num_devices, 6), np.int32)
        program = jax.jit(each, in_shardings=(whole, whole, split), out_shardings=whole, donate_argnums=0)
        return program.trace(jax.eval_shape(self._fresh, weights), self._batches, orders)

    def _run_group(self, chunk: int, state: State, batches: Batches, orders: Array) -> tuple[State, Outcome]:
        """As one device sees it. In a stage of no steps, it only validates."""
        first, count, stage_start, steps = orders[0, :4]
        positions = (self._each * jax.lax.axis_index(AXIS) + jnp.arange(self._each)).reshape(-1, chunk)

        def step(at: Array, carry: tuple[State, Array]) -> tuple[State, Array]:
            state, losses = carry
            flat = jnp.where(steps > 0, state.weights, state.average)

            def add(total: Array, positions: Array) -> tuple[Array, Array]:
                batch = batches.draw(first + at, positions, (steps == 0).astype(jnp.int32))
                gradient, losses = jax.grad(self._share_of_loss, has_aux=True)(flat, batch)
                return total + gradient, losses

            gradient, own = jax.lax.scan(add, jnp.zeros_like(flat), positions)
            update = jax.lax.psum(gradient, AXIS), first + at - stage_start, steps
            state = jax.lax.cond(steps > 0, self._apply_gradient, lambda state, *_: state, state, *update)
            return state, losses.at[at].set(own.ravel())

        start = state, jnp.zeros((self.group, self._each))
        state, losses = step(jnp.int32(0), start) if self.group == 1 else jax.lax.fori_loop(0, count, step, start)
        told = jax.lax.all_gather(jnp.append(losses, orders[0, 4:]), AXIS)
        losses = told[:, :-2].reshape(-1, *losses.shape).swapaxes(0, 1).reshape(self.group, -1)
        return state, Outcome(losses, told[:, -2:].any(axis=0))

    def _share_of_loss(self, flat: Array, batch: Batch) -> tuple[Array, Array]:
        """These sets' part of the whole batch's mean. Dividing here spares a pass over the gradient."""
        losses = self._objective.losses(self.params(flat), jax.random.key(0), batch)  # the batch's seeds are new
        return losses.sum() / self._options.batch_size, losses

    def _apply_gradient(self, state: State, gradient: Array, index: Array, steps: Array) -> State:
        options = self._options
        rate = options.learning_rate * jnp.minimum((index + 1) / (options.warmup * steps + 1), 1 - index / steps)
        direction, optimizer = self._optimizer.update(gradient, state.optimizer)
        weights = state.weights - rate * direction  # type: ignore[operator]
        # The average reaches back over a fixed share of the steps so far, so one setting suits runs of any length.
        average = optax.incremental_update(weights, state.average, 1 / (1 + options.average_span * index))
        return State(weights, average, optimizer)  # type: ignore[arg-type]
