"""Checks that owe nothing to our table of bonds: PoseBusters, and GFN2-xTB. Each needs the extra `checks`."""

import importlib
import importlib.util
import logging
import sys
from typing import Any

import numpy as np
import scipy

from efdm_jax.molecules.chemistry import as_rdkit, by_valence, types_of
from efdm_jax.molecules.toolkit import chem, quiet_rdkit
from efdm_jax.sets import SetList

CHECKED = 100  # molecules of each side, in a report
_BONDED = 1.15  # times the sum of two covalent radii; RDKit's default would also bond the atoms across a strained ring
_BOHR, _KCAL, _DEBYE = 0.529177211, 627.509474, 2.541746473  # in ångström; in a hartree; in an atomic unit


def outside_scores(molecules: SetList, elements: tuple[str, ...], ions: bool = False) -> dict[str, float | None]:
    """Those whose package is installed. A molecule that xTB cannot handle counts as the worst.

    Both need a molecule's net charge. It is 0 or, with `ions`, that which fills its valences.
    """
    scores: dict[str, float | None] = {}
    if importlib.util.find_spec("posebusters"):
        scores["posebusters"] = float(np.mean(passes_posebusters(molecules, elements, ions=ions)))
    if importlib.util.find_spec("tblite"):
        gain = np.quantile([relaxation_gain(one, elements, ions) for one in molecules], 0.5, method="lower")
        scores["relaxation"] = float(gain) if np.isfinite(gain) else None
    return scores


def passes_posebusters(
    molecules: SetList, elements: tuple[str, ...], config: str = "mol_fast", ions: bool = False
) -> list[bool]:
    """With the bonds that RDKit finds. The config `mol` adds the slow check of the energy."""
    buster = importlib.import_module("posebusters").PoseBusters(config, max_workers=0)
    logging.getLogger("posebusters").setLevel(logging.ERROR)
    importlib.import_module("rdkit").log_handler.stream = sys.stderr  # PoseBusters flushes it, even if it is closed
    with quiet_rdkit():
        mols = [_perceived(one, elements, _charge(one, elements, ions)) for one in molecules]
        return [mol is not None and bool(buster.bust(mol).eq(True).all(axis=None)) for mol in mols]


def _charge(molecule: np.ndarray, elements: tuple[str, ...], ions: bool) -> int:
    return sum(by_valence(molecule, elements).charges) if ions else 0


def _perceived(molecule: np.ndarray, elements: tuple[str, ...], charge: int) -> Any:
    mol, conformer = as_rdkit(molecule, elements), chem().Conformer(len(molecule))
    conformer.SetPositions(np.ascontiguousarray(molecule[:, :3], float))
    mol.AddConformer(conformer)
    determine_bonds = importlib.import_module("rdkit.Chem.rdDetermineBonds").DetermineBonds
    try:
        determine_bonds(mol, charge=charge, useVdw=True, covFactor=_BONDED, maxIterations=10_000)
    except (ValueError, RuntimeError, IndexError):
        return None
    return mol.GetMol() if len(molecule) else None


def _calculator(molecule: np.ndarray, elements: tuple[str, ...], charge: int = 0) -> Any:
    numbers = np.array([chem().GetPeriodicTable().GetAtomicNumber(elements[at]) for at in types_of(molecule)], int)
    interface = importlib.import_module("tblite.interface")
    unpaired = int((numbers.sum() - charge) % 2)
    calculator = interface.Calculator("GFN2-xTB", numbers, molecule[:, :3] / _BOHR, charge=charge, uhf=unpaired)
    calculator.set("verbosity", 0)
    return calculator


def dipole(molecule: np.ndarray, elements: tuple[str, ...]) -> float:
    """In debye, as the atoms lie, or NaN."""
    try:
        return float(_DEBYE * np.linalg.norm(_calculator(molecule, elements).singlepoint().get("dipole")))
    except (RuntimeError, ValueError):
        return np.nan


def relaxation_gain(molecule: np.ndarray, elements: tuple[str, ...], ions: bool = False) -> float:
    """The energy down to the nearest minimum, in kcal/mol, or infinity."""
    energies: list[float] = []
    result = None

    def energy(flat: np.ndarray) -> tuple[float, np.ndarray]:
        nonlocal result
        calculator.update(flat.reshape(-1, 3))
        result = calculator.singlepoint(result)
        energies.append(float(result.get("energy")))
        return energies[-1], result.get("gradient").ravel()

    if not len(molecule):
        return np.inf
    try:
        calculator = _calculator(molecule, elements, _charge(molecule, elements, ions))
        options = {"gtol": 5e-4, "maxiter": 200}
        scipy.optimize.minimize(energy, molecule[:, :3].ravel() / _BOHR, jac=True, method="L-BFGS-B", options=options)
    except (RuntimeError, ValueError):
        return np.inf
    return _KCAL * (energies[0] - min(energies))
