"""Bond orders and formal charges that fill the valences of a molecule's atoms, as far as its bond lengths allow.

An aromatic ring gets a Kekulé form. A bond's `ratio` is its length over that of a single bond of the same elements.
"""

import functools
import heapq
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from efdm_jax.molecules.toolkit import chem

Bond = tuple[int, int, int]  # two atoms, and the order
Fit = tuple[float, int, bool]  # the cost of an atom's valence, its charge, and whether it is filled

_MAY_BE_DOUBLE, _MAY_BE_TRIPLE, _MUST_BE_MULTIPLE = 0.96, 0.84, 0.81  # below these ratios
_DOUBLE, _TRIPLE = 0.92, 0.81  # the ratios below which, other things being equal, a bond is taken for one
# Costs, in this order of importance. The differences between ratios come last.
_UNFILLED, _CHARGED, _HYPERVALENT = 10.0, 1.0, 0.15
_STRAIGHT = 0.95  # an angle of 144 degrees
_ANY = -1  # in RDKit's lists of valences
_BITS, _MOST_STATES = 4, 4096
SALTS = {"Li": 1, "Na": 1, "K": 1, "Rb": 1, "Cs": 1, "Mg": 2, "Ca": 2, "Sr": 2, "Ba": 2}  # ions, which have no bonds
# Each element's ions, as (valence, charge). Those of the second table need a neighbour that shares the charge.
_IONS = {"N": (4, 1), "P": (4, 1), "As": (4, 1), "S": (3, 1), "Se": (3, 1), "I": (2, 1), "B": (4, -1), "Al": (4, -1)}
_SHARED = {"O": (1, -1), "S": (1, -1), "Se": (1, -1), "N": (2, -1)}
# And those that have just so many neighbours.
_BY_DEGREE = {("O", 1): (3, 1), ("O", 2): (3, 1), ("C", 1): (3, -1), ("P", 6): (6, -1), ("Cl", 4): (4, 3)}
_BY_DEGREE |= {(halogen, 0): (0, -1) for halogen in ("F", "Cl", "Br", "I")}


class Structure(NamedTuple):
    bonds: list[Bond]
    charges: list[int]
    stable: list[bool]  # for each atom: its valence is filled
    valid: bool  # there are atoms, and none has too many bonds


def fill_valences(
    symbols: Sequence[str], pairs: Sequence[Sequence[int]], ratios: Sequence[float], distances: np.ndarray
) -> Structure:
    """The fewest unfilled valences, then the fewest charges, and then the higher orders on the shorter bonds."""
    orders = [1 + (ratio < _MUST_BE_MULTIPLE) for ratio in ratios]
    neighbours: list[list[int]] = [[] for _ in symbols]
    totals = [0] * len(symbols)
    for (first, second), order in zip(pairs, orders, strict=True):
        neighbours[first].append(second)
        neighbours[second].append(first)
        totals[first] += order
        totals[second] += order
    fits = [
        _fits_among(atom, symbols, neighbours, distances) if symbol in _SHARED else _fits(symbol, len(neighbours[atom]))
        for atom, symbol in enumerate(symbols)
    ]
    spare = [len(own) - 1 - total for own, total in zip(fits, totals, strict=True)]
    open_bonds = {
        at: pair
        for at, pair in enumerate(pairs)
        if ratios[at] < _MAY_BE_DOUBLE and spare[pair[0]] > 0 and spare[pair[1]] > 0
    }
    for at, more in _raised(open_bonds, ratios, orders, fits, totals):
        orders[at] += more
        totals[pairs[at][0]] += more
        totals[pairs[at][1]] += more
    found = [own[total] if total < len(own) else (0, 0, False) for own, total in zip(fits, totals, strict=True)]
    bonds = [(first, second, order) for (first, second), order in zip(pairs, orders, strict=True)]
    return Structure(bonds, [fit[1] for fit in found], [fit[2] for fit in found], min(spare, default=-1) >= 0)


def _fits_among(atom: int, symbols: Sequence[str], neighbours: list[list[int]], distances: np.ndarray) -> list[Fit]:
    """For an atom whose charges depend on its neighbours."""
    symbol, near, shared, oxide = symbols[atom], neighbours[atom], False, False
    for other in near:
        # Beside only hydrogen and saturated carbon, an atom that lacks a bond is a radical, and no anion.
        shared |= symbols[other] != "H" and (symbols[other] != "C" or len(neighbours[other]) < 4)
        oxide |= symbol == "N" and symbols[other] == "O" and len(neighbours[other]) == 1
    fits = _fits(symbol, len(near), shared, oxide)
    if symbol == "N" and len(near) == 2:  # two neighbours take four bonds only in a line, as in an azide
        straight = distances[near[0], near[1]] > _STRAIGHT * (distances[atom, near[0]] + distances[atom, near[1]])
        return fits if straight else fits[:4]
    return fits


@functools.cache
def _fits(symbol: str, degree: int, shared: bool = False, oxide: bool = False) -> list[Fit]:
    """For each sum of bond orders that the atom can bear."""
    valences = [] if symbol in SALTS else list(chem().GetPeriodicTable().GetValenceList(symbol))
    if _ANY in valences:
        return [(0, 0, True)] * (2 * degree + 3)
    neutral = {valence: (_HYPERVALENT * (valence - valences[0]), 0, True) for valence in valences}
    ions = _IONS.get(symbol), _SHARED.get(symbol) if shared else None, _BY_DEGREE.get((symbol, degree))
    # A charge that could sit on either is put on nitrogen if positive, most of all an oxide's, and on oxygen if not.
    filled = {
        valence: (_CHARGED * (1 - (0.1 + 0.3 * oxide) * (symbol == ("N" if charge > 0 else "O"))), charge, True)
        for valence, charge in filter(None, (*ions, (0, SALTS[symbol]) if symbol in SALTS else None))
    } | neutral
    fits: list[Fit] = []
    for total in range(max(filled) + 1):
        lacking = min((valence - total for valence in valences if valence > total), default=0)
        if total not in filled and not lacking:
            break
        fits.append(filled.get(total, (_UNFILLED * lacking, 0, False)))
    return [(0, 0, False)] * degree + [filled[degree]] if degree in filled and degree >= len(fits) else fits


def _raised(
    bonds: dict[int, Sequence[int]],
    ratios: Sequence[float],
    orders: list[int],
    fits: list[list[Fit]],
    totals: list[int],
) -> list[tuple[int, int]]:
    """The bonds to raise, and by how much, at the least cost.

    By dynamic programming from bond to bond. A state packs into one integer what has been added to each atom that
    still has bonds to come. Few have, as the bonds are taken breadth first.
    """
    sequence = _breadth_first(bonds)
    last = {atom: at for at in sequence for atom in bonds[at]}
    states: dict[int, tuple[float, tuple[tuple[int, int], ...]]] = {0: (0.0, ())}
    for at in sequence:
        double, triple = ratios[at] - _DOUBLE, ratios[at] - _TRIPLE
        gains = [0.0, double, double + triple][orders[at] - 1 : 2 + (ratios[at] < _MAY_BE_TRIPLE)]
        ends = [
            (_BITS * atom, fits[atom][totals[atom] : totals[atom] + 2**_BITS], last[atom] == at) for atom in bonds[at]
        ]
        following: dict[int, tuple[float, tuple[tuple[int, int], ...]]] = {}
        for state, (cost, raised) in states.items():
            for more, gain in enumerate(gains):
                key, total = state, cost + gain
                for shift, own, done in ends:
                    if (added := (state >> shift) % 2**_BITS) + more >= len(own):
                        break
                    key += (-added if done else more) << shift
                    total += own[added + more][0] if done else 0
                else:
                    if key not in following or total < following[key][0]:
                        following[key] = total, (*raised, (at, more)) if more else raised
        crowded = len(following) > _MOST_STATES
        states = dict(heapq.nsmallest(_MOST_STATES, following.items(), lambda one: one[1][0])) if crowded else following
    return list(states[0][1])


def _breadth_first(bonds: dict[int, Sequence[int]]) -> list[int]:
    around: dict[int, list[int]] = {}
    for at, pair in bonds.items():
        for atom in pair:
            around.setdefault(atom, []).append(at)
    sequence: dict[int, None] = {}
    while around:
        queue = [next(iter(around))]
        for atom in queue:
            for at in around.pop(atom, ()):
                sequence[at] = None
                queue += bonds[at]
    return list(sequence)
