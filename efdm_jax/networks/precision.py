"""The type of a network's large matrix products. Weights, norms, positions, losses and solvers stay in float32."""

from typing import Any

import flax.linen as nn
import jax
import jax.numpy as jnp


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
