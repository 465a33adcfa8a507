"""The libraries that only some steps need. Each is imported on first use, and its absence says what to install.

So arrays can be learned, sampled and saved with the JAX stack alone. A module that takes a library from here must not
touch it while it is itself imported, which for annotations means `from __future__ import annotations`.
"""

import importlib
from typing import TYPE_CHECKING, Any

from efdm_jax.errors import EfdmError


def require(module: str, package: str = "", extra: str = "") -> Any:
    """The module. It comes in `package`, if that has another name, and with an `extra` of ours, if one brings it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        package = package or module
        remedy = f"In a clone of efdm_jax, run: pip install '.[{extra}]'" if extra else f"Run: pip install {package}"
        raise EfdmError(f"This needs {package}, which cannot be imported ({error}). {remedy}") from error


class _OnUse:
    def __init__(self, module: str, package: str = "", extra: str = "") -> None:
        self._source = module, package, extra

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_"):  # tools that look through a module's names must not set off an import
            raise AttributeError(name)
        return getattr(require(*self._source), name)


if TYPE_CHECKING:
    import filelock
    import polars as pl
    import pyproj
    import shapely
else:
    filelock, pl, pyproj, shapely = map(_OnUse, ("filelock", "polars", "pyproj", "shapely"))
calamine: Any = _OnUse("python_calamine", "python-calamine")

__all__ = ["calamine", "filelock", "pl", "pyproj", "require", "shapely"]
