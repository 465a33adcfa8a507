"""Bonds from distances, by either of two rules, and the scores that follow from them.

`by_valence` suits any molecule. `by_edm` is the protocol of EDM (Hoogeboom et al. 2022), for figures on QM9.
A molecule has a row (x, y, z, type) per atom, in ångström, and `elements` names the types.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from scipy.spatial.distance import cdist

from efdm_jax.molecules.toolkit import chem, quiet_rdkit
from efdm_jax.molecules.valence import SALTS, Structure, fill_valences
from efdm_jax.sets import SetList

# In pm, for orders 1, 2 and 3. The double bonds to P and S are our addition.
_MARGINS = 10, 5, 3
_LENGTHS = (
    "H-H 74, H-C 109, H-N 101, H-O 96, H-F 92, C-C 154, C-N 147, C-O 143, C-F 135, N-N 145, N-O 140, N-F 136, "
    "O-O 148, O-F 142, F-F 142",
    "C-C 134, C-N 129, C-O 120, N-N 125, N-O 121, O-O 121, C-S 163, O-S 146, O-P 148",
    "C-C 120, C-N 116, C-O 113, N-N 110",
)
_RADIUS_MARGIN = 20  # on top of two covalent radii, for a single bond that is not listed
PROTOCOL_ELEMENTS = ("H", "C", "N", "O", "F")

Rule = Callable[[np.ndarray, tuple[str, ...]], Structure]


@functools.cache
def bond_limits(elements: tuple[str, ...]) -> np.ndarray:
    """(3, types, types): the distance in pm below which a pair has a bond of order 1, 2 and 3."""
    radii = np.array([100 * chem().GetPeriodicTable().GetRcovalent(element) for element in elements])
    limits = np.zeros((3, len(elements), len(elements)))
    limits[0] = radii[:, None] + radii + _RADIUS_MARGIN
    for order, (margin, lengths) in enumerate(zip(_MARGINS, _LENGTHS, strict=True)):
        for pair, length in map(str.split, lengths.split(",")):
            if set(pair.split("-")) <= set(elements):
                first, second = map(elements.index, pair.split("-"))
                limits[order, first, second] = limits[order, second, first] = int(length) + margin
    return limits


def types_of(molecule: np.ndarray) -> np.ndarray:
    return molecule[:, 3].astype(int)


def atom_distances(molecule: np.ndarray) -> np.ndarray:
    return cdist(molecule[:, :3], molecule[:, :3])


def bond_orders(molecule: np.ndarray, elements: tuple[str, ...]) -> np.ndarray:
    """(atoms, atoms), by EDM's table. There are no aromatic bonds and no charges."""
    types = types_of(molecule)
    orders = (100 * atom_distances(molecule) < bond_limits(elements)[:, types[:, None], types]).sum(axis=0)
    np.fill_diagonal(orders, 0)
    return orders


def stable_atoms(molecule: np.ndarray, orders: np.ndarray, elements: tuple[str, ...]) -> np.ndarray:
    """Whether each atom's bond orders add up to a usual valence of its element."""
    valences = _valences(elements)
    return np.array(
        [total in valences[type_] for total, type_ in zip(orders.sum(axis=1), types_of(molecule), strict=True)], bool
    )


@functools.cache
def _valences(elements: tuple[str, ...]) -> list[set[int]]:
    return [set(chem().GetPeriodicTable().GetValenceList(element)) for element in elements]


def by_edm(molecule: np.ndarray, elements: tuple[str, ...]) -> Structure:
    """Each bond's order follows from its length alone."""
    orders, valences = bond_orders(molecule, elements), _valences(elements)
    bonds = [(first, second, int(orders[first, second])) for first, second in np.argwhere(np.triu(orders)).tolist()]
    most = [np.inf if -1 in valences[type_] else max(valences[type_]) for type_ in types_of(molecule)]
    valid = len(molecule) > 0 and bool((orders.sum(axis=1) <= most).all())
    return Structure(bonds, [0] * len(molecule), stable_atoms(molecule, orders, elements).tolist(), valid)


def by_valence(molecule: np.ndarray, elements: tuple[str, ...]) -> Structure:
    """Near atoms are bonded, with the orders and any charges that fill their valences."""
    types, distances, (limits, singles) = types_of(molecule), atom_distances(molecule), _single_bonds(elements)
    first, second = np.nonzero(distances < limits[types][:, types])
    once = first < second
    first, second = first[once], second[once]
    ratios = distances[first, second] / singles[types[first], types[second]]
    pairs = list(zip(first.tolist(), second.tolist(), strict=True))
    return fill_valences([elements[type_] for type_ in types.tolist()], pairs, ratios.tolist(), distances)


@functools.cache
def _single_bonds(elements: tuple[str, ...]) -> tuple[np.ndarray, np.ndarray]:
    """(types, types), in ångström: the longest, and the usual length."""
    radii = np.array([100 * chem().GetPeriodicTable().GetRcovalent(element) for element in elements])
    limits, listed = bond_limits(elements)[0], np.isin(elements, PROTOCOL_ELEMENTS)
    bonding = ~np.isin(elements, list(SALTS))
    margins = np.where(listed & listed[:, None], _MARGINS[0], _RADIUS_MARGIN)
    longest = np.maximum(limits, radii + radii[:, None] + _RADIUS_MARGIN)
    return longest * (bonding & bonding[:, None]) / 100, (limits - margins) / 100


def as_rdkit(molecule: np.ndarray, elements: tuple[str, ...], structure: Structure | None = None) -> Any:
    """The graph of all atoms, not sanitised."""
    rdkit, mol = chem(), chem().RWMol()
    for type_ in types_of(molecule):
        mol.AddAtom(rdkit.Atom(elements[type_]))
    for first, second, order in structure.bonds if structure else ():
        mol.AddBond(first, second, rdkit.BondType.values[order])
    for at in np.flatnonzero(structure.charges).tolist() if structure else ():
        mol.GetAtomWithIdx(at).SetFormalCharge(structure.charges[at])  # type: ignore[union-attr]
    return mol


def sanitises(mol: Any) -> bool:
    """Changes `mol`. A molecule without atoms is not valid."""
    steps = chem().SANITIZE_ALL ^ chem().SANITIZE_CLEANUP  # that one would mend a nitrogen of five bonds with charges
    with quiet_rdkit():
        return mol.GetNumAtoms() > 0 and not chem().SanitizeMol(mol, steps, catchErrors=True)


def known_smiles(molecules: SetList, elements: tuple[str, ...], rule: Rule = by_valence) -> set[str]:
    """The whole graphs of those real molecules that are valid."""
    graphs = (as_rdkit(molecule, elements, rule(molecule, elements)) for molecule in molecules)
    return {chem().MolToSmiles(mol) for mol in graphs if sanitises(mol)}


def chemistry(
    molecules: SetList, elements: tuple[str, ...], known: set[str], rule: Rule = by_valence
) -> dict[str, float]:
    """The shares that EDM asks for, and those in one piece and with no net charge, which validity does not demand."""
    stable, strings, whole, neutral = [], [], 0, 0
    for molecule in molecules:
        structure = rule(molecule, elements)
        stable.append(structure.stable)
        neutral += not sum(structure.charges)
        mol = as_rdkit(molecule, elements, structure)
        whole += len(chem().GetMolFrags(mol)) == 1
        if structure.valid and sanitises(mol):
            pieces = chem().GetMolFrags(mol, asMols=True, sanitizeFrags=False)
            strings.append(chem().MolToSmiles(max(pieces, key=lambda piece: piece.GetNumAtoms())))
    distinct = set(strings)
    return {
        "atom_stability": _share(sum(map(sum, stable)), sum(map(len, stable))),
        "molecule_stability": _share(sum(bool(atoms) and all(atoms) for atoms in stable), len(molecules)),
        "validity": _share(len(strings), len(molecules)),
        "uniqueness": _share(len(distinct), len(strings)),
        "novelty": _share(len(distinct - known), len(distinct)),
        "connected": _share(whole, len(molecules)),
        "neutral": _share(neutral, len(molecules)),
    }


def element_counts(molecules: SetList, elements: Sequence[str]) -> np.ndarray:
    """(molecules, types)."""
    return np.array([np.bincount(types_of(molecule), minlength=len(elements)) for molecule in molecules])


def _share(count: float, total: int) -> float:
    return float(count / total) if total else 0.0
