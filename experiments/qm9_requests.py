"""Formulas, fragments and dipoles of held-out molecules, put to a model as a chemist would put them."""

from collections import Counter
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np
from scipy.sparse.csgraph import breadth_first_order
from scipy.spatial.distance import cdist

from efdm_jax import Model
from efdm_jax.molecules import outside
from efdm_jax.molecules.chemistry import bond_orders, stable_atoms, types_of
from efdm_jax.molecules.hydrogens import HYDROGEN
from efdm_jax.sets import SetList

EACH = 20  # samples for one request


def drawn(model: Model, key: Any, num: int, **options: Any) -> SetList:
    sets = model.sample(key, num, **options)
    return [
        np.column_stack([points, types])[mask]
        for points, types, mask in zip(sets.points, sets.types, sets.mask, strict=True)
    ]


def _picked(seed: int, count: int, num: int) -> Iterator[tuple[Any, int]]:
    for row in np.random.default_rng(seed).permutation(count)[: num // EACH]:
        yield jax.random.fold_in(jax.random.key(seed), row), row


def _sound(molecule: np.ndarray, elements: tuple[str, ...]) -> dict[str, bool]:
    orders = bond_orders(molecule, elements)
    stable = bool(stable_atoms(molecule, orders, elements).all())
    whole = len(breadth_first_order(orders, 0, return_predecessors=False)) == len(molecule)
    return {"stable": stable, "stable_and_whole": stable and whole}


def means(rows: list[dict[str, Any]]) -> dict[str, float]:
    return {name: float(np.mean([row[name] for row in rows])) for name in rows[0]}


def formulas(model: Model, real: SetList, _: Any, seed: int, num: int) -> dict[str, float]:
    rows = []
    for key, row in _picked(seed, len(real), num):
        counts = Counter(types_of(real[row]))
        text = "".join(f"{model.types[at]}{count}" for at, count in counts.items())
        for one in drawn(model, key, EACH, formula=text):
            rows.append({"kept": Counter(types_of(one)) == counts, **_sound(one, model.types)})
    return means(rows)


def fragments(model: Model, real: SetList, _: Any, seed: int, num: int) -> dict[str, float]:
    """Of 3 to 6 heavy atoms, spreading along the bonds from a random one, and without their hydrogens."""
    rng, rows = np.random.default_rng(seed), []
    for key, row in _picked(seed, len(real), num):
        heavy = real[row][types_of(real[row]) != HYDROGEN]
        order = breadth_first_order(bond_orders(heavy, model.types), rng.integers(len(heavy)), False, False)
        part = heavy[order[: rng.integers(3, 7)]]
        fragment = [model.types[at] for at in types_of(part)], part[:, :3]
        for one in drawn(model, key, EACH, fragment=fragment):
            rows.append({"kept": cdist(part, one).min(axis=1).max() < 1e-4, **_sound(one, model.types)})
    return means(rows)


def dipoles(model: Model, real: SetList, values: Any, seed: int, num: int) -> dict[str, float]:
    """Ignoring a request means handing in free samples. A sample that xTB cannot handle counts as one of those."""
    asked, found, own, rows = [], [], [], []
    for key, row in _picked(seed, len(real), num):
        own.append(abs(outside.dipole(real[row], model.types) - values[row]))
        for one in drawn(model, key, EACH, given={"dipole": values[row]}):
            asked.append(values[row])
            found.append(outside.dipole(one, model.types))
            rows.append(_sound(one, model.types))
    free = drawn(model, jax.random.key(seed), min(num, 1000))
    free_dipoles = np.array([outside.dipole(one, model.types) for one in free])
    ignoring = np.nanmean(np.abs(np.array(asked)[:, None] - free_dipoles), axis=1)
    errors = np.where(np.isnan(found), ignoring, np.abs(np.subtract(found, asked)))
    figures = {"error": errors, "ignoring": ignoring, "on_real": own, "failed": np.isnan(found)}
    return means(rows) | {name: float(np.nanmean(figure)) for name, figure in figures.items()}
