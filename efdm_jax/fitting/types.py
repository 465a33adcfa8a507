"""What is fitted to typed sets before training: which classes of slot there are, and how common each is."""

from collections.abc import Iterator

import jax
import numpy as np
from scipy.spatial import KDTree

from efdm_jax.diffusion.typed import Typing
from efdm_jax.molecules import hydrogens
from efdm_jax.sets import PointSets, SetList, sizes_of, typed_sets

_PAIRS = 2**22  # of atoms, at a time
_UNSEEN = 0.1  # the count given to a class that no training set has


def fit_typing(train: SetList, validation: SetList, types: int, slots: int, reach: float) -> Typing:
    """The sets are standardised, with the type in the last column. With a `reach`, hydrogens ride on other atoms.

    Validation sets have a say only in which classes and how many slots there are, as they too must fit.
    """
    sets = train + validation
    if reach:
        sets = list(_skeletons(sets, slots, reach))
        slots = int(sizes_of(sets).max())
        pairs = np.concatenate(sets)[:, 3:].astype(int)
        base = pairs[:, 1].max() + 1
        found, classes = np.unique(pairs[:, 0] * base + pairs[:, 1], return_inverse=True)
        traits = np.column_stack(np.divmod(found, base))
    else:
        traits, classes = np.arange(types)[:, None], np.concatenate(sets)[:, -1].astype(int)
    sizes = sizes_of(sets[: len(train)])
    counts = np.bincount(classes[: sizes.sum()], minlength=len(traits))
    law = np.append(slots * len(sizes) - sizes.sum(), counts) + _UNSEEN
    clouds = [points[:, : -traits.shape[1]] for points in sets[: min(len(train), 500)] if len(points) > 1]
    gaps = np.concatenate([np.ones(1), *(KDTree(cloud).query(cloud, k=2)[0][:, 1] for cloud in clouds)])
    fitted = law / law.sum(), np.bincount(sizes, minlength=slots + 1) / len(sizes), np.median(gaps[gaps > 0])
    return Typing(traits, *(np.asarray(array, np.float32) for array in fitted))


def _skeletons(molecules: SetList, slots: int, reach: float) -> Iterator[np.ndarray]:
    """A row (x, y, z, element, riders) for each carrier."""

    @jax.jit
    @jax.vmap
    def count(atoms: PointSets) -> tuple[jax.Array, jax.Array]:
        rides = hydrogens.riding(atoms, reach)
        return rides.sum(axis=1), atoms.mask & ~rides.any(axis=0)

    chunk = max(_PAIRS // slots**2, 1)
    for start in range(0, len(molecules), chunk):
        atoms = typed_sets(molecules[start : start + chunk], slots)
        riders, carries = jax.device_get(count(atoms))
        rows = np.concatenate([atoms.points, atoms.types[..., None], riders[..., None]], axis=-1)
        yield from PointSets(rows, carries).to_list()
