"""RDKit, imported when it is first needed, and its table of elements."""

import functools
import importlib
import re
from typing import Any

from efdm_jax.errors import EfdmError
from efdm_jax.libraries import require

INSTALL_MOLECULES = "In a clone of efdm_jax, run: pip install '.[molecules]'"


def chem() -> Any:
    """The module `rdkit.Chem`."""
    return require("rdkit.Chem", "RDKit", "molecules")


def quiet_rdkit() -> Any:
    """A context in which RDKit does not print its complaint about each molecule."""
    chem()
    return importlib.import_module("rdkit.rdBase").BlockLogs()


def element_of(label: str, where: str, advice: str = "") -> str:
    symbols, numbered = _symbols(), re.fullmatch(r"([A-Z][a-z]?)_?\d+", label)  # as in C1 or Cl12
    symbol = (numbered[1] if numbered else label).upper()
    if symbol not in symbols:
        raise EfdmError(f"{where}: {label!r} is not an element's symbol or atomic number. {advice}".strip())
    return symbols[symbol]


@functools.cache
def _symbols() -> dict[str, str]:
    by_number = {str(number): chem().GetPeriodicTable().GetElementSymbol(number) for number in range(1, 119)}
    return by_number | {symbol.upper(): symbol for symbol in by_number.values()} | {"D": "H", "T": "H"}
