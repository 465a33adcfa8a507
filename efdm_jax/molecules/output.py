"""Writing molecules as multi-frame .xyz or as .sdf, in ångström. Atoms are written just as they were generated."""

import functools
import logging
from collections.abc import Iterable
from pathlib import Path

import numpy as np

from efdm_jax.errors import EfdmError
from efdm_jax.molecules.chemistry import by_valence, types_of
from efdm_jax.molecules.toolkit import chem
from efdm_jax.molecules.valence import Bond
from efdm_jax.tables.files import replacing

log = logging.getLogger(__name__)

_MOST_IN_V2000, _WIDEST, _NO_VALENCE = 999, 9999.9999, 15
_Atom = tuple[str, int, int]  # its element, charge and valence


def check_molecule_output(path: Path) -> None:
    if path.suffix.lower() not in (".sdf", ".xyz") or path.is_dir():
        raise EfdmError(f"Molecules cannot be written to {path}. Name a file that ends in .sdf or .xyz.")
    if path.suffix.lower() == ".sdf":
        chem()


def write_molecules(path: Path, molecules: Iterable[np.ndarray], elements: tuple[str, ...]) -> None:
    check_molecule_output(path)
    invalid, plain = 0, path.suffix.lower() == ".xyz"
    with replacing(path) as scratch, scratch.open("w", encoding="utf-8") as file:
        for index, molecule in enumerate(molecules):
            if plain:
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
    """Bonds follow from distances. With bonds that break valence, RDKit would refuse to read the record.

    The layout is RDKit's, but building its molecule atom by atom would take most of the time.
    """
    bonds, charges, stable, valid = by_valence(molecule, elements)
    bonds, charges = (bonds, charges) if valid else ([], [0] * len(molecule))
    totals = [0] * len(molecule)
    for first, second, order in bonds:
        totals[first] += order
        totals[second] += order
    atoms = list(zip([elements[type_] for type_ in types_of(molecule).tolist()], charges, totals, strict=True))
    places = molecule[:, :3].ravel().tolist()
    narrow = max(map(abs, places), default=0) < _WIDEST and max(len(atoms), len(bonds)) <= _MOST_IN_V2000
    table = (_v2000 if narrow else _v3000)(atoms, bonds) % tuple(places)
    fields = f">  <valid>\n{valid:d}\n\n>  <stable>\n{valid and all(stable):d}\n\n"
    return f"{title}\n     RDKit          3D\n\n{table}M  END\n{fields}$$$$\n", valid


def _is_usual(symbol: str, charge: int, valence: int) -> bool:
    """Any other valence must be stated, or a reader would add hydrogens that the model never made."""
    organic = symbol in ("H", "B", "C", "N", "O", "F", "P", "S", "Cl", "Br", "I")
    return organic and not charge and valence == chem().GetPeriodicTable().GetDefaultValence(symbol)


def _v2000(atoms: list[_Atom], bonds: list[Bond]) -> str:
    """With a %f for each coordinate."""
    counts = f"{len(atoms):3d}{len(bonds):3d}  0  0  0  0  0  0  0  0999 V2000\n"
    charges = [f"M  CHG  1{at:4d}{atom[1]:4d}\n" for at, atom in enumerate(atoms, 1) if atom[1]]
    return "".join([counts, *map(_atom_line, atoms), *map(_bond_line, bonds), *charges])


@functools.cache
def _atom_line(atom: _Atom) -> str:
    stated = 0 if _is_usual(*atom) or atom[2] >= _NO_VALENCE else atom[2] or _NO_VALENCE
    return f"%10.4f%10.4f%10.4f {atom[0]:<3} 0  0  0  0  0{stated:3d}  0  0  0  0  0  0\n"


@functools.lru_cache(2**14)
def _bond_line(bond: Bond) -> str:
    return f"{bond[0] + 1:3d}{bond[1] + 1:3d}{bond[2]:3d}  0\n"


def _v3000(atoms: list[_Atom], bonds: list[Bond]) -> str:
    """For numbers that are too wide for the columns of V2000."""
    lines = ["BEGIN CTAB", f"COUNTS {len(atoms)} {len(bonds)} 0 0 0", "BEGIN ATOM"]
    for at, (symbol, charge, valence) in enumerate(atoms, 1):
        more = f" CHG={charge}" * bool(charge) + f" VAL={valence or -1}" * (not _is_usual(symbol, charge, valence))
        lines.append(f"{at} {symbol} %.6f %.6f %.6f 0{more}")
    listed = [f"{at} {order} {first + 1} {second + 1}" for at, (first, second, order) in enumerate(bonds, 1)]
    lines += ["END ATOM", *(["BEGIN BOND", *listed, "END BOND"] if bonds else []), "END CTAB"]
    return "  0  0  0  0  0  0  0  0  0  0999 V3000\n" + "".join(f"M  V30 {line}\n" for line in lines)
