"""What training minimises, as pure functions. The package's own loop and a caller's use the same ones."""

from typing import Any

import jax
import jax.numpy as jnp

from efdm_jax.methods.protocol import Learner
from efdm_jax.networks.protocol import Params
from efdm_jax.shapes import Array, Float
from efdm_jax.training.batches import Batch, Batches


class Objective:
    def __init__(self, learner: Learner, batches: Batches) -> None:
        self._learner, self._batches = learner, batches

    def init(self, key: Array) -> Params:
        """New weights, as a pytree."""
        return jax.jit(self._learner.init)(key)

    def batch(self, step: Any) -> Batch:
        """The training batch of a step, which may be traced. Each array has `train.batch_size` sets along axis 0."""
        return _whole_batch(self._batches, step)

    def losses(self, params: Params, key: Array, batch: Batch) -> Float[Array, " sets"]:
        """The loss of each set. It depends on no other set, so a batch may be cut up or sharded in any way."""
        keys = jax.vmap(jax.random.fold_in, (None, 0))(key, batch.seeds)
        times = (batch.times + jax.random.uniform(key, dtype=jnp.float32)) % 1
        return jax.vmap(self._learner.loss, (None, 0, 0, 0))(params, keys, batch.standardised, times)

    def loss(self, params: Params, key: Array, batch: Batch) -> Float[Array, ""]:
        """The mean of `losses`."""
        return self.losses(params, key, batch).mean()


@jax.jit
def _whole_batch(batches: Batches, step: Array) -> Batch:
    return batches.fetch(batches.pick(step, jnp.arange(batches.size)), batches.slots)
