"""Optional packages, imported when they are first needed."""

import importlib
from typing import Any

from efdm_jax.errors import EfdmError

INSTALL_MOLECULES = "In a clone of efdm_jax, run: pip install '.[molecules]'"


def chem() -> Any:
    """The module `rdkit.Chem`."""
    try:
        return importlib.import_module("rdkit.Chem")
    except ImportError as error:
        raise EfdmError(f"This needs RDKit, which cannot be imported ({error}). {INSTALL_MOLECULES}") from error


def quiet_rdkit() -> Any:
    """A context in which RDKit does not print its complaint about each molecule."""
    chem()
    return importlib.import_module("rdkit.rdBase").BlockLogs()
