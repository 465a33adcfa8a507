"""Writing molecules as multi-frame .xyz or as .sdf, in ångström. Atoms are written just as they were generated."""

import functools
import logging
from collections.abc import Iterable
from pathlib import Path

import numpy as np

from efdm_jax.errors import EfdmError
from efdm_jax.molecules.chemistry import by_valence
from efdm_jax.molecules.toolkit import chem
from efdm_jax.molecules.valence import Bond
from efdm_jax.tables.files import replacing

log = logging.getLogger(__name__)

_MOST_IN_V2000, _NO_VALENCE = 999, 15
_Atom = tuple[str, float, float, float, int, int | None]  # its element, place and charge, and any valence to state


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

    The text is that which RDKit writes. Building its molecule atom by atom would take most of the time.
    """
    bonds, charges, stable, valid = by_valence(molecule, elements)
    bonds, charges = (bonds, charges) if valid else ([], [0] * len(molecule))
    totals, atoms = [0] * len(molecule), []
    for first, second, order in bonds:
        totals[first] += order
        totals[second] += order
    for (x, y, z, type_), charge, total in zip(molecule.tolist(), charges, totals, strict=True):
        symbol = elements[int(type_)]  # where its valence is not stated, a reader adds hydrogens up to the usual one
        atoms.append((symbol, x, y, z, charge, None if total == _usual_valence(symbol, charge) else total))
    narrow = not (np.abs(molecule[:, :3]) >= 9999.9999).any() and max(len(atoms), len(bonds)) <= _MOST_IN_V2000
    table = (_v2000 if narrow else _v3000)(atoms, bonds)
    fields = f">  <valid>\n{valid:d}\n\n>  <stable>\n{valid and all(stable):d}\n\n"
    return f"{title}\n     RDKit          3D\n\n{table}M  END\n{fields}$$$$\n", valid


@functools.cache
def _usual_valence(symbol: str, charge: int) -> int | None:
    organic = symbol in ("H", "B", "C", "N", "O", "F", "P", "S", "Cl", "Br", "I")
    return chem().GetPeriodicTable().GetDefaultValence(symbol) if organic and not charge else None


def _v2000(atoms: list[_Atom], bonds: list[Bond]) -> str:
    lines = [f"{len(atoms):3d}{len(bonds):3d}  0  0  0  0  0  0  0  0999 V2000\n"]
    lines += [f"{x:10.4f}{y:10.4f}{z:10.4f}{_atom_fields(symbol, valence)}" for symbol, x, y, z, _, valence in atoms]
    lines += map(_bond_line, bonds)
    lines += [f"M  CHG  1{at:4d}{atom[4]:4d}\n" for at, atom in enumerate(atoms, 1) if atom[4]]
    return "".join(lines)


@functools.cache
def _atom_fields(symbol: str, valence: int | None) -> str:
    stated = 0 if valence is None or valence >= _NO_VALENCE else valence or _NO_VALENCE
    return f" {symbol:<3} 0  0  0  0  0{stated:3d}  0  0  0  0  0  0\n"


@functools.lru_cache(2**14)
def _bond_line(bond: Bond) -> str:
    return f"{bond[0] + 1:3d}{bond[1] + 1:3d}{bond[2]:3d}  0\n"


def _v3000(atoms: list[_Atom], bonds: list[Bond]) -> str:
    """For numbers that are too wide for the columns of V2000."""
    lines = ["BEGIN CTAB", f"COUNTS {len(atoms)} {len(bonds)} 0 0 0", "BEGIN ATOM"]
    for at, (symbol, x, y, z, charge, valence) in enumerate(atoms, 1):
        more = f" CHG={charge}" * bool(charge) + f" VAL={valence or -1}" * (valence is not None)
        lines.append(f"{at} {symbol} {x:.6f} {y:.6f} {z:.6f} 0{more}")
    listed = [f"{at} {order} {first + 1} {second + 1}" for at, (first, second, order) in enumerate(bonds, 1)]
    lines += ["END ATOM", *(["BEGIN BOND", *listed, "END BOND"] if bonds else []), "END CTAB"]
    return "  0  0  0  0  0  0  0  0  0  0999 V3000\n" + "".join(f"M  V30 {line}\n" for line in lines)
