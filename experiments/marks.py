"""Marks and times: how much of each link the model keeps, and whether the verdict sees a link that is lost.

python -m experiments.marks --data=FOLDER
"""

import json
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import numpy as np
import polars as pl
from absl import app
from scipy.spatial.distance import cdist
from scipy.stats import spearmanr

import efdm_jax
from efdm_jax.cli.process import prepare_process
from efdm_jax.data.collection import split_rows
from efdm_jax.data.dataset import Dataset
from efdm_jax.evaluation.checks import all_checks
from efdm_jax.evaluation.spacing import in_metres
from efdm_jax.runs.storage import RunDirectory
from efdm_jax.sets import SetList, sizes_of
from experiments.runner import DATA, RUNS, chosen, efdm, machine, minutes, record

DAILY = "--time=time", "--every=day", "--with_time"
POINTS, TRIES, FRESH = 60_000, 20, 700
Links = Callable[[SetList], dict[str, float]]


def tornado_links(sets: SetList) -> dict[str, float]:
    """Rows are longitude, latitude, EF, length, width, deaths and the hour."""
    _, _, grade, length, _, deaths, _ = np.concatenate(sets).T
    east, nearest = [], []
    for rows in (one for one in sets if len(one) > 1):
        places = in_metres(rows[:, :2], rows[:, :2].mean(axis=0))
        apart, later = cdist(places, places) + np.diag(np.full(len(rows), np.inf)), rows[:, -1] - rows[:, -1:]
        east.append((rows[:, 0] > rows[:, :1])[(apart < 50e3) & (later > 0) & (later < 2)])
        nearest.append(np.hstack([rows, rows[apart.argmin(axis=1)]]))
    pairs = np.concatenate(nearest)
    return {
        "deaths from EF3 and above": deaths[grade >= 3].sum() / deaths.sum(),
        "EF and length": spearmanr(grade, length).statistic,
        "the later lies east": np.concatenate(east).mean(),
        "minutes to the nearest": 60 * np.median(np.abs(pairs[:, 6] - pairs[:, 13])),
        "EF and the nearest's": np.corrcoef(pairs[:, 2], pairs[:, 9])[0, 1],
    }


def swarm(rng: np.random.Generator) -> np.ndarray:
    """Clusters that each have one kind, and drift east. Rows are x, y, kind, a, b and the hour."""
    owner = np.arange(count := 1 + rng.poisson(3)).repeat(1 + rng.poisson(6, count))
    age, a = rng.uniform(0, 4, len(owner)), rng.normal(size=len(owner)).round(2)
    places = rng.uniform(0, 10, (count, 2))[owner] + age[:, None] * [0.25, 0] + rng.normal(0, 0.15, (len(owner), 2))
    b = (a > 2.05) * (1 + rng.poisson(2, len(owner)))
    hour = np.floor(60 * (rng.uniform(0, 20, count)[owner] + age)) / 60
    return np.column_stack([places, rng.choice(3, count, p=[0.5, 0.3, 0.2])[owner], a, b, hour])


def swarm_links(sets: SetList) -> dict[str, float]:
    *_, a, b, _ = np.concatenate(sets).T
    alike, east = [], []
    for rows in (one for one in sets if len(one) > 5):
        apart = cdist(rows[:, :2], rows[:, :2]) + np.diag(np.full(len(rows), np.inf))
        alike.append((rows[np.argsort(apart)[:, :5], 2] == rows[:, 2:3]).ravel())
        east.append((rows[:, 0] > rows[:, :1])[(apart < 1) & (rows[:, -1] > rows[:, -1:])])
    return {
        "neighbours of like kind": np.concatenate(alike).mean(),
        "the later lies east": np.concatenate(east).mean(),
        "b > 0 where a > 2.05": np.mean(b[a > 2.05] > 0),
        "a > 2.05 where b > 0": np.mean(a[b > 0] > 2.05),
    }


def shuffled(rng: np.random.Generator, sets: SetList, columns: slice, within: bool = False) -> SetList:
    """Those columns move together, among the points of each set or of all."""
    parts = [one.copy() for one in sets] if within else [np.concatenate(sets)]
    for rows in parts:
        rows[:, columns] = rng.permutation(rows[:, columns])
    return split_rows(np.concatenate(parts), sizes_of(sets))


def tornado_flags() -> list[str]:
    return [f"--data={DATA.value}/tornadoes.csv.gz", *DAILY, "--marks=EF,length,width,deaths"]


def swarm_flags() -> list[str]:
    rng, file = np.random.default_rng(1), Path(RUNS.value) / "swarms.parquet"
    rows = np.concatenate(sets := [swarm(rng) for _ in range(3000)])
    times = np.datetime64("2000-01-01", "ms") + 60_000 * np.rint(
        60 * rows[:, -1] + 1440 * np.arange(len(sets)).repeat(sizes_of(sets))
    ).astype(int)
    table = pl.DataFrame(rows[:, :5], ["x", "y", "kind", "a", "b"]).with_columns(time=times)
    file.parent.mkdir(parents=True, exist_ok=True)
    table.with_columns(pl.col("kind").cast(int)).write_parquet(file)
    return [f"--data={file}", *DAILY, "--marks=kind:category,a,b"]


def learned(name: str, train_flags: list[str], duration: float, links: Links) -> dict[str, Any]:
    """Chance is the training sets with each mark, and the time, shuffled by itself."""
    workdir, rng = Path(RUNS.value) / f"marks-{name}", np.random.default_rng(0)
    efdm("train", f"--workdir={workdir}", *train_flags, minutes(duration))
    model, trained = efdm_jax.load(workdir), RunDirectory(workdir).read_trained()
    count = int(POINTS / sizes_of(trained.dataset.train).mean())
    model.sample(jax.random.key(1), count // 5)
    began, drawn = time.monotonic(), model.sample(jax.random.key(0), count)
    rate, chance = count / (time.monotonic() - began), trained.dataset.train
    rows = np.column_stack([values[drawn.mask].astype(float) for values in (drawn.points, *drawn.marks.values())])
    sets = split_rows(rows, drawn.sizes)
    for at in range(2, rows.shape[1]):
        chance = shuffled(rng, chance, slice(at, at + 1))
    real, none, ours = map(links, (trained.dataset.train, chance, sets))
    scores = model.evaluate(samples=jax.tree.map(lambda array: array[:1000], drawn), report=workdir / "report.html")
    figures = {key: {"real": real[key], "chance": none[key], "model": ours[key]} for key in real}
    return {
        "machine": machine(),
        "steps": json.loads((workdir / "run.json").read_text())["steps"],
        "sets_per_second": rate,
        "links": {
            key: one | {"closed": (ours[key] - none[key]) / (real[key] - none[key])} for key, one in figures.items()
        },
        "auc": scores["classifier"]["model"]["auc"],
        "findings": scores["verdict"]["findings"],
    }


def tornadoes() -> dict[str, Any]:
    return learned("tornadoes", tornado_flags(), 10, tornado_links)


def swarms() -> dict[str, Any]:
    return learned("swarms", swarm_flags(), 6, swarm_links)


def judged(name: str, absurd: list[float]) -> dict[str, Any]:
    """In each try the run's sets are dealt anew, and some are kept from it. No model is needed, only its scaling."""
    trained, grades = RunDirectory(Path(RUNS.value) / f"marks-{name}").read_trained(), {}
    sets = trained.dataset.train + trained.dataset.validation + trained.dataset.test
    for seed in range(TRIES):
        rng, held = np.random.default_rng(seed), int(0.15 * (len(sets) - FRESH))
        dealt = [sets[row] for row in rng.permutation(len(sets))]
        fresh, rest = dealt[:FRESH], dealt[FRESH:]
        dataset, cases = Dataset(rest[2 * held :], rest[:held], rest[held : 2 * held], 1.0), {"fresh": fresh}
        if seed < 3:
            cases["absurd"] = [np.hstack([one[:, :2], np.tile(absurd, (len(one), 1))]) for one in fresh]
            for part, columns in (("marks", slice(2, -1)), ("times", slice(-1, None))):
                cases[f"{part} within"] = shuffled(rng, fresh, columns, True)
                cases[f"{part} across"] = shuffled(rng, fresh, columns)
        for case, samples in cases.items():
            verdict = all_checks(trained.run, dataset, [samples])["verdict"]
            faults = [one["title"] for one in verdict["findings"] if one["grade"] == verdict["grade"] != "good"]
            grades.setdefault(case, []).append([verdict["grade"], *faults])
    return grades


def verdict_on_tornadoes() -> dict[str, Any]:
    return judged("tornadoes", [5, 3, 100, 100, 3])


def verdict_on_swarms() -> dict[str, Any]:
    return judged("swarms", [2, 3, 9, 3])


def main(_: list[str]) -> None:
    prepare_process()
    for case in chosen([tornadoes, swarms, verdict_on_tornadoes, verdict_on_swarms]):
        record("marks", case.__name__, case())


if __name__ == "__main__":
    app.run(main)
