"""A short run of the paper's recipe for QM9, in a narrow network, scored as it goes.

python -m experiments.paper_qm9

After a stop, name the totals of minutes that are left, as in --only=30,120.
"""

import json
from pathlib import Path

from absl import app, flags

from experiments.paper import SMALL_QM9
from experiments.runner import RUNS, chosen, efdm, machine, record

NUM = flags.DEFINE_integer("num", 64, "Of molecules to draw each time.")
MINUTES = ("5", "30", "120")  # in all; the learning rate falls to 0 by each


def main(_: list[str]) -> None:
    workdir = Path(RUNS.value) / "paper-qm9-short"
    for minutes in chosen(MINUTES):
        further = f"--extend={minutes != MINUTES[0]}", f"--minutes={minutes}"
        efdm("train", f"--workdir={workdir}", "--config=qm9:paper", *SMALL_QM9.split(), *further)
        efdm("evaluate", f"--workdir={workdir}", f"--num={NUM.value}")
        metrics, run = (json.loads((workdir / name).read_text()) for name in ("metrics.json", "run.json"))
        scores = {"model": metrics["rows"][0]["mean"], "real": metrics["real"]["mean"]}
        record("paper_qm9", minutes, {"machine": machine(), "steps": run["steps"], "molecules": NUM.value, **scores})


if __name__ == "__main__":
    app.run(main)
