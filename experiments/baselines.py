"""The paper's comparison: EFDM and its four baselines, each trained for the same time.

python -m experiments.baselines --only=synthetic
python -m experiments.baselines --only=louisville,edinburgh --data=FOLDER
python -m experiments.baselines --only=trips --data=FOLDER --recipe=paper --minutes=600

`trips` needs the paper's own file in FOLDER. docs/results.md says where to get the tables.
"""

import json
import shutil
from pathlib import Path
from typing import NamedTuple

from absl import app, flags

from efdm_jax.configs.recipes import METHOD_NAMES
from efdm_jax.tables.files import write_json
from experiments.runner import DATA, EDINBURGH, ONLY, RESULTS, RUNS, efdm, machine, without_bins

MINUTES = flags.DEFINE_float("minutes", 5.0, "The training time of each run.")
RECIPE = flags.DEFINE_enum("recipe", "default", ["default", "paper"], "The recipe of all methods.")
SAMPLING_SEEDS = 2


class Case(NamedTuple):
    config: str
    files: str
    flags: str
    num: int
    repeats: int = 1  # training seeds for EFDM and FDDM, the two that come close


CASES = {
    "synthetic": Case("synthetic", "", "", 2000, repeats=3),
    "louisville": Case("trips", "louisville_2020.csv", "", 500),
    "edinburgh": Case("events", *EDINBURGH, 500),
    "trips": Case("trips", "DocklessTripOpenData_9.csv", "", 1000),
}


def run(name: str, case: Case) -> None:
    paper = RECIPE.value == "paper"
    title = f"baselines-{name}" + "-paper" * paper
    folder, workdirs = Path(RUNS.value) / title, []
    data_flags = [f"--data={DATA.value}/{case.files}", *case.flags.split()] if case.files else []
    for method in METHOD_NAMES:
        for seed in range(case.repeats if method in ("efdm", "fddm") else 1):
            workdirs.append(str(folder / f"{method}-{seed}"))
            config = f"--config={case.config}:{method}" + ",paper" * paper
            efdm(
                "train",
                f"--workdir={workdirs[-1]}",
                config,
                *data_flags,
                f"--minutes={MINUTES.value}",
                f"--seed={seed}",
            )
    efdm("compare", *workdirs, f"--out={folder}", f"--num={case.num}", f"--seeds={SAMPLING_SEEDS}")

    scores = without_bins(json.loads((folder / "comparison.json").read_text()))
    write_json(RESULTS / f"{title}.json", {"machine": machine(), "minutes": MINUTES.value, **scores})
    for suffix in ("csv", "tex"):
        shutil.copy(folder / f"comparison.{suffix}", RESULTS / f"{title}.{suffix}")


def main(_: list[str]) -> None:
    names = ONLY.value or (["synthetic", "louisville", "edinburgh"] if DATA.present else ["synthetic"])
    for name in names:
        if name not in CASES:
            raise app.UsageError(f"There is no case {name!r}. Choose from: {', '.join(CASES)}.")
    for name in names:
        run(name, CASES[name])


if __name__ == "__main__":
    app.run(main)
