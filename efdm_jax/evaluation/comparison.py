"""Several runs on the same data, scored side by side, as written to comparison.json."""

import dataclasses
import logging
from collections import Counter
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import jax
import numpy as np

from efdm_jax.configs.settings import flatten
from efdm_jax.errors import EfdmError
from efdm_jax.evaluation.classical import CLASSICAL, KernelEstimate
from efdm_jax.evaluation.copies import copy_check
from efdm_jax.evaluation.distances import distances, mean_of_defined
from efdm_jax.evaluation.draws import Draw, timed_draws
from efdm_jax.evaluation.published import published_rows
from efdm_jax.evaluation.scores import noise_floor, over_draws
from efdm_jax.molecules.scores import Scorer, summary
from efdm_jax.runs.storage import RunDirectory, Trained
from efdm_jax.sets import SetList

log = logging.getLogger(__name__)

_TITLES = {"efdm": "EFDM", "fddm": "FDDM", "idm": "IDM", "tddm": "TDDM", "tddmv": "TDDMv"}
# Runs that differ only in these are repeats of one experiment.
_REPEAT_SETTINGS = ("seed", "data.files", "train.checkpoint_seconds", "sample.batch_size", "evaluate.")


@dataclasses.dataclass(frozen=True)
class Comparison:
    scores: dict[str, Any]
    examples: dict[str, SetList]  # by label: one draw, in the data's units
    train: SetList
    test: SetList
    coords: tuple[str, ...]


def compare(
    paths: Sequence[Path], num: int | None, seeds: int | None, sample_folder: Path, classical: bool = True
) -> Comparison:
    """One row per experiment, over its training seeds and `seeds` sampling seeds."""
    runs = _read_runs(paths)
    first = next((trained for trained in runs.values() if trained.dataset), None)
    if first is None or first.dataset is None:
        raise EfdmError("None of these runs has its data.npz, which holds the test sets. Put one back to compare.")
    num, seeds = num or first.run.config.evaluate.num, seeds or first.run.config.evaluate.seeds
    train, test = (first.run.places(first.dataset.thinned(split)) for split in ("train", "test"))

    def scaled(sets: SetList) -> SetList:
        return [first.run.space.standardise(points) for points in sets]

    scorer = Scorer(first.run, first.dataset) if first.run.types else None
    rows, examples = [], {}
    for label, group in _experiments(runs).items():
        draws = []
        for path in group:
            log.info("%s: %s", label, path)
            draws += timed_draws(runs[path], num, seeds, sample_folder)
        examples[label] = draws[0].sets
        if scorer:
            scores = scorer.scores([draw.sets for draw in draws])
        else:
            scores = {"copy_check": copy_check(scaled(draws[0].sets), scaled(test), scaled(train))["ratio"]}
            scores |= over_draws([distances(scaled(draw.sets), scaled(test)) for draw in draws])
        about = {"label": label, "runs": [path.resolve().name for path in group]}
        rows.append(about | scores | {"cost": cost([runs[path] for path in group], draws)})

    if scorer:
        return Comparison(summary(first.run, first.dataset, scorer, num, rows), examples, train, test, first.run.coords)
    others = []
    if classical:
        estimate = KernelEstimate(first.run, train, first.run.places(first.dataset.thinned("validation")))
        for label, poisson in CLASSICAL.items():
            drawn = [estimate.sets(seed, num, poisson) for seed in range(seeds)]
            scores = over_draws([distances(scaled(sets), scaled(test)) for sets in drawn])
            others.append({"label": label, "bandwidth": estimate.bandwidth, **scores})
            examples[label] = drawn[0]
    floor, floor_sets = noise_floor(scaled(train), scaled(test), num)
    sets = {"generated": num, "floor": floor_sets, "train": len(train), "test": len(test)}
    published = published_rows(first.run.config.data.to_dict(), first.run.account["rows"])
    scores = {"sets": sets, "sampling_seeds": seeds, "rows": rows, "classical": others}
    scores |= {"floor": floor, "published": published}
    return Comparison(scores, examples, train, test, first.run.coords)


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
    titles = [method_title(runs[group[0]].run.config.method.name) for group in groups.values()]
    names, labels = Counter(path.resolve().name for path in runs), {}
    for title, group in zip(titles, groups.values(), strict=True):
        name = group[0].resolve().name
        labels[title if titles.count(title) == 1 else f"{title}: {name if names[name] == 1 else group[0]}"] = group
    return labels


def method_title(method: str) -> str:
    name = method.removesuffix("_paper").removesuffix("_typed").removesuffix("_molecular")
    return _TITLES.get(name, name) + ", paper recipe" * method.endswith("_paper")


def cost(repeats: list[Trained], draws: list[Draw]) -> dict[str, Any]:
    return {
        "parameters": sum(np.size(leaf) for leaf in jax.tree.leaves(repeats[0].params)),
        "training_steps": float(np.mean([trained.step for trained in repeats])),
        "training_seconds": mean_of_defined([one.history[-1]["seconds"] if one.history else None for one in repeats]),
        "finished": all(trained.step >= trained.run.steps for trained in repeats),
        "passes": draws[0].passes if draws else None,
        "sets_per_second": float(np.median([draw.sets_per_second for draw in draws])) if draws else None,
    }
