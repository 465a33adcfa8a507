"""One step of training: a jitted loss and gradient, then a jitted update."""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array

from efdm_jax.methods.protocol import Method, Params
from efdm_jax.training.batches import Batch
from efdm_jax.training.mesh import largest_divisor, sets_per_device, shardings
from efdm_jax.training.optimizers import OPTIMIZERS


class State(NamedTuple):
    """The weights are one flat vector: an optimiser over many small arrays takes as long to compile as the model."""

    weights: Array
    average: Array
    optimizer: optax.OptState


def param_shapes(method: Method) -> Params:
    return jax.eval_shape(method.init, jax.random.key(0))


class Stepper:
    """The number of steps is an argument of the compiled code, so it can be chosen after timing that code."""

    def __init__(self, method: Method, options: Any, slots: int) -> None:
        self._method, self._options = method, options
        self._shapes, self._structure = jax.tree.flatten(param_shapes(method))
        self._optimizer = optax.chain(
            optax.clip_by_global_norm(options.clip_norm),
            OPTIMIZERS[options.get("optimizer", "adam")](options, self.params),
        )
        self._whole, split = shardings(options.batch_size, axis=1)
        devices = split.num_devices
        most = sets_per_device(getattr(method, "slot_cost", slots))
        self._chunk = devices * largest_divisor(options.batch_size // devices, most)
        self._compiled = jax.jit(self._mean_over_chunks, in_shardings=(self._whole, split), out_shardings=self._whole)
        self._update = jax.jit(self._apply_gradient, out_shardings=self._whole)

    def init(self, seed: int, params: Params | None = None) -> State:
        if params is None:
            # This runs once, so optimising it would cost more than it saves.
            params = jax.jit(self._method.init, compiler_options={"xla_backend_optimization_level": 0})(
                jax.random.key(seed)
            )
        weights = np.concatenate([np.ravel(leaf) for leaf in jax.tree.leaves(params)])
        return self.place(State(weights, weights, self._optimizer.init(weights)))  # type: ignore[arg-type]

    def place(self, state: State) -> State:
        return jax.device_put(state, self._whole)

    def params(self, flat: Any) -> Params:
        """A flat vector as the method's tree of parameters."""
        ends = np.cumsum([math.prod(leaf.shape) for leaf in self._shapes])
        split: Any = np.split if isinstance(flat, np.ndarray) else jnp.split
        pieces = zip(split(flat, ends[:-1]), self._shapes, strict=True)
        return jax.tree.unflatten(self._structure, [piece.reshape(leaf.shape) for piece, leaf in pieces])

    def step(self, state: State, batch: Batch, index: int, steps: int) -> tuple[State, Array]:
        loss, gradient = self._gradient(state.weights, batch)
        return self._update(state, gradient, np.float32(index), np.float32(steps)), loss

    def loss(self, flat: Array, batch: Batch) -> Array:
        """Throws the gradient away: for the few validation batches that is cheaper than compiling once more."""
        return self._gradient(flat, batch)[0]

    def _gradient(self, flat: Array, batch: Batch) -> tuple[Array, Array]:
        return self._compiled(flat, jax.tree.map(lambda array: array.reshape(-1, self._chunk, *array.shape[1:]), batch))

    def _mean_over_chunks(self, flat: Array, chunks: Batch) -> tuple[Array, Array]:
        def add(total: tuple[Array, Array], chunk: Batch) -> tuple[tuple[Array, Array], None]:
            return jax.tree.map(jnp.add, total, jax.value_and_grad(self._batch_loss)(flat, chunk)), None

        (loss, gradient), _ = jax.lax.scan(add, (jnp.zeros(()), jnp.zeros_like(flat)), chunks)
        return loss / len(chunks.times), gradient / len(chunks.times)

    def _batch_loss(self, flat: Array, batch: Batch) -> Array:
        keys = jax.vmap(jax.random.key)(batch.seeds)
        losses = jax.vmap(self._method.loss, (None, 0, 0, 0))
        return losses(self.params(flat), keys, batch.sets, jnp.asarray(batch.times)).mean()

    def _apply_gradient(self, state: State, gradient: Array, index: Array, steps: Array) -> State:
        options = self._options
        rate = options.learning_rate * jnp.minimum((index + 1) / (options.warmup * steps + 1), 1 - index / steps)
        direction, optimizer = self._optimizer.update(gradient, state.optimizer)
        weights = state.weights - rate * direction  # type: ignore[operator]
        # The average reaches back over a fixed share of the steps so far, so one setting suits runs of any length.
        average = optax.incremental_update(weights, state.average, 1 / (1 + options.average_span * index))
        return State(weights, average, optimizer)  # type: ignore[arg-type]
