"""Existence-field diffusion: learn to generate point sets of varying size.

The names in `__all__` are the public interface. The submodules are for reading and forking, and may change.
"""

import importlib
from typing import TYPE_CHECKING, Any

from efdm_jax.errors import EfdmError

if TYPE_CHECKING:
    from efdm_jax import field
    from efdm_jax.core import Setup, fit, prepare, register
    from efdm_jax.model import Model, load
    from efdm_jax.networks.field import FieldTransformer
    from efdm_jax.networks.protocol import NetworkInput, NetworkOutput
    from efdm_jax.sets import PointSets

__version__ = "0.1.0"
__all__ = [
    "EfdmError",
    "FieldTransformer",
    "Model",
    "NetworkInput",
    "NetworkOutput",
    "PointSets",
    "Setup",
    "field",
    "fit",
    "load",
    "prepare",
    "register",
]

# Imported on first use, so that the command line answers --help without waiting for JAX.
_HOMES = {"Model": "model", "load": "model", "PointSets": "sets", "FieldTransformer": "networks.field"}
_HOMES |= dict.fromkeys(["Setup", "fit", "prepare", "register"], "core")
_HOMES |= dict.fromkeys(["NetworkInput", "NetworkOutput"], "networks.protocol")


def __getattr__(name: str) -> Any:
    if name == "field":
        return importlib.import_module("efdm_jax.field")
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(importlib.import_module(f"efdm_jax.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
