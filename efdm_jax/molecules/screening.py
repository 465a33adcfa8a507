"""Molecules that are not what they seem: torn by a periodic cell, flat drawings, or short of hydrogens."""

import itertools
from collections.abc import Mapping, Sequence
from types import MappingProxyType
from typing import NamedTuple

import numpy as np
import scipy  # it loads `cluster` on first use, which spares every other command the wait
from scipy.spatial.distance import pdist

from efdm_jax.errors import EfdmError
from efdm_jax.molecules.chemistry import atom_distances, bond_orders
from efdm_jax.molecules.toolkit import chem

MOST_ATOMS = 256  # time and memory grow with the pairs of atoms
_SCREENED = 5000  # molecules, evenly spread over the files
_LONGEST_BOND, _FAR = 1.75, 5.0  # ångström


class Molecule(NamedTuple):
    elements: list[str]
    positions: np.ndarray  # (atoms, 3)
    where: str = ""
    cell: np.ndarray | None = None  # (periodic directions, 3)
    said_3d: bool = False
    implicit_hydrogens: int = 0  # by the bonds that the file lists
    fields: Mapping[str, str] = MappingProxyType({})


def screen(molecules: list[Molecule]) -> tuple[list[Molecule], list[str], list[str]]:
    """The molecules made whole, notes, and warnings."""
    joined = [
        _joined(one) if one.cell is not None and 1 < len(one.elements) <= MOST_ATOMS else one for one in molecules
    ]
    torn = sum(not np.array_equal(one.positions, other.positions) for one, other in zip(molecules, joined, strict=True))
    notes = [f"{torn:,} molecule(s) crossed the edge of their periodic cell, and were joined."] if torn else []
    small = [one for one in joined if 1 < len(one.elements) <= MOST_ATOMS]
    flat, warnings = _flatness([one for one in small if len(one.elements) > 3]), []

    sample = small[:: len(small) // _SCREENED + 1]
    among = f"of {len(sample):,} molecules{' that were checked' * (len(sample) < len(small))}"
    doubts = {
        _is_periodic: "have bonds across their periodic cell, as in a crystal or a liquid. The model knows of no cell.",
        _is_in_pieces: f"lie in pieces over {_FAR:g} Å apart. If a periodic cell tore them, give its Lattice.",
        _lacks_hydrogens: "lack hydrogens, so the samples will too, and few will be stable. Add them first.",
    }
    for doubt, text in doubts.items():
        if found := list(filter(doubt, sample)):
            warnings.append(f"{len(found):,} {among}, such as {found[0].where}, {text}")
    gaps = [pdist(one.positions).min() for one in sample if "H" in one.elements]
    if gaps and not 0.6 < (gap := np.median(gaps)) < 1.6:
        # The other doubts go by lengths.
        warnings = [f"The shortest bonds are about {gap:.2g} long. Are the positions in ångström?"]
    return joined, notes, flat + warnings


def _images(cell: np.ndarray) -> np.ndarray:
    """The cell and those around it, in steps of its vectors."""
    return np.array(list(itertools.product((-1, 0, 1), repeat=len(cell))))


def _to_others(molecule: Molecule) -> np.ndarray:
    """(atoms, atoms): the distances, with an infinite one from each atom to itself."""
    return atom_distances(molecule.positions) + np.diag(np.full(len(molecule.elements), np.inf))


def _nearest_images(molecule: Molecule) -> np.ndarray:
    """(atoms, atoms, 3): what to add to the atom of a column to bring it nearest to that of a row."""
    assert molecule.cell is not None
    offsets, cell = molecule.positions - molecule.positions[:, None], molecule.cell
    shifts = -np.round(offsets @ np.linalg.pinv(cell)) @ cell
    best = shifts
    for step in _images(cell) @ cell if np.triu(cell @ cell.T, 1).any() else ():
        nearer = ((offsets + shifts + step) ** 2).sum(axis=-1) < ((offsets + best) ** 2).sum(axis=-1) - 1e-9
        best = np.where(nearer[..., None], shifts + step, best)
    return best


def _joined(molecule: Molecule) -> Molecule:
    """Along the shortest tree that spans the atoms' nearest images."""
    shifts, places = _nearest_images(molecule), molecule.positions
    if not shifts.any():
        return molecule
    lengths = np.linalg.norm(places - places[:, None] + shifts, axis=-1)
    moved, done = np.zeros_like(places), np.arange(len(places)) == 0
    nearest, parent = lengths[0], np.zeros(len(places), int)
    for _ in places[1:]:
        atom = np.where(done, np.inf, nearest).argmin()
        moved[atom], done[atom] = moved[parent[atom]] + shifts[parent[atom], atom], True
        parent, nearest = np.where(lengths[atom] < nearest, atom, parent), np.minimum(lengths[atom], nearest)
    return molecule._replace(positions=places + moved.round(9))


def _radii(molecule: Molecule) -> np.ndarray:
    """(atoms, atoms): the length of a single bond."""
    radii = np.array([chem().GetPeriodicTable().GetRcovalent(element) for element in molecule.elements])
    return radii + radii[:, None]


def _is_periodic(molecule: Molecule) -> bool:
    if molecule.cell is None:
        return False
    steps = _images(molecule.cell)
    offsets, reach = molecule.positions - molecule.positions[:, None], 1.2 * _radii(molecule)
    return any((np.linalg.norm(offsets + step @ molecule.cell, axis=-1) < reach).any() for step in steps if step.any())


def _is_in_pieces(molecule: Molecule) -> bool:
    return molecule.cell is None and scipy.cluster.hierarchy.linkage(pdist(molecule.positions))[-1, 2] > _FAR


def _lacks_hydrogens(molecule: Molecule) -> bool:
    """By the file's own bonds, or as no carbon has any while one has a valence of two or less."""
    if molecule.implicit_hydrogens or "C" not in molecule.elements:
        return molecule.implicit_hydrogens > 0
    names, types = np.unique(molecule.elements, return_inverse=True)
    orders = bond_orders(np.column_stack([molecule.positions, types]), tuple(map(str, names)))[names[types] == "C"]
    return not orders[:, names[types] == "H"].any() and bool((orders.sum(axis=1) <= 2).any())


def _flatness(molecules: Sequence[Molecule]) -> list[str]:
    flat = [one for one in molecules if np.ptp(one.positions, axis=0).min() < 1e-3]
    everything = len(flat) == len(molecules)
    for one in flat:
        if _is_drawing(one, everything):
            raise EfdmError(f"{one.where} is a flat drawing. Molecules need 3-D coordinates, with their hydrogens.")
    if flat and everything:
        return ["Every molecule is flat. If they are 2-D drawings, give them 3-D coordinates first."]
    return []


def _is_drawing(molecule: Molecule, all_flat: bool) -> bool:
    """A molecule that lies in a plane may truly be planar. A drawing has the wrong bond lengths, or a flat methyl."""
    elements = np.array(molecule.elements)
    distances = _to_others(molecule)
    heavy, light = elements != "H", np.isin(elements, ["C", "N", "O"])
    bonds = distances[heavy][:, heavy].min(axis=1) if heavy.sum() > 1 else np.array([_LONGEST_BOND])
    if bonds.min() < 1.05 or ((distances[elements == "C"] < _LONGEST_BOND).sum(axis=1) > 3).any():
        return True
    if heavy.all():
        return not molecule.said_3d and bool(light.any() and np.ptp(bonds) < (0.1 if all_flat else 0.01))
    carried = distances[~heavy][light[distances[~heavy].argmin(axis=1)]].min(axis=1)
    return bool(len(carried)) and np.median(carried) > 0.96 * np.median(bonds)


def misfit_share(molecules: Sequence[Molecule]) -> float:
    """Of the atoms, those whose nearest neighbour is at no distance that their elements could bond at."""
    misfits = [np.zeros(0, bool)]
    for one in (one for one in molecules[:: len(molecules) // 200 + 1] if 1 < len(one.elements) <= MOST_ATOMS):
        ratios = _to_others(one) / _radii(one)
        noble = np.isin(one.elements, ["He", "Ne"])
        misfits.append(np.where(noble, ratios.min(axis=1) < 2, np.abs(np.log(ratios.min(axis=1) + 1e-9)) > 0.3))
    return float(np.concatenate(misfits).sum() / max(sum(map(len, misfits)), 1))
