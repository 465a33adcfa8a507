"""The jitted steps of training: the loss, its gradient over all devices, and the update."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array

from efdm_jax.methods.protocol import Learner, Params
from efdm_jax.training.batches import Batch
from efdm_jax.training.mesh import AXIS, largest_divisor, on_cpu, place, sets_per_device, shardings
from efdm_jax.training.optimizers import OPTIMIZERS

Requests = tuple[bool, bool]  # to stop, and to save
_ACCELERATOR_GROUP = 16


class State(NamedTuple):
    """The weights are one flat vector: an optimiser over many small arrays takes as long to compile as the model."""

    weights: Array
    average: Array
    optimizer: optax.OptState


def param_shapes(method: Learner) -> Params:
    return jax.eval_shape(method.init, jax.random.key(0))


class Outcome(NamedTuple):
    losses: Array  # (group,), of which as many count as there were batches
    requests: Array  # whether any process made each request


class Stepper:
    """One compiled program does a group of steps, or of validation batches: compiling is much of a short run.

    The number of steps is an argument of that program, so it can be chosen after timing it.
    """

    def __init__(self, method: Learner, options: Any, slot_cost: int) -> None:
        self._method, self._options = method, options
        self._shapes, self._structure = jax.tree.flatten(param_shapes(method))
        self._optimizer = optax.chain(
            optax.clip_by_global_norm(options.clip_norm),
            OPTIMIZERS[options.get("optimizer", "adam")](options, self.params),
        )
        self.group: int = options.get("steps_per_dispatch", 0) or (1 if on_cpu() else _ACCELERATOR_GROUP)
        self._whole, self._split = shardings(options.batch_size, axis=1)
        most = options.get("sets_at_once", 0) or sets_per_device(slot_cost)
        self._chunk = largest_divisor(options.batch_size // self._split.num_devices, most)
        whole, split = self._whole.spec, self._split.spec
        each = jax.shard_map(
            self._run_group, mesh=self._whole.mesh, in_specs=(whole, split, split), out_specs=whole, check_vma=False
        )
        self.program = jax.jit(each, donate_argnums=0)

    def init(self, seed: int, params: Params | None = None) -> State:
        """On the host."""
        if params is None:
            # This runs once, so optimising it would cost more than it saves.
            params = jax.jit(self._method.init, compiler_options={"xla_backend_optimization_level": 0})(
                jax.random.key(seed)
            )
        weights = np.concatenate([np.ravel(leaf) for leaf in jax.tree.leaves(params)])
        return jax.device_get(State(weights, weights, self._optimizer.init(weights)))  # type: ignore[arg-type]

    def place(self, state: State) -> State:
        return place(jax.tree.map(np.array, state), self._whole)  # a copy, as a CPU would donate the very array

    def params(self, flat: Any) -> Params:
        """A flat vector as the method's tree of parameters."""
        ends = np.cumsum([math.prod(leaf.shape) for leaf in self._shapes])
        split: Any = np.split if isinstance(flat, np.ndarray) else jnp.split
        pieces = zip(split(flat, ends[:-1]), self._shapes, strict=True)
        return jax.tree.unflatten(self._structure, [piece.reshape(leaf.shape) for piece, leaf in pieces])

    def steps(
        self, state: State, batches: Sequence[Batch], index: int, steps: int, requests: Requests = (False, False)
    ) -> tuple[State, Outcome]:
        """Steps `index`, `index + 1`, ... of `steps`. This returns at once, and `state` cannot be used again."""
        return self.program(state, *self.arguments(batches, index, steps, requests))

    def losses(self, state: State, batches: Sequence[Batch]) -> tuple[State, np.ndarray]:
        """Those of the averaged weights. The gradient is thrown away, which is cheaper than compiling once more."""
        parts = []
        for start in range(0, len(batches), self.group):
            state, outcome = self.steps(state, batches[start : start + self.group], 0, 0)
            parts.append(outcome.losses)
        return state, np.concatenate(jax.device_get(parts))[: len(batches)].astype(float)

    def arguments(self, batches: Sequence[Batch], index: int, steps: int, requests: Requests) -> tuple[Batch, Array]:
        padded = [*batches, *[batches[0]] * (self.group - len(batches))]
        orders = np.tile(np.array([len(batches), index, steps, *requests], np.int32)[:, None], self._split.num_devices)
        return place((jax.tree.map(lambda *arrays: np.stack(arrays), *padded), orders), self._split)

    def bytes_per_set(self, state: State, batch: Batch) -> float:
        """Of scratch space, by the compiler's own account."""
        compiled = self.program.lower(state, *self.arguments([batch], 0, 1, (False, False))).compile()
        needs: Any = compiled.memory_analysis()
        return needs.temp_size_in_bytes / self._chunk

    def _run_group(self, state: State, batches: Batch, orders: Array) -> tuple[State, Outcome]:
        """As one device sees it. With no `steps` to go, it only validates."""
        count, first, steps = orders[:3, 0]

        def step(at: Array, carry: tuple[State, Array]) -> tuple[State, Array]:
            state, losses = carry
            flat = jnp.where(steps > 0, state.weights, state.average)
            loss, gradient = self._sum_over_chunks(flat, jax.tree.map(lambda array: array[at], batches))
            loss, gradient = jax.lax.psum((loss, gradient), AXIS)
            state = jax.lax.cond(
                steps > 0, self._apply_gradient, lambda state, *_: state, state, gradient, first + at, steps
            )
            return state, losses.at[at].set(loss)

        start = state, jnp.zeros(self.group)
        state, losses = step(jnp.int32(0), start) if self.group == 1 else jax.lax.fori_loop(0, count, step, start)
        return state, Outcome(losses, jax.lax.pmax(orders[3:, 0], AXIS))

    def _sum_over_chunks(self, flat: Array, batch: Batch) -> tuple[Array, Array]:
        def add(total: tuple[Array, Array], chunk: Batch) -> tuple[tuple[Array, Array], None]:
            return jax.tree.map(jnp.add, total, jax.value_and_grad(self._batch_loss)(flat, chunk)), None

        shape = len(batch.times) // self._chunk, self._chunk
        chunks = jax.tree.map(lambda array: array.reshape(*shape, *array.shape[1:]), batch)
        return jax.lax.scan(add, (jnp.zeros(()), jnp.zeros_like(flat)), chunks)[0]

    def _batch_loss(self, flat: Array, batch: Batch) -> Array:
        """These sets' part of the whole batch's mean. Dividing here spares a pass over the gradient."""
        keys = jax.vmap(jax.random.key)(batch.seeds)
        losses = jax.vmap(self._method.loss, (None, 0, 0, 0))
        return losses(self.params(flat), keys, batch.sets, jnp.asarray(batch.times)).sum() / self._options.batch_size

    def _apply_gradient(self, state: State, gradient: Array, index: Array, steps: Array) -> State:
        options = self._options
        rate = options.learning_rate * jnp.minimum((index + 1) / (options.warmup * steps + 1), 1 - index / steps)
        direction, optimizer = self._optimizer.update(gradient, state.optimizer)
        weights = state.weights - rate * direction  # type: ignore[operator]
        # The average reaches back over a fixed share of the steps so far, so one setting suits runs of any length.
        average = optax.incremental_update(weights, state.average, 1 / (1 + options.average_span * index))
        return State(weights, average, optimizer)  # type: ignore[arg-type]
