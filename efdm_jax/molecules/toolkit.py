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
    symbol, _, exact = readings(label)
    if not exact:
        raise EfdmError(f"{where}: {label!r} is not an element's symbol or atomic number. {advice}".strip())
    return symbol


@functools.cache
def readings(label: str) -> tuple[str, str, bool]:
    """An atom's element by the first two letters of its name and by the first, and whether it has no other letters.

    Cl12 is chlorine either way, but HO and CA may be a hydrogen and a carbon. A name of no element gives "".
    """
    letters = (name := re.fullmatch(r"\d?([A-Za-z]{1,4})(?:[^A-Za-z].*)?", label)) and name[1]
    if not letters or letters in _symbols().values():
        return (symbol := _symbols().get((letters or label).upper(), "")), symbol, bool(symbol)
    first = letters[0].upper() * (letters[0].upper() in "HCNOSPF")
    symbol = _symbols().get(letters[:2].upper(), first)
    return symbol, first or symbol, letters.upper() in _symbols()


@functools.cache
def radius(element: str) -> float:
    """Covalent or, for a noble gas, of van der Waals. In ångström."""
    table, symbol = chem().GetPeriodicTable(), readings(element)[0]
    return table.GetRvdw(symbol) if table.GetDefaultValence(symbol) == 0 else table.GetRcovalent(symbol)


@functools.cache
def _symbols() -> dict[str, str]:
    by_number = {str(number): chem().GetPeriodicTable().GetElementSymbol(number) for number in range(1, 119)}
    return by_number | {symbol.upper(): symbol for symbol in by_number.values()} | {"D": "H", "T": "H"}
