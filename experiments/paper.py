"""Each of the paper's tables, from its own recipes and networks. The same command goes on after a stop.

python -m experiments.paper --table=synthetic
python -m experiments.paper --table=trips --data=DocklessTripOpenData_9.csv
python -m experiments.paper --table=qm9
python -m experiments.paper --table=bent --seeds=3
python -m experiments.paper --table=synthetic --size=quarter

`full` has the paper's sizes and training times, and needs a GPU. `quarter` is for one CPU core, and `toy` for tests.
"""

import itertools
import json
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

from absl import app, flags

from efdm_jax.configs.recipes import METHOD_NAMES
from experiments.runner import DATA, RUNS, chosen, efdm, machine, record, without_bins


class Table(NamedTuple):
    methods: tuple[str, ...]
    full: str  # flags of `efdm train`
    quarter: str
    num: int  # sets to draw from each run at full size
    quarter_num: int = 500


_EVENTS_ON_A_GPU = "--minutes=600 --config.train.batch_size=128 --config.train.validation_sets=1024"
_QUARTER = "--minutes=60 --config.data.slots=100 --config.train.validation_sets=512"
_NARROW = "--config.network.width=64 --config.network.hidden=128"
SMALL_QM9 = f"{_NARROW} --config.train.batch_size=8 --config.train.validation_sets=256"
TABLES = {
    "synthetic": Table(METHOD_NAMES, _EVENTS_ON_A_GPU, f"{_QUARTER} --keep=0.25", 2000),
    "trips": Table(METHOD_NAMES, _EVENTS_ON_A_GPU, f"{_QUARTER} --keep=0.025", 1000),
    "bent": Table(METHOD_NAMES, "--steps=20000", f"--steps=2000 {_NARROW}", 2000, 150),
    "qm9": Table(
        ("efdm", "fddm", "tddm"),
        "--minutes=10080 --config.train.batch_size=512 --config.train.validation_sets=4096",
        f"--minutes=120 {SMALL_QM9}",
        10_000,
    ),
}
_TOY = (
    "--steps=2 --config.train.batch_size=2 --config.train.validation_sets=2 --config.sample.steps=12 "
    "--config.network.width=8 --config.network.hidden=8 --config.network.depth=1 --config.data.slots=12"
)
_TOY_DATA = {
    "synthetic": "--keep=0.02 --config.data.sets=40",
    "trips": "--keep=1",
    "bent": "--keep=0.1 --config.data.sets=80",
    "qm9": "--config.data.source=molecules",
}

TABLE = flags.DEFINE_enum("table", "synthetic", list(TABLES), "Which of the paper's experiments.")
SIZE = flags.DEFINE_enum("size", "full", ["full", "quarter", "toy"], "Of the sets, the networks and the time.")
SEEDS = flags.DEFINE_integer("seeds", 1, "Of training.")


def compared(
    name: str, size: str, methods: Any, data: Any, folder: Path, run: Callable[..., Any] = efdm, seeds: int = 1
) -> Any:
    """Train these methods, and compare all that have been trained."""
    table = TABLES[name]
    options = {"full": table.full, "quarter": table.quarter, "toy": f"{_TOY} {_TOY_DATA[name]}"}[size].split()
    options += [f"--data={data}"] if data else []
    for method, seed in itertools.product(methods, range(seeds)):
        own = f"--workdir={folder / f'{method}-{seed}'}", f"--config={name}:{method},paper", f"--seed={seed}"
        run("train", *own, *options)
    workdirs = [str(one) for method in table.methods for one in sorted(folder.glob(f"{method}-*"))]
    num = {"full": table.num, "quarter": table.quarter_num, "toy": 8}[size]
    run("compare", *workdirs, f"--out={folder}", f"--num={num}", "--seeds=1", "--noclassical")
    return json.loads((folder / "comparison.json").read_text())


def main(_: list[str]) -> None:
    name, case = TABLE.value, f"{TABLE.value}-{SIZE.value}"
    folder = Path(RUNS.value) / f"paper-{case}"
    methods, data = chosen(TABLES[name].methods), DATA.present and DATA.value
    scores = compared(name, SIZE.value, methods, data, folder, seeds=SEEDS.value)
    if SIZE.value != "toy":
        scores = scores if name == "qm9" else without_bins(scores)
        for row in scores.pop("rows"):  # one record each, so that the methods can be run apart
            record("paper", f"{case}-{row['runs'][0]}", {"machine": machine(), **row, **scores})


if __name__ == "__main__":
    app.run(main)
