"""What a call to train means for a directory: a new run, more of the one that is there, or a refusal."""

import dataclasses
import logging
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

from ml_collections import ConfigDict

from efdm_jax.configs.settings import flatten
from efdm_jax.data.collection import Collection
from efdm_jax.data.dataset import Dataset, describe
from efdm_jax.errors import EfdmError
from efdm_jax.runs.run import Run
from efdm_jax.runs.storage import RunDirectory, Trained

log = logging.getLogger(__name__)

# These change neither the data nor the weights, or else the data's fingerprint shows it.
_FREE_SETTINGS: tuple[str, ...] = (
    "data.files",
    "data.encoding",
    "data.decimal",
    "data.window",
    "train.checkpoint_seconds",
)
_FREE_SETTINGS += ("train.fixed",)
# These change only the rounding, so a run can move to a machine that needs other values.
_MACHINE_SETTINGS = ("train.steps_per_dispatch", "train.sets_at_once", "network.remat", "points.remat")
_DURATION = ("train.minutes", "train.steps", "train.replay")


class Plan(NamedTuple):
    run: Run
    fresh: bool  # there are no weights yet
    new_stage: bool  # the step at which to end is still to be added to the run


def plan_training(
    config: ConfigDict,
    found: Collection,
    dataset: Dataset,
    new_run: Callable[[], Run],
    directory: RunDirectory | None,
    extend: bool,
) -> Plan | Trained:
    """The work that is left or, if there is none, the finished run."""
    if directory is None or not directory.holds_run():
        return _first_plan(new_run())
    record = directory.read_record()
    changes = _changes(record, config, found, dataset)
    if not directory.checkpoints.steps():  # a run that never saved any weights may be replaced
        return _first_plan(new_run())

    only_longer = all(key in _DURATION for key in changes)
    if changes and not (only_longer and extend):
        remedy = "Add --extend to train it further" if only_longer else "Repeat its command to resume it"
        told = [text for key, text in changes.items() if not (extend and key in _DURATION)]
        raise EfdmError(
            f"{directory.path} holds another run: {'; '.join(told)}. {remedy}, or choose another directory."
        )
    if not changes and directory.checkpoints.steps()[0] < record["steps"]:
        return Plan(_on_this_machine(directory.read_run(), config), fresh=False, new_stage=False)
    trained = directory.read_trained()
    trained = dataclasses.replace(trained, run=_on_this_machine(trained.run, config))
    if changes:
        return _extension(config, trained)
    if trained.step < trained.run.steps:  # the last checkpoint is damaged
        return Plan(trained.run, fresh=False, new_stage=False)
    log.info("This run has already finished its %d steps. For more, add --extend and a larger total.", trained.step)
    return trained


def _first_plan(run: Run) -> Plan:
    """A replay takes its stages, their schedules and its buckets from the run that it names."""
    if not run.config.train.replay:
        return Plan(run, fresh=True, new_stage=True)
    model = RunDirectory(Path(run.config.train.replay), run.own_network).read_run()
    if model.fingerprint != run.fingerprint or model.config.data.slots != run.config.data.slots or not model.stages:
        raise EfdmError(f"{run.config.train.replay} was not trained on this data. Repeat its command, with --replay.")
    run.stages, run.knots, run.buckets = model.stages, model.knots, model.buckets
    run.first_buckets, run.first_steps = model.first_buckets, model.first_steps
    return Plan(run, fresh=True, new_stage=False)


def _on_this_machine(run: Run, config: ConfigDict) -> Run:
    saved, now = ConfigDict(run.config.to_dict()), flatten(config)
    saved.update_from_flattened_dict(
        {key: now[key] for key in _MACHINE_SETTINGS if key in now and key in flatten(saved)}
    )
    return dataclasses.replace(run, config=saved)


def _extension(config: ConfigDict, trained: Trained) -> Plan:
    run, spent = trained.run, trained.history[-1]["seconds"] / 60 if trained.history else 0.0
    if trained.step < run.steps:
        raise EfdmError("This run has not finished. Repeat its last command first, and then extend it.")
    if config.train.steps <= run.steps and config.train.minutes <= spent:
        raise EfdmError(
            f"With --extend, minutes and steps are the new total. This run has had {run.steps} steps in "
            f"{spent:.1f} minutes, so give more than that."
        )
    run.config.train.update({"minutes": config.train.minutes, "steps": config.train.steps, "replay": ""})
    return Plan(run, fresh=False, new_stage=True)


def _changes(record: dict[str, Any], config: ConfigDict, found: Collection, dataset: Dataset) -> dict[str, str]:
    saved = flatten(ConfigDict(record["config"]))
    asked = saved | {key: tuple(one) if isinstance(one, list) else one for key, one in record["asked"].items()}
    changes = {
        key: f"{key} was {asked[key]!r} and is now {value!r}"
        for key, value in flatten(config).items()
        if key in saved and key not in _FREE_SETTINGS + _MACHINE_SETTINGS and value not in (saved[key], asked[key])
    }
    if record["window"] != (found.window and found.window.text):
        changes["data.window"] = "the window is not the same"
    if record["data_fingerprint"] != dataset.fingerprint() and not any(key.startswith("data.") for key in changes):
        then, now = record["data"], describe(found, dataset.keep)
        counts = [f"{then[key]:,} {key} then, {now[key]:,} now" for key in ("sets", "points") if then[key] != now[key]]
        changes["data"] = (
            f"the data is not the same ({', '.join(counts) or 'as many points, but other values or order'})"
        )
    return changes
