"""Planning a run on molecules: one scale for all axes, a slot for every atom, and the types of their skeletons."""

import dataclasses
import logging
from collections.abc import Iterator

import jax
import numpy as np
from ml_collections import ConfigDict

from efdm_jax.data.collection import Collection, split_rows
from efdm_jax.data.dataset import Dataset
from efdm_jax.diffusion.typed import Typing
from efdm_jax.errors import EfdmError
from efdm_jax.fitting.space import isotropic_space
from efdm_jax.fitting.types import fit_typing
from efdm_jax.molecules import hydrogens
from efdm_jax.molecules.asking import answers
from efdm_jax.molecules.requests import content
from efdm_jax.molecules.screening import MOST_ATOMS
from efdm_jax.networks.protocol import Network
from efdm_jax.runs.planning import summarise
from efdm_jax.runs.privacy import without_rows
from efdm_jax.runs.run import Run
from efdm_jax.sets import PointSets, SetList, sizes_of, typed_sets

log = logging.getLogger(__name__)

_LEVELS = 51  # of the quantiles of a property
_PAIRS = 2**22  # of atoms, at a time


def molecule_slots(config: ConfigDict, found: Collection, dataset: Dataset, network: Network | None = None) -> int:
    largest = int(sizes_of(dataset.train + dataset.validation).max())
    if largest > MOST_ATOMS:
        raise EfdmError(f"A molecule has {largest:,} atoms, and the limit is {MOST_ATOMS}. Leave the large ones out.")
    if 0 < config.data.slots < largest:
        raise EfdmError(f"A molecule of {largest} atoms does not fit into {config.data.slots} slots. Raise data.slots.")
    return config.data.slots or largest


def plan_molecules(config: ConfigDict, found: Collection, dataset: Dataset, network: Network | None = None) -> Run:
    slots, space = molecule_slots(config, found, dataset), isotropic_space(np.concatenate(dataset.train)[:, :3])
    run = summarise(config, found, dataset, space, slots, network)
    train, validation = (list(map(space.standardise_typed, part)) for part in (dataset.train, dataset.validation))
    if config.data.reach:
        typing = skeleton_typing(train, validation, slots, config.data.reach / float(space.scale[0]))
    else:
        typing = fit_typing(train, np.arange(len(found.types))[:, None], slots)
    run.summary = run.summary._replace(typing=typing)
    if found.covariates and answers(run) and config.method.property_share:
        table = dataset.covariates_of("train")
        if (blank := np.isnan(table).all(axis=0)).any():
            raise EfdmError(f"No training molecule has a value of {found.covariates[blank.argmax()].name!r}.")
        quantiles = np.nanquantile(table, np.linspace(0, 1, _LEVELS), axis=0).T.astype(np.float32)
        summary = run.summary._replace(typing=typing._replace(quantiles=quantiles))
        run = dataclasses.replace(run, summary=summary, properties=tuple(column.name for column in found.covariates))
        run.account["notes"].append(f"Samples can be --given these properties: {', '.join(run.properties)}.")
        log.info("%s", run.account["notes"][-1])
    elif found.covariates and not found.incidental:
        raise EfdmError("Properties need efdm in the default recipe for molecules. Leave out --covariates.")
    return without_rows(run, dataset)


def skeleton_typing(train: SetList, validation: SetList, slots: int, reach: float) -> Typing:
    """Validation molecules have a say only in which classes and how many slots there are, as they too must fit."""
    skeletons = list(_skeletons(train + validation, slots, reach))
    rows, sizes = np.concatenate(skeletons), sizes_of(skeletons)
    base = rows[:, 4].max() + 1
    found, classes = np.unique(rows[:, 3] * base + rows[:, 4], return_inverse=True)
    sets = split_rows(np.column_stack([rows[:, :3], classes]), sizes)[: len(train)]
    typing = fit_typing(sets, np.column_stack(np.divmod(found, base)).astype(int), int(sizes.max()))
    sums = np.zeros((len(sizes), (parts := content(typing.traits)).shape[1]), np.float32)
    np.add.at(sums, np.arange(len(sizes)).repeat(sizes), parts[classes + 1])
    formulas = np.unique(sums[: len(train)], axis=0, return_counts=True)
    return typing._replace(formulas=np.column_stack(formulas).astype(np.float32))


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
