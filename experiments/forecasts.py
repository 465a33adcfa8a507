"""Forecasts of the next day beside simple rules, ETAS, and a process whose expected counts are known.

python -m experiments.forecasts --data=FOLDER
"""

import json
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import jax
import numpy as np
import polars as pl
from absl import app, flags

import efdm_jax
from efdm_jax.data.timeline import Timeline
from efdm_jax.evaluation.backtest import Backtest, model_forecasts
from efdm_jax.runs.storage import RunDirectory, Trained
from efdm_jax.sampling.batches import BatchSampler
from efdm_jax.sets import SetList
from experiments import etas, self_exciting
from experiments.runner import DATA, EDINBURGH, RUNS, chosen, efdm, machine, record

MINUTES = flags.DEFINE_float("minutes", 10, "Of training, for each case.")
SETS, CSEP_DAYS, CSEP_SETS = 100, 200, 500
DAILY = "--time=time", "--every=day"


def trained(name: str, *train_flags: str) -> Trained:
    workdir = Path(RUNS.value) / f"forecasts-{name}"
    efdm("train", f"--workdir={workdir}", f"--minutes={MINUTES.value}", *train_flags)
    return RunDirectory(workdir).read_trained()


def backtest(model: Trained, most: int = 10**6, with_etas: bool = False) -> dict[str, Any]:
    test = Backtest(model.run, model.dataset, most)
    forecasts = {"model": model_forecasts(BatchSampler(model.run, model.params), model.dataset, test.tested, SETS)}
    if with_etas:
        forecasts["etas"] = by_etas(model.dataset.timeline, test.tested, SETS)
    scores = test.scores(forecasts)
    return {key: scores[key] for key in scores if key not in ("dates", "counts", "bands")}


def by_etas(timeline: Timeline, days: np.ndarray, num: int) -> Iterator[SetList]:
    """From all earlier events. One with no magnitude counts as being at the cut-off."""
    rng, rows = np.random.default_rng(0), np.nan_to_num(timeline.rows, nan=etas.CUTOFF)
    for day in days:
        count = np.searchsorted(timeline.moments, day)
        yield etas.simulate(rng, np.column_stack([rows[:count], timeline.moments[:count] - day]), num)


def california_model() -> Trained:
    data = f"--data={DATA.value}/california_earthquakes.csv.gz"
    return trained("california", data, *DAILY, "--marks=magnitude", "--history=365", "--test_from=2007-01-01")


def california() -> dict[str, Any]:
    return backtest(california_model(), with_etas=True)


def california_csep() -> dict[str, Any]:
    from experiments.csep_tests import pass_rates

    model = california_model()
    timeline, tested = model.dataset.timeline, model.dataset.periods["test"]
    rows = np.argsort(tested)[np.linspace(0, len(tested) - 1, CSEP_DAYS).astype(int)]
    days, real = tested[rows], [model.dataset.test[row] for row in rows]
    ours = model_forecasts(BatchSampler(model.run, model.params), model.dataset, days, CSEP_SETS, marks=True)
    sides = {"model": ours, "etas": by_etas(timeline, days, CSEP_SETS)}
    return {name: pass_rates(forecasts, real, timeline.rows) for name, forecasts in sides.items()}


def japan() -> dict[str, Any]:
    data = f"--data={DATA.value}/japan_earthquakes.csv"
    return backtest(trained("japan", data, *DAILY, "--marks=magnitude", "--history=365"), 600)


def edinburgh() -> dict[str, Any]:
    data = f"--data={DATA.value}/{EDINBURGH[0]}", *EDINBURGH[1].split()
    return backtest(trained("edinburgh", *data, "--history=28"))


def simulated(name: str, events: np.ndarray) -> tuple[Trained, pl.DataFrame]:
    table, path = self_exciting.as_table(events), Path(RUNS.value) / f"forecasts-{name}.parquet"
    path.parent.mkdir(parents=True, exist_ok=True)
    table.write_parquet(path)
    return trained(name, f"--data={path}", *DAILY, "--history=14"), table


def hawkes() -> dict[str, Any]:
    """The test days in ten groups by their true expectation."""
    events = self_exciting.simulate(np.random.default_rng(0), 6000)
    model, table = simulated("hawkes", events)
    days = self_exciting.START + (numbers := np.arange(6000 - len(model.dataset.test), 6000))
    loaded = efdm_jax.load(Path(RUNS.value) / "forecasts-hawkes")
    frame = loaded.forecast(jax.random.key(0), table, 30, start=str(days[0]), end=str(days[-1]))
    ours = frame.groupby("period").x.count().sort_index().to_numpy() / 30
    truth = np.array([self_exciting.expected_count(events[:, 0], day) for day in numbers])
    groups = np.array_split(np.argsort(truth), 10)
    return {"truth": [truth[one].mean() for one in groups], "model": [ours[one].mean() for one in groups]}


def independent() -> dict[str, Any]:
    """The same process, with its days shuffled."""
    events = self_exciting.simulate(rng := np.random.default_rng(1), 4000)
    events[:, 0] = rng.permutation(4000)[events[:, 0].astype(int)] + events[:, 0] % 1
    return backtest(simulated("independent", events[np.argsort(events[:, 0])])[0])


def main(_: list[str]) -> None:
    for case in chosen((hawkes, independent, edinburgh, japan, california, california_csep)):
        record("forecasts", case.__name__, {"machine": machine(), "minutes": MINUTES.value} | (result := case()))
        print(json.dumps(result))


if __name__ == "__main__":
    app.run(main)
