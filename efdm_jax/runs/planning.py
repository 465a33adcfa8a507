"""Planning a run: what is fitted to the training sets, and decided from them, before the first step."""

import copy
import dataclasses
import logging
from typing import Any

import numpy as np
from ml_collections import ConfigDict

from efdm_jax.classifier.links import Links
from efdm_jax.configs.recipes import SIZES
from efdm_jax.data.collection import SPLITS, Collection, split_rows
from efdm_jax.data.dataset import Dataset, describe, kept_size, thin
from efdm_jax.diffusion.reference import Reference, sharp_level
from efdm_jax.errors import EfdmError
from efdm_jax.fitting.covariates import Covariates, check_count
from efdm_jax.fitting.hidden import HiddenCount, fit_hidden
from efdm_jax.fitting.reference import finest_scale, fit_reference, size_knots
from efdm_jax.fitting.space import Space, fit_space
from efdm_jax.fitting.tails import chances_past_largest, fit_tail
from efdm_jax.fitting.tilts import fit_size_tilts
from efdm_jax.fitting.types import fit_typing
from efdm_jax.methods.efdm import Efdm
from efdm_jax.methods.protocol import DataSummary
from efdm_jax.networks.protocol import Network, TakesPoints, traits_of
from efdm_jax.runs.budget import affordable_buckets
from efdm_jax.runs.choosing import choose, choose_beside
from efdm_jax.runs.histories import fit_history
from efdm_jax.runs.inheriting import earlier_run, inherited, like_knots
from efdm_jax.runs.overwriting import file_digests
from efdm_jax.runs.privacy import without_rows
from efdm_jax.runs.run import Run, marks_type, network_of
from efdm_jax.sets import SetList, sizes_of
from efdm_jax.tables import limits
from efdm_jax.training.stages import stage

log = logging.getLogger(__name__)

_FEW_SETS = 50
_HEADROOM = 3  # a sample may be so many times as large as any training set
_PAST_THE_SLOTS = 0.05  # the share of the tail of sizes that is left out, short of that
_COUNT_STEPS_A_MINUTE, _MOST_COUNT_STEPS = 1500, 12_000
_FINEST_FOR_POINTS = 0.004  # standardised; an exact rule is kept to about this


def event_slots(config: ConfigDict, found: Collection, dataset: Dataset, network: Network | None = None) -> int:
    limits.check_dimensions(len(found.coords))
    check_count(found.covariates)
    sizes = np.array([kept_size(len(one), dataset.keep) for one in dataset.train])
    slots = largest = int(sizes.max())
    most = max(largest, min(_HEADROOM * largest + 8, limits.MOST_SLOTS))
    if config.data.history:
        slots = most
    elif _has_tail(config, network) and not (tail := fit_tail(sizes, 1)).hard:
        slots = min(int(tail.quantile(largest + 0.5, _PAST_THE_SLOTS)) + 1, most)
    slots = config.data.slots or slots
    limits.check_slots(slots, dataset.keep, traits_of(network_of(config, network)).all_pairs)
    return slots


def _has_tail(config: ConfigDict, network: Network | None) -> bool:
    """Whether sizes go past the largest seen. They do where a set costs what its own size does, whatever the slots."""
    first = config.method.name in ("efdm", "fddm", "idm") and config.method.recipe == "default"
    traits = traits_of(network_of(config, network))
    return first and not config.data.history and traits.fewest_slots is not None and not traits.all_pairs


def training_slots(run: Run, dataset: Dataset) -> int:
    """Those that are there only for the tail of sizes would be padding, but for the room that existence needs."""
    if run.config.data.slots or not _has_tail(run.config, run.own_network):
        return run.summary.slots
    largest = min(kept_size(int(sizes_of(dataset.train).max()), dataset.keep), run.summary.slots)
    return int(run.room.most(np.arange(largest + 1)).max()) if run.room else largest


def plan_run(config: ConfigDict, found: Collection, dataset: Dataset, network: Network | None = None) -> Run:
    """For points at fixed places, such as events: each axis is scaled by itself, and large sets may be thinned."""
    config, asked = inherited(config, network)
    slots, dim = event_slots(config, found, dataset, network), len(found.coords)
    pooled = np.concatenate(dataset.train)[:, :dim]
    space = fit_space(pooled, dataset.owners, config.data.snap)
    run = summarise(config, found, dataset, space, slots, network, f" A generated set has at most {slots:,} points.")
    run.asked |= asked
    if found.types and not found.marks:
        typed = list(map(space.standardise_typed, dataset.thinned("train")))
        run.summary = run.summary._replace(typing=fit_typing(typed, np.arange(len(found.types))[:, None], slots))
    run = _with_attributes(run, found, dataset)
    steps = min(config.train.steps or int(_COUNT_STEPS_A_MINUTE * config.train.minutes), _MOST_COUNT_STEPS)
    if config.data.history:
        if not isinstance(run.method, Efdm):
            raise EfdmError("--history needs efdm, fddm or idm in the default recipe.")
        run.history = fit_history(run, dataset, steps)
    if isinstance(run.method, Efdm) and run.method.known:
        hurried = affordable_buckets(config, True, 0) < 1.5
        run.hidden = _hidden_count(run, dataset, steps // 3 if hurried else steps)
    return without_rows(run, dataset)


@stage("Fitting the sizes and the map")
def summarise(
    config: ConfigDict,
    found: Collection,
    dataset: Dataset,
    space: Space,
    slots: int,
    network: Network | None,
    remark: str = "",
) -> Run:
    """Fit the reference process to the training sets, and to nothing else."""
    rng, dim = np.random.default_rng(config.data.seed), len(found.coords)
    marked = dataset.thinned("train")
    sets = [points[:, :dim] for points in marked]
    sizes, sites = sizes_of(sets), space.standardise(space.sites)
    fitting, whole = np.minimum(sizes, slots), [space.encode(rng, points[:, :dim]) for points in dataset.train]
    earlier = earlier_run(config, network)
    options = ConfigDict(config.reference.to_dict() | ({"detail": False} if config.data.history and len(sites) else {}))
    beyond = chances_past_largest(fitting, slots) if _has_tail(config, network) else np.zeros(slots + 1)
    reference = fit_reference(rng, whole, fitting, beyond, sites, options)
    sets = [space.encode(rng, points) for points in sets]
    links = Links(found.marks, space.standardise, marked) if found.marks else None
    chosen, reason = ({}, "") if earlier else _chosen(config, sets, space, reference, network, links)
    asked, config = {key: config[key] for key in chosen}, copy.deepcopy(config)
    config.update_from_flattened_dict(chosen)
    by_points = config.get("points", {}).get("size") in SIZES and isinstance(network_of(config, network), TakesPoints)
    if by_points and sharp_level(reference) is None:  # beside this network, sharp edges cost little
        reference = fit_reference(rng, whole, fitting, beyond, sites, options, frugal=False)
    finest = min(finest_scale(sets, reference), _FINEST_FOR_POINTS if by_points else np.inf)

    account = describe(found, dataset.keep)
    account["files"] = file_digests(config.data)
    notes = _decisions(dataset, space, found.coords, remark) + _on_the_density(reference)
    if reason:
        notes.append(f"{reason} An option such as --config=events:small picks a size of the point transformer.")
    if settings := [f"{key}={value}" for key, value in chosen.items() if value != asked[key]]:
        notes.append(f"With it go {', '.join(settings)}.")
    account["notes"] += notes
    for note in notes:
        log.info("%s", note)
    if too_large := np.sum(sizes > slots):
        account["notes"].append(
            f"{too_large:,} training set(s) are larger than the {slots:,} slots and are thinned to fit."
        )
        log.warning("%s", account["notes"][-1])
    knots, law = size_knots(fitting), np.bincount(fitting, minlength=slots + 1) / len(fitting)
    knots = like_knots(knots, earlier.summary.size_knots) if earlier else knots
    law = law * (1 - beyond.sum()) + beyond
    summary = DataSummary(dim, slots, finest, reference, knots.astype(np.float32), law.astype(np.float32))
    crs = found.system
    run = Run(config, found.coords, space, summary, account, dataset.fingerprint(), (), found.types, found.seam, crs)
    return dataclasses.replace(run, window=found.window, own_network=network, asked=asked)


@stage("Fitting marks and covariates")
def _with_attributes(run: Run, found: Collection, dataset: Dataset) -> Run:
    if found.marks:
        if not isinstance(run.method, Efdm) and "kind" not in run.config.get("marks", ()):
            raise EfdmError("Learning marks, times or types needs efdm, fddm or idm in the default recipe for events.")
        values = np.concatenate(dataset.train)[:, len(run.coords) :]
        if (blank := np.isnan(values).all(axis=0)).any():
            name = found.marks[blank.argmax()].name
            raise EfdmError(f"No point of the training sets has a value of {name!r}. Leave that mark out.")
        run = dataclasses.replace(run, marks=marks_type(run.config).fit(found.marks, values, dataset.owners))
    if found.covariates:
        run.check_conditionable("Learning from covariates")
        run.covariates = Covariates.fit(found.covariates, dataset.covariates["train"])
        features, reference = run.covariates.features(run.covariates.table), run.summary.reference
        rates, weights = (np.asarray(array, float) for array in (reference.fill_rates, reference.fill_weights))
        sizes = sizes_of(dataset.thinned("train")).clip(max=run.summary.slots)
        run.tilts = fit_size_tilts(features, sizes, run.summary.slots, rates, weights)
    return run


@stage("Fitting the counts for completions")
def _hidden_count(run: Run, dataset: Dataset, steps: int) -> HiddenCount:
    rng, dim, sides = np.random.default_rng(run.config.data.seed), len(run.coords), []
    for split in SPLITS[:2]:
        sets = [thin(rng, rows, run.summary.slots) for rows in dataset.thinned(split)]
        rows = np.concatenate(sets)
        rows = np.hstack([run.space.standardise(rows[:, :dim]), run.marks.numbers(rng, rows[:, dim:])])
        sides.append((split_rows(rows, sizes_of(sets)), run.covariates.features(dataset.covariates_of(split))))
    clock = None if run.marks.clock is None else dim + run.marks.classes[: run.marks.clock].count(0)
    return fit_hidden(rng, run.summary, run.tilts, sides, clock, steps)


def _chosen(
    config: ConfigDict, sets: SetList, space: Space, reference: Reference, network: Network | None, links: Links | None
) -> tuple[dict[str, Any], str]:
    smooth = sharp_level(reference, bool(config.data.history)) is None
    if "points" not in config or not isinstance(network_of(config, network), TakesPoints):
        return choose_beside(config, sets, bool(len(space.sites)), smooth), ""
    ticks = len(space.mean) == 1 and len(space.sites) > len(reference.means)  # of a clock, and too many to be places
    return choose(config, sets, bool(len(space.sites)) and not ticks, smooth, links)


def _decisions(dataset: Dataset, space: Space, coords: tuple[str, ...], remark: str) -> list[str]:
    notes = [
        f"{len(dataset.train):,} sets are for training, {len(dataset.validation):,} for validation and "
        f"{len(dataset.test):,} for testing.{remark}"
    ]
    if dataset.periods:
        notes.append("They are split by time, with the latest for testing.")
    if len(dataset.train) < _FEW_SETS:
        notes.append("So few training sets say little of how sets vary, and the scores will be rough.")
    undo = "(--config.data.snap=False turns this off)"
    if len(space.sites):
        notes.append(
            f"The points sit on {len(space.sites):,} fixed sites, and so will the samples {undo}. "
            "A site that is in fewer than ten sets is not kept, but moved or merged with a near one."
        )
    if len(space.warp):
        notes.append("Some points lie far from the rest. They stay, and the model sees the way to them shortened.")
    if space.step.any():
        steps = ", ".join(f"{name} to {step:g}" for name, step in zip(coords, space.step, strict=True) if step)
        notes.append(f"The data is rounded ({steps}), and so will the samples be {undo}.")
    return notes


def _on_the_density(reference: Reference) -> list[str]:
    if len(reference.parts):
        return [f"The map of the points has fine detail, and takes {np.sum(reference.parts[..., 0] > 0):,} Gaussians."]
    classes = len(reference.class_weights)
    return [f"Sites are used together or not at all, in {classes} patterns."] if classes else []
