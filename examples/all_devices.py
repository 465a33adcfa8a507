"""Draw many sets on all devices, and reduce them there: python examples/all_devices.py RUN [SETS]

To try it on a CPU, set JAX_NUM_CPU_DEVICES=4. `make demo` leaves a run in runs/demo.
"""

import sys

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh, PartitionSpec

import efdm_jax

draw = efdm_jax.load(sys.argv[1]).sampler()
at_once = 16 if jax.default_backend() == "cpu" else 2048  # sets on each device
round_size = at_once * jax.device_count()
num = -(-(int(sys.argv[2]) if sys.argv[2:] else 10_000) // round_size) * round_size


def points_in_the_first_quadrant(key):
    one = draw(key)
    return jnp.sum(one.mask & (one.points > 0).all(axis=-1))


def on_one_device(keys):
    return jax.lax.map(points_in_the_first_quadrant, keys, batch_size=at_once)  # a vmap, so many at a time


mesh, split = Mesh(np.array(jax.devices()), ("sets",)), PartitionSpec("sets")
on_all = jax.jit(jax.shard_map(on_one_device, mesh=mesh, in_specs=split, out_specs=split, check_vma=False))
counts = np.asarray(on_all(jax.random.split(jax.random.key(0), num)))
print(f"{num:,} sets on {mesh.size} device(s): mean {counts.mean():.1f}, 99th percentile {np.quantile(counts, 0.99):g}")
