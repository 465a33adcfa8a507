"""The precision of matrix products.

Learned layers take a GPU's tensor cores, which keep three digits of float32, or two of bfloat16. Products that carry
places are `exact`. Weights, norms, losses and solvers stay in float32.
"""

import contextlib
from collections.abc import Iterator
from typing import Any

import flax.linen as nn
import jax
import jax.numpy as jnp


@contextlib.contextmanager
def exact() -> Iterator[None]:
    """For a block or a function whose products carry places: three digits are coarser than the lowest noise."""
    with jax.default_matmul_precision("highest"):
        yield


def on_recent_gpu() -> bool:
    """An NVIDIA GPU from Ampere on, which has bfloat16 and cuDNN's fused attention."""
    device = jax.local_devices()[0]
    capability = str(getattr(device, "compute_capability", "")).partition(".")[0]
    return device.platform == "gpu" and capability.isdigit() and int(capability) >= 8


def compute_type(name: str) -> Any:
    return jnp.bfloat16 if name == "bfloat16" or (name == "auto" and on_recent_gpu()) else jnp.float32


def dense(features: Any, width: int, dtype: str, name: str) -> Any:
    """A layer of the calling module, whose result is float32 again."""
    return nn.Dense(width, dtype=compute_type(dtype), name=name)(features).astype(jnp.float32)
