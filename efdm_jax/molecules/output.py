"""Writing molecules as multi-frame .xyz or as .sdf, in ångström. Atoms are written just as they were generated."""

import logging
from collections.abc import Iterable
from pathlib import Path

import numpy as np

from efdm_jax.errors import EfdmError
from efdm_jax.molecules.chemistry import as_rdkit, bond_orders, sanitises, stable_atoms
from efdm_jax.molecules.toolkit import chem
from efdm_jax.tables.files import replacing

log = logging.getLogger(__name__)


def check_molecule_output(path: Path) -> None:
    if path.suffix.lower() not in (".sdf", ".xyz") or path.is_dir():
        raise EfdmError(f"Molecules cannot be written to {path}. Name a file that ends in .sdf or .xyz.")
    if path.suffix.lower() == ".sdf":
        chem()


def write_molecules(path: Path, molecules: Iterable[np.ndarray], elements: tuple[str, ...]) -> None:
    check_molecule_output(path)
    invalid = 0
    with replacing(path) as scratch, scratch.open("w", encoding="utf-8") as file:
        for index, molecule in enumerate(molecules):
            if path.suffix.lower() == ".xyz":
                file.write(_xyz_frame(f"molecule {index}", molecule, elements))
            else:
                record, valid = _sdf_record(f"molecule {index}", molecule, elements)
                file.write(record)
                invalid += not valid
    if invalid:
        log.info(
            "%d molecule(s) break the rules of valence. They are written without bonds, and with valid=0.", invalid
        )


def _xyz_frame(title: str, molecule: np.ndarray, elements: tuple[str, ...]) -> str:
    atoms = (f"{elements[int(type_)]:<2} {x:11.5f} {y:11.5f} {z:11.5f}\n" for x, y, z, type_ in molecule)
    return f"{len(molecule)}\n{title}\n{''.join(atoms)}"


def _sdf_record(title: str, molecule: np.ndarray, elements: tuple[str, ...]) -> tuple[str, bool]:
    """Bonds follow from distances. With bonds that break valence, RDKit would refuse to read the record."""
    orders = bond_orders(molecule, elements)
    valid = sanitises(as_rdkit(molecule, orders, elements))
    stable = valid and bool(stable_atoms(molecule, orders, elements).all())
    mol, conformer = as_rdkit(molecule, orders * valid, elements), chem().Conformer(len(molecule))
    for atom, position in zip(mol.GetAtoms(), molecule[:, :3], strict=True):
        atom.SetNoImplicit(True)  # or a reader would add hydrogens that the model never made
        conformer.SetAtomPosition(atom.GetIdx(), position.tolist())
    mol.AddConformer(conformer)
    mol.SetProp("_Name", title)
    mol.UpdatePropertyCache(strict=False)
    block = chem().MolToMolBlock(mol, includeStereo=False, kekulize=False)
    return f"{block}>  <valid>\n{valid:d}\n\n>  <stable>\n{stable:d}\n\n$$$$\n", valid
