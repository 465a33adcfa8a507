"""An nnx network with dropout puts points where an image is bright: python examples/nnx_image.py [STEPS]"""

import sys

import jax
import jax.numpy as jnp
import optax
from flax import nnx

from efdm_jax import field

CELLS = jnp.stack(jnp.meshgrid(*[jnp.linspace(-1.5, 1.5, 4)] * 2), axis=-1).reshape(16, 2)
STEPS, rngs = int(sys.argv[1]) if sys.argv[1:] else 2000, nnx.Rngs(0)
hidden = nnx.Linear(20, 96, rngs=rngs), nnx.silu, nnx.Dropout(0.02), nnx.Linear(96, 96, rngs=rngs), nnx.silu
network = nnx.Sequential(*hidden, nnx.Linear(96, 3, kernel_init=nnx.initializers.zeros, rngs=rngs))
optimizer = nnx.Optimizer(network, optax.adam(optax.linear_schedule(1e-2, 0, STEPS)), wrt=nnx.Param)


def denoiser(network, image, rngs=None):
    def shared(log_snr):
        return jnp.tile(jnp.append(3 * image, log_snr / 5), (16, 1))

    return field.denoiser(lambda x, e, t: network(jnp.column_stack([x, jnp.tanh(e / 2), shared(t)]), rngs=rngs))


def loss(network, key):  # one cell is bright, and holds six points on average
    new = nnx.Rngs(key)
    image = jax.nn.one_hot(cell := new.randint((), 0, 16), 16).reshape(4, 4)
    points, mask = CELLS[cell] + 0.2 * new.normal((16, 2)), new.uniform((16,)) < 6 / 16
    return field.loss(denoiser(network, image, new), new(), points, mask)


mean = nnx.grad(lambda network, keys: jax.vmap(lambda key: loss(network, key))(keys).mean())
step = nnx.jit(lambda network, optimizer, key: optimizer.update(network, mean(network, jax.random.split(key, 32))))
for _ in range(STEPS):
    step(network, optimizer, rngs())
network.eval()
denoise = denoiser(network, jnp.zeros((4, 4)).at[0, 3].set(1))
points, mask = jax.vmap(lambda key: field.sample(denoise, key, 16, 2))(jax.random.split(rngs(), 200))
print(f"{mask.sum(axis=1).mean():.1f} points a set, around {points[mask].mean(axis=0)}; the bright cell is {CELLS[3]}")
