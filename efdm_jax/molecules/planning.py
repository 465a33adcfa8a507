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
from efdm_jax.runs.inheriting import earlier_run, inherited
from efdm_jax.runs.planning import summarise
from efdm_jax.runs.privacy import without_rows
from efdm_jax.runs.run import Run
from efdm_jax.runs.storage import named_run
from efdm_jax.sets import PointSets, SetList, sizes_of, typed_sets
from efdm_jax.tables.attributes import Column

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


def like_earlier(config: ConfigDict, found: Collection) -> Collection:
    """With the elements and the properties of any run that training starts from."""
    if not config.train.start_from:
        return found
    record = named_run(config.train.start_from, None).read_record()
    types, names = tuple(record["types"]), [column.name for column in found.covariates]
    if record["config"]["domain"] != config.domain:
        raise EfdmError("The run to start from is not of molecules. Name one that is, such as pretrained:qm9.")
    if strange := [element for element in found.types if element not in types]:
        raise EfdmError(
            f"These molecules have {', '.join(strange)}, and the model to start from knows only {', '.join(types)}."
        )
    rows, table = np.concatenate(found.sets), np.full((len(found.sets), len(record["properties"])), np.nan)
    rows[:, 3] = np.array(list(map(types.index, found.types)))[rows[:, 3].astype(int)]
    for at, name in enumerate(record["properties"]):
        if name in names and found.settings is not None:
            table[:, at] = found.settings[:, names.index(name)]
    if unused := [name for name in names if name not in record["properties"]]:
        found.warnings.append(f"Not learned, as the model to start from lacks them: {', '.join(unused)}.")
    columns, sets = tuple(map(Column, record["properties"])), split_rows(rows, sizes_of(found.sets))
    return dataclasses.replace(found, sets=sets, types=types, covariates=columns, settings=table if columns else None)


def plan_molecules(config: ConfigDict, found: Collection, dataset: Dataset, network: Network | None = None) -> Run:
    (config, asked), earlier = inherited(config, network), earlier_run(config, network)
    space = earlier.space if earlier else isotropic_space(np.concatenate(dataset.train)[:, :3])
    run = summarise(config, found, dataset, space, slots := molecule_slots(config, found, dataset), network)
    run.asked |= asked
    former = earlier.summary.required_typing if earlier else None
    train, validation = (list(map(space.standardise_typed, part)) for part in (dataset.train, dataset.validation))
    if config.data.reach:
        typing = skeleton_typing(train, validation, slots, config.data.reach / float(space.scale[0]), former)
    else:
        typing = fit_typing(train, np.arange(len(found.types))[:, None], slots)
    run.summary = run.summary._replace(typing=typing)
    if earlier and former:  # the weights know lengths and properties in its units
        typing = typing._replace(spacing=former.spacing, quantiles=former.quantiles)
        run = dataclasses.replace(run, summary=run.summary._replace(typing=typing), properties=earlier.properties)
    elif found.covariates and answers(run) and config.method.property_share:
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


def skeleton_typing(
    train: SetList, validation: SetList, slots: int, reach: float, former: Typing | None = None
) -> Typing:
    """Validation molecules have a say only in which classes and how many slots there are, as they too must fit."""
    skeletons = list(_skeletons(train + validation, slots, reach))
    rows, sizes = np.concatenate(skeletons), sizes_of(skeletons)
    codes = rows[:, 3] * MOST_ATOMS + rows[:, 4]
    found = np.unique(codes) if former is None else former.traits @ [MOST_ATOMS, 1]
    if strange := np.sum(~np.isin(codes, found)):
        raise EfdmError(
            f"{strange:,} atom(s) have a number of hydrogens that the first model never saw on their element. "
            "Leave those molecules out, or train from nothing."
        )
    classes = np.searchsorted(found, codes)
    sets = split_rows(np.column_stack([rows[:, :3], classes]), sizes)[: len(train)]
    typing = fit_typing(sets, np.column_stack(np.divmod(found, MOST_ATOMS)).astype(int), int(sizes.max()))
    sums = np.zeros((len(sizes), (parts := content(typing.traits)).shape[1]), np.float32)
    np.add.at(sums, np.arange(len(sizes)).repeat(sizes), parts[classes + 1])
    formulas = np.unique(sums[: len(train)], axis=0, return_counts=True)
    return typing._replace(formulas=np.column_stack(formulas).astype(np.float32))


def _skeletons(molecules: SetList, slots: int, reach: float) -> Iterator[np.ndarray]:
    """A row (x, y, z, element, hydrogens) for each carrier."""

    @jax.jit
    @jax.vmap
    def count(atoms: PointSets) -> tuple[jax.Array, jax.Array]:
        bonds = hydrogens.bonded(atoms, reach)
        return bonds.sum(axis=1), atoms.mask & ~bonds.any(axis=0)

    chunk = max(_PAIRS // slots**2, 1)
    for start in range(0, len(molecules), chunk):
        atoms = typed_sets(molecules[start : start + chunk], slots)
        attached, carries = jax.device_get(count(atoms))
        rows = np.concatenate([atoms.points, atoms.types[..., None], attached[..., None]], axis=-1)
        yield from PointSets(rows, carries).to_list()
