"""What molecules' bond lengths say: their unit, the elements behind their atoms' names, and if they make sense."""

import re
from collections.abc import Sequence

import numpy as np

from efdm_jax.errors import EfdmError
from efdm_jax.molecules.screening import MOST_ATOMS, Molecule, to_others
from efdm_jax.molecules.toolkit import element_of, radius, readings

_UNITS = {"ångström": 1.0, "bohr": 0.529177211, "nm": 10.0, "pm": 0.01}
_WORDS = {"bohr": r"bohrs?|a_?0|a\.?\s?u|atomic.?units?", "nm": r"nm|nanomet\w+", "pm": r"pm|picomet\w+"}
# Ratios to the length of a single bond. A triple bond has 0.78, and the oxygen of uranyl 0.68.
_TOO_NEAR, _SHORT, _LONG, _ADRIFT = 0.6, 0.7, 1.35, 2.5


def interpreted(molecules: list[Molecule], notes: list[str]) -> list[Molecule]:
    """One file's molecules in ångström. A title may give an energy's unit too, so bonds decide among those named."""
    named = [
        tuple(u for u, word in _WORDS.items() if re.search(rf"(?i)(?<![a-z])({word})(?![a-z])", one.title))
        for one in molecules
    ]
    chosen = {}
    for stated in dict.fromkeys(named):
        group = [one for one, units in zip(molecules, named, strict=True) if units == stated]
        shares = {unit: misfit_share(group, unit) for unit in _UNITS}
        unit = chosen[stated] = min(["ångström", *(stated or set().union(*named))], key=shares.__getitem__)
        if shares[unit] > 0.5 and shares[likely := min(shares, key=shares.__getitem__)] < 0.1:
            raise EfdmError(
                f"{group[0].where}: the bond lengths suit {likely}, and not {unit}. Convert the positions to "
                f"ångström, or write `in {likely}` in the comment or title line."
            )
        notes += [f"Positions in {unit}, as the file states, were converted to ångström."] * (unit != "ångström")
    found = (_read_in(chosen[stated], one) for one, stated in zip(molecules, named, strict=True))
    return [one._replace(elements=[element_of(name, one.where) for name in one.elements]) for one in found]


def _read_in(unit: str, one: Molecule) -> Molecule:
    """A name such as HO or CA is of its first letter if that suits its bond, and an atom of both is too large."""
    scale, names = _UNITS[unit], one.elements
    one = one._replace(positions=one.positions * scale, cell=None if one.cell is None else one.cell * scale)
    if all(readings(name) == (name, name, True) for name in set(names)):
        return one
    longer, shorter, exact = zip(*map(readings, names), strict=True)
    as_longer, as_shorter = (_ratios(one._replace(elements=list(shorter)), own) for own in (longer, shorter))
    short = (as_longer < 0.8) & (as_shorter > _SHORT) & (as_shorter < np.where(as_longer < _SHORT, _LONG, 1.08))
    known = (as_longer < _LONG) | exact  # only a bond vouches for a name that is more than a symbol
    return one._replace(elements=np.where(short, shorter, np.where(known, longer, names)).tolist())


def _ratios(one: Molecule, own: Sequence[str] = ()) -> np.ndarray:
    """Each atom's shortest distance, over the length of a single bond. `own` are other elements to try them as."""
    if not 1 < len(one.elements) <= MOST_ATOMS:
        return np.ones(len(one.elements))
    radii = np.array(list(map(radius, one.elements)))
    return (to_others(one) / (radii + (np.array(list(map(radius, own))) if len(own) else radii)[:, None])).min(axis=1)


def misfit_share(molecules: Sequence[Molecule], unit: str = "ångström") -> float:
    """Of the atoms, those whose nearest neighbour is at no distance that their elements could bond at."""
    ratios = np.concatenate([_ratios(_read_in(unit, one)) for one in molecules[:: len(molecules) // 200 + 1]])
    return float(np.sum((ratios < _SHORT) | (ratios > _LONG)) / max(len(ratios), 1))


def check_sense(one: Molecule) -> None:
    ratios = _ratios(one)
    adrift = np.array([name in ("H", "C") for name in one.elements], bool) & (ratios > _ADRIFT) & (len(ratios) > 2)
    mostly = (ratios > _LONG).sum() > max(len(ratios) / 2, 2)
    for atoms, fault in (
        (ratios < _TOO_NEAR, "is too near another for a bond. Is it there twice, or is it of another element?"),
        (adrift, "is far from all others. If a periodic cell tore the molecule in pieces, give its Lattice."),
        (mostly & (ratios > _LONG), "has no bond, like most. Is it in bohr?"),
    ):
        if atoms.any():
            at = int(np.where(atoms, np.vectorize(radius)(one.elements), 0).argmax())  # the largest is the likeliest
            raise EfdmError(f"{one.where}: atom {at + 1}, {one.elements[at]}, {fault} Mend or remove the molecule.")
