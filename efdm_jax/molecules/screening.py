"""Molecules that are not what they seem: torn by a periodic cell, flat drawings, or short of hydrogens."""

import itertools
from collections.abc import Mapping
from types import MappingProxyType
from typing import NamedTuple

import numpy as np
import scipy  # it loads `sparse` on first use, which spares every other command the wait

from efdm_jax.errors import EfdmError
from efdm_jax.molecules.chemistry import atom_distances, bond_orders
from efdm_jax.molecules.toolkit import radius

MOST_ATOMS = 256  # time and memory grow with the pairs of atoms
_SCREENED = 5000  # molecules, evenly spread over the files
_LONGEST_BOND = 1.75  # ångström


class Molecule(NamedTuple):
    elements: list[str]
    positions: np.ndarray  # (atoms, 3)
    where: str = ""
    cell: np.ndarray | None = None  # (periodic directions, 3)
    title: str = ""  # any text that may state its unit
    fields: Mapping[str, str] = MappingProxyType({})
    said_3d: bool = False
    implicit_hydrogens: int = 0  # by the bonds that the file lists


def screen(molecules: list[Molecule]) -> list[str]:
    """Refuse drawings and crystals, and give warnings of what is unusual but is read as it stands."""
    small = [one for one in molecules if 1 < len(one.elements) <= MOST_ATOMS]
    flat = [one for one in small if len(one.elements) > 3 and np.ptp(one.positions, axis=0).min() < 1e-3]
    all_flat = len(flat) == sum(len(one.elements) > 3 for one in small) > 0
    if one := next((one for one in flat if _is_drawing(one, all_flat)), None):
        raise EfdmError(f"{one.where} is a flat drawing. Molecules need 3-D coordinates, with their hydrogens.")
    if one := next(filter(_is_periodic, small), None):
        raise EfdmError(
            f"{one.where} has bonds across its periodic cell, as in a crystal, and the model knows of no cell. "
            'To learn such frames as free clusters, give them pbc="F F F".'
        )
    warnings = ["Every molecule is flat. If they are 2-D drawings, give them 3-D coordinates first."] * all_flat
    if bare := list(filter(_lacks_hydrogens, sample := small[:: len(small) // _SCREENED + 1])):
        warnings.append(
            f"{len(bare):,} of {len(sample):,} molecules that were checked, such as {bare[0].where}, lack hydrogens, "
            "so the samples will too, and few will be stable. Add them first."
        )
    return warnings


def _images(cell: np.ndarray) -> np.ndarray:
    """The cell and those around it, in steps of its vectors."""
    return np.array(list(itertools.product((-1, 0, 1), repeat=len(cell))))


def to_others(molecule: Molecule) -> np.ndarray:
    """(atoms, atoms): the distances, with an infinite one from each atom to itself."""
    return atom_distances(molecule.positions) + np.diag(np.full(len(molecule.elements), np.inf))


def _nearest_images(places: np.ndarray, cell: np.ndarray) -> np.ndarray:
    """(atoms, atoms, 3): what to add to the atom of a column to bring it nearest to that of a row."""
    offsets = places - places[:, None]
    best = shifts = -np.round(offsets @ np.linalg.pinv(cell)) @ cell
    for step in _images(cell) @ cell if np.triu(cell @ cell.T, 1).any() else ():
        nearer = ((offsets + shifts + step) ** 2).sum(axis=-1) < ((offsets + best) ** 2).sum(axis=-1) - 1e-9
        best = np.where(nearer[..., None], shifts + step, best)
    return best


def joined(molecule: Molecule) -> Molecule:
    """Along the shortest tree that spans the atoms' nearest images."""
    if molecule.cell is None or not 1 < len(places := molecule.positions) <= MOST_ATOMS:
        return molecule
    if not (shifts := _nearest_images(places, molecule.cell)).any():
        return molecule
    tree = scipy.sparse.csgraph.minimum_spanning_tree(1 + np.linalg.norm(places - places[:, None] + shifts, axis=-1))
    (order, parents), moved = scipy.sparse.csgraph.breadth_first_order(tree, 0, directed=False), np.zeros_like(places)
    for atom in order[1:]:
        moved[atom] = moved[parents[atom]] + shifts[parents[atom], atom]
    return molecule._replace(positions=places + moved.round(9))


def _is_periodic(molecule: Molecule) -> bool:
    if molecule.cell is None:
        return False
    radii, offsets = np.array(list(map(radius, molecule.elements))), molecule.positions - molecule.positions[:, None]
    shifts = (step @ molecule.cell for step in _images(molecule.cell) if step.any())
    return any((np.linalg.norm(offsets + shift, axis=-1) < 1.2 * (radii + radii[:, None])).any() for shift in shifts)


def _lacks_hydrogens(molecule: Molecule) -> bool:
    """By the file's own bonds, or as no carbon has any while one has a valence of two or less."""
    if molecule.implicit_hydrogens or "C" not in molecule.elements:
        return molecule.implicit_hydrogens > 0
    names, types = np.unique(molecule.elements, return_inverse=True)
    orders = bond_orders(np.column_stack([molecule.positions, types]), tuple(map(str, names)))[names[types] == "C"]
    return not orders[:, names[types] == "H"].any() and bool((orders.sum(axis=1) <= 2).any())


def _is_drawing(molecule: Molecule, all_flat: bool) -> bool:
    """A molecule that lies in a plane may truly be planar. A drawing has the wrong bond lengths, or a flat methyl."""
    elements = np.array(molecule.elements)
    distances = to_others(molecule)
    heavy, light = elements != "H", np.isin(elements, ["C", "N", "O"])
    bonds = distances[heavy][:, heavy].min(axis=1) if heavy.sum() > 1 else np.array([_LONGEST_BOND])
    if bonds.min() < 1.05 or ((distances[elements == "C"] < _LONGEST_BOND).sum(axis=1) > 3).any():
        return True
    if heavy.all():
        return not molecule.said_3d and bool(light.any() and np.ptp(bonds) < (0.1 if all_flat else 0.01))
    carried = distances[~heavy][light[distances[~heavy].argmin(axis=1)]].min(axis=1)
    return bool(len(carried)) and np.median(carried) > 0.96 * np.median(bonds)
