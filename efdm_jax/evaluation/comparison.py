"""Several runs on the same data, scored side by side, as written to comparison.json."""

import dataclasses
import logging
from collections import Counter
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np

from efdm_jax.configs.settings import flatten
from efdm_jax.data.collection import SPLITS
from efdm_jax.data.dataset import Dataset
from efdm_jax.errors import EfdmError
from efdm_jax.evaluation.classical import CLASSICAL, KernelEstimate
from efdm_jax.evaluation.copies import copy_check
from efdm_jax.evaluation.distances import distances_of_each, mean_of_defined
from efdm_jax.evaluation.draws import Draw, timed_draws
from efdm_jax.evaluation.published import published_rows
from efdm_jax.evaluation.scores import noise_floor, over_draws
from efdm_jax.evaluation.two_sample import TwoSampleTest
from efdm_jax.evaluation.unusual import held_out_likelihood
from efdm_jax.methods import method_entry
from efdm_jax.runs.run import Run
from efdm_jax.runs.storage import RunDirectory, Trained
from efdm_jax.sampling.batches import BatchSampler
from efdm_jax.sets import SetList

log = logging.getLogger(__name__)

# Runs that differ only in these are repeats of one experiment.
_REPEAT_SETTINGS = ("seed", "data.files", "train.checkpoint_seconds", "train.fixed", "sample.batch_size", "evaluate.")


@dataclasses.dataclass(frozen=True)
class Comparison:
    scores: dict[str, Any]
    examples: dict[str, SetList]  # by label: one draw, in the data's units
    train: SetList
    test: SetList
    coords: tuple[str, ...]


class Experiments(NamedTuple):
    """What was drawn from each group of runs that differ only in their seed."""

    run: Run  # the first
    dataset: Dataset
    num: int
    seeds: int
    draws: dict[str, list[SetList]]  # by label
    about: dict[str, dict[str, Any]]  # by label: the runs and their cost


def draw_experiments(paths: Sequence[Path], num: int | None, seeds: int | None, sample_folder: Path) -> Experiments:
    runs = _read_runs(paths)
    first = next((trained for trained in runs.values() if trained.dataset), None)
    if first is None or first.dataset is None:
        raise EfdmError("None of these runs has its data.npz, which holds the test sets. Put one back to compare.")
    options = first.run.config.evaluate
    found = Experiments(first.run, first.dataset, num or options.num, seeds or options.seeds, {}, {})
    for label, group in _experiments(runs).items():
        draws = []
        for path in group:
            log.info("%s: %s", label, path)
            draws += timed_draws(runs[path], found.num, found.seeds, sample_folder)
        found.draws[label], names = [draw.sets for draw in draws], [path.resolve().name for path in group]
        found.about[label] = {"label": label, "runs": names, "cost": cost([runs[path] for path in group], draws)}
        sampler = BatchSampler(runs[group[0]].run, runs[group[0]].params)
        found.about[label]["likelihood"] = held_out_likelihood(sampler, found.dataset, found.num)
    return found


def compare(experiments: Experiments, classical: bool = True) -> Comparison:
    """One row per experiment, over its training seeds and its sampling seeds."""
    run, dataset, num, seeds = experiments[:4]
    train, validation, test = (run.places(dataset.thinned(split)) for split in SPLITS)
    against_test = TwoSampleTest(run.space, run.coords, validation, test)

    def classified(sets: SetList) -> dict[str, Any]:
        return {
            "classifier": {key: value for key, value in against_test(sets).items() if key in ("auc", "low", "high")}
        }

    def scaled(sets: SetList) -> SetList:
        return [run.space.standardise(points) for points in run.places(sets)]

    def w1s(draws: list[SetList]) -> dict[str, Any]:
        return over_draws(distances_of_each(list(map(scaled, draws)), scaled(test)))

    rows, others, examples = [], [], {}
    for label, draws in experiments.draws.items():
        examples[label] = run.places(draws[0])
        scores = {"copy_check": copy_check(scaled(draws[0]), scaled(test), scaled(train))["ratio"]} | classified(
            examples[label]
        )
        rows.append(experiments.about[label] | scores | w1s(draws))
    if classical:
        estimate = KernelEstimate(run, train, validation)
        for label, poisson in CLASSICAL.items():
            drawn = [estimate.sets(seed, num, poisson) for seed in range(seeds)]
            scores = w1s(drawn)
            others.append({"label": label, "bandwidth": estimate.bandwidth, **scores, **classified(drawn[0])})
            examples[label] = drawn[0]
    floor, floor_sets = noise_floor(scaled(train), scaled(test), num)
    sets = {"generated": num, "floor": floor_sets, "train": len(train), "test": len(test)}
    published = published_rows(run.config.data.to_dict(), run.account["rows"])
    scores = {"sets": sets, "sampling_seeds": seeds, "rows": rows, "classical": others}
    return Comparison(
        scores | {"floor": floor | classified(train[:num]), "published": published}, examples, train, test, run.coords
    )


def _read_runs(paths: Sequence[Path]) -> dict[Path, Trained]:
    """All runs are opened and checked before any is sampled from."""
    if not paths:
        raise EfdmError("Name the runs to compare, as in `efdm compare runs/efdm runs/fddm --out=DIR`.")
    runs: dict[Path, Trained] = {}
    for path in paths:
        if any(path.resolve() == other.resolve() for other in runs):
            raise EfdmError(f"{path} is named twice. Name each run once.")
        runs[path] = RunDirectory(path).read_trained(with_data=not any(run.dataset for run in runs.values()))
        if runs[path].run.fingerprint != runs[paths[0]].run.fingerprint:
            raise EfdmError(
                f"{path} was trained on other data than {paths[0]}, or on another split of it, so their scores "
                "cannot be compared. Train both with the same data flags."
            )
    return runs


def _experiments(runs: dict[Path, Trained]) -> dict[str, list[Path]]:
    """The runs by label: the method's name, and a directory's too where that is not enough."""
    groups: dict[str, list[Path]] = {}
    for path, trained in runs.items():
        settings = {k: v for k, v in flatten(trained.run.config).items() if not k.startswith(_REPEAT_SETTINGS)}
        groups.setdefault(repr(sorted(settings.items())), []).append(path)
    titles = [method_entry(runs[group[0]].run.config.method).title for group in groups.values()]
    names, labels = Counter(path.resolve().name for path in runs), {}
    for title, group in zip(titles, groups.values(), strict=True):
        name = group[0].resolve().name
        labels[title if titles.count(title) == 1 else f"{title}: {name if names[name] == 1 else group[0]}"] = group
    return labels


def cost(repeats: list[Trained], draws: list[Draw]) -> dict[str, Any]:
    return {
        "parameters": sum(np.size(leaf) for leaf in jax.tree.leaves(repeats[0].params)),
        "training_steps": float(np.mean([trained.step for trained in repeats])),
        "training_seconds": mean_of_defined([one.history[-1]["seconds"] if one.history else None for one in repeats]),
        "finished": all(trained.step >= trained.run.steps for trained in repeats),
        "passes": draws[0].passes if draws else None,
        "sets_per_second": float(np.median([draw.sets_per_second for draw in draws])) if draws else None,
    }
