"""A plain function learns from an endless stream: python examples/own_function.py [STEPS]"""

import sys

import jax
import jax.numpy as jnp
import optax

from efdm_jax import field

SLOTS, STEPS, key = 24, int(sys.argv[1]) if sys.argv[1:] else 2000, jax.random.key(0)


def new_set(key):  # the more points, the further to the right
    size = jax.random.randint(jax.random.fold_in(key, 1), (), 4, 21)
    return 0.3 * jax.random.normal(key, (SLOTS, 2)) + jnp.array([size / 6 - 2, 0]), jnp.arange(SLOTS) < size


def denoiser(weights):
    def network(x, evidence, log_snr):
        own = jnp.column_stack([x, jnp.tanh(evidence / 2), jnp.outer(jnp.ones(SLOTS), jnp.array([1, log_snr / 5]))])
        own = jax.nn.silu(own @ weights[0][:5])
        return jax.nn.silu(own @ weights[1] + 3 * own.mean(axis=0) @ weights[2]) @ weights[3][:, :3]

    return field.denoiser(network)


def step(carry, keys):
    losses = jax.vmap(lambda weights, key: field.loss(denoiser(weights), key[0], *new_set(key[1])), (None, 0))
    updates, state = optimizer.update(jax.grad(lambda weights: losses(weights, keys).mean())(carry[0]), carry[1])
    return (optax.apply_updates(carry[0], updates), state), None


weights = jax.random.normal(key, (4, 48, 48)) * jnp.array([0.5, 0.15, 0.15, 0])[:, None, None]
optimizer = optax.adam(optax.linear_schedule(1e-2, 0, STEPS))
(weights, _), _ = jax.lax.scan(step, (weights, optimizer.init(weights)), jax.random.split(key, (STEPS, 32, 2)))
points, mask = jax.vmap(lambda key: field.sample(denoiser(weights), key, SLOTS, 2))(jax.random.split(key, 500))
link = jnp.corrcoef(mask.sum(axis=1), points[..., 0].sum(axis=1, where=mask) / mask.sum(axis=1).clip(1))[0, 1]
print(f"Sizes of {mask.sum(axis=1).mean():.1f} on average (12 in the data), correlated with the place by {link:.2f}")
