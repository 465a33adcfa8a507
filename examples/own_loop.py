"""Train with optax in your own jitted step, and draw under vmap: python examples/own_loop.py [STEPS]"""

import sys

import jax
import numpy as np
import optax

import efdm_jax

rng = np.random.default_rng(0)
sets = [rng.normal(1000 + size, 3, (size, 2)) for size in rng.integers(10, 60, 1000)]  # the centre follows the size
setup, optimizer = efdm_jax.prepare(sets), optax.adam(2e-3)


@jax.jit
def step(params, state, index):
    gradient = jax.grad(setup.loss)(params, jax.random.key(index), setup.batch(index))
    updates, state = optimizer.update(gradient, state)
    return optax.apply_updates(params, updates), state


params = setup.init(jax.random.key(0))
state = optimizer.init(params)
for index in range(int(sys.argv[1]) if sys.argv[1:] else 1500):
    params, state = step(params, state, index)

drawn = jax.jit(jax.vmap(setup.model(params).sampler()))(jax.random.split(jax.random.key(1), 200))
slope, intercept = np.polyfit(drawn.sizes, [points.mean() for points in drawn.to_list()], 1)
print(f"centre = {intercept:.1f} + {slope:.2f} * size; in the data, 1000 + 1 * size")
