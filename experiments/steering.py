"""Rewards, edits, likelihoods, completions and fine-tuning of default models, against known answers.

python -m experiments.steering --only=rewards_poisson,edits
"""

import json
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import jax
import numpy as np
from absl import app
from scipy.spatial import KDTree
from sklearn.metrics import roc_auc_score

import efdm_jax
from efdm_jax.runs.storage import RunDirectory
from efdm_jax.sampling.likelihood import poisson_log_prob
from efdm_jax.sets import SetList
from efdm_jax.tables.samples import write_samples
from experiments import counted, structure
from experiments.runner import RUNS, chosen, efdm, machine, minutes, record

MINUTES = {"poisson": 2, "hill": 2, "cox": 2, "strips": 2, "thomas": 2}
TILTS = {"count": (0, 2.0), "region": (1, 2.0), "against": (1, -1.5)}  # the count that is rewarded, and how far
STEERED, SCORED = 150, 200


def drawn(name: str, num: int, seed: int) -> SetList:
    rng = np.random.default_rng(seed)
    return [(getattr(counted, name, None) or structure.structured.PROCESSES[name])(rng) for _ in range(num)]


def trained(name: str, sets: int = 20_000, *flags: str, tag: str = "") -> Path:
    if name == "mirror":
        return structure.trained("mirror-10")
    (workdir := Path(RUNS.value) / f"steering-{name}{tag}").parent.mkdir(parents=True, exist_ok=True)
    if not workdir.exists():
        write_samples(table := workdir.with_suffix(".npz"), drawn(name, sets, 1), structure.COORDS)
        efdm("train", f"--workdir={workdir}", f"--data={table}", minutes(MINUTES.get(name, 1.5)), *flags)
    return workdir


def rewards(name: str) -> dict[str, Any]:
    """The mean of all points and of those on the right; the exact ones are by weighting a million sets."""
    model, counts, results = efdm_jax.load(trained(name)), counted.counts_of(drawn(name, 10**6, 2)), {}
    for case, (column, deviations) in TILTS.items():
        each, exact = counted.tilted(counts, column, deviations)

        def reward(points: Any, presence: Any, each: float = each, column: int = column) -> Any:
            return each * presence @ (jax.nn.sigmoid((points[:, 0] - 0.5) / 0.01) if column else 1 + 0 * presence)

        ours = counted.counts_of(model.sample(jax.random.key(0), STEERED, reward=reward).to_list())
        error = ours.std(axis=0) / STEERED**0.5
        results[case] = {"each": each, "exact": exact.tolist(), "model": ours.mean(0).tolist(), "error": error.tolist()}
    return {"plain": counts.mean(axis=0).tolist(), **results}


def is_whole(points: np.ndarray) -> bool:
    return len(points) > 0 and len(points) % 2 == 0 and KDTree(points).query(points * [-1, 1])[0].max() < 0.03


def edits() -> dict[str, Any]:
    """Of mirror sets that lost a point. One is kept if the edit has a point within a fifth of a deviation of it."""
    model, broken = efdm_jax.load(trained("mirror")), [points[1:] for points in drawn("mirror", 300, 3)]
    scale, results = np.concatenate(broken).std(axis=0), {}
    for strength in (0.2, 0.3, 0.4):
        new = model.edit(jax.random.key(0), broken, strength).to_list()
        gaps = [KDTree(after / scale).query(before / scale)[0] for before, after in zip(broken, new, strict=True)]
        results[str(strength)] = {"whole": np.mean(list(map(is_whole, new))), "kept": np.mean(np.hstack(gaps) < 0.2)}
    for existence in ("first", "joint"):
        model.sample(jax.random.key(1), 200, existence=existence)
        began, sets = time.monotonic(), model.sample(jax.random.key(0), 1000, existence=existence).to_list()
        results[existence] = {"rate": 1000 / (time.monotonic() - began), "whole": np.mean(list(map(is_whole, sets)))}
        results[existence]["auc"] = structure.judged("mirror", sets).auc
    return results


def closed_form(name: str) -> dict[str, Any]:
    sets = drawn(name, SCORED, 3)
    exact = [counted.poisson_log_density(name, points) for points in sets]
    errors = efdm_jax.load(trained(name)).log_prob(jax.random.key(0), sets) - exact
    return {"mean_error": errors.mean(), "mean_absolute_error": np.abs(errors).mean()}


def unusual(name: str) -> dict[str, Any]:
    """Through `efdm score`. Unseen sizes are a few points of a set, or three sets in one."""
    workdir, real, rng = (
        trained(name),
        [one for one in drawn(name, SCORED, 3) if len(one) > 5],
        np.random.default_rng(0),
    )
    pool = np.concatenate(real)
    odd = {"shuffled": [rng.choice(pool, len(one), replace=False) for one in real[:60]]}
    odd["large"] = [np.vstack(real[at : at + 4]) for at in range(0, 120, 4)]
    odd["small"] = [rng.choice(one, 3, replace=False) for one in real[:30]]
    write_samples(table := workdir / "given.npz", [*real, *(one for sets in odd.values() for one in sets)], "xy")
    efdm("score", f"--workdir={workdir}", f"--data={table}", f"--out={workdir}/scores.csv")
    scores = np.genfromtxt(workdir / "scores.csv", delimiter=",", names=True)
    usual, *others = np.split(scores, np.cumsum([len(real), *map(len, odd.values())])[:-1])
    found = {
        kind: roc_auc_score([0] * len(usual) + [1] * len(rows), np.append(usual["unusual"], rows["unusual"]))
        for kind, rows in zip(odd, others, strict=True)
    }
    poisson = poisson_log_prob(RunDirectory(workdir).read_run(), real).mean()
    return {"log_density": usual["log_density"].mean(), "poisson": poisson, "auc": found}


def completions() -> dict[str, Any]:
    model, results = efdm_jax.load(trained("strips")), {}
    for seen in (6, 18):
        halves = [half for one in drawn("strips", 2000, 3) if len(half := one[one[:, 0] < 0.5]) == seen][:20]
        region = [-np.inf, -np.inf, 0.5, np.inf]
        sizes = [
            model.sample(jax.random.key(at), 50, observed=one, region=region).sizes for at, one in enumerate(halves)
        ]
        results[str(seen)] = {"model": np.mean(sizes) - seen, "exact": counted.strips_hidden_mean(seen)}
    return results


def fine_tuning() -> dict[str, Any]:
    """On 100 sets of a looser Thomas process, in other units."""
    sides = {"new": (), "tuned": (f"--start_from={trained('thomas')}",)}
    models = {side: efdm_jax.load(trained("looser", 100, *flags, tag=f"-{side}")) for side, flags in sides.items()}
    real, results = drawn("looser", 1500, 3), {}
    for side, model in models.items():
        auc = structure.told_apart(model.sample(jax.random.key(0), 1000).to_list(), real[:1000], real[1000:]).auc
        results[side] = {"auc": auc, "log_density": model.log_prob(jax.random.key(0), real[:SCORED], draws=16).mean()}
    return results


CASES: dict[str, Callable[[], dict[str, Any]]] = {one.__name__: one for one in (edits, completions, fine_tuning)}
for task, names in {rewards: "poisson cox thomas", closed_form: "poisson hill", unusual: "thomas mirror"}.items():
    CASES |= {f"{task.__name__}_{name}": partial(task, name) for name in names.split()}


def main(_: list[str]) -> None:
    for case in chosen(CASES):
        record("steering", case, {"machine": machine(), **(result := CASES[case]())})
        print(case, json.dumps(result))


if __name__ == "__main__":
    app.run(main)
