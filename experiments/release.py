"""The present code beside release 98d94a1, through the command line and taking turns. It needs a quiet machine.

python -m experiments.release --data=FOLDER
"""

import io
import json
import os
import statistics
import subprocess
import sys
import tarfile
import tempfile
from pathlib import Path
from typing import Any

from absl import app, flags

from experiments.contest import ratio
from experiments.runner import chosen, efdm, machine, record, training_rate

DATA = flags.DEFINE_string("data", "data", "The folder that holds japan_earthquakes.csv.")
RELEASE, ROUNDS = "98d94a1", 2
ROOT = Path(__file__).parents[1]
JAPAN = "--data={}/japan_earthquakes.csv --time=time --every=week --minutes=2"
# The flags, and how many sets each side draws.
CASES = {
    "synthetic": ("--config=synthetic", (5000, 30_000)),
    "japan": (JAPAN, (1000, 12_000)),
}


def released(folder: Path) -> Path:
    archive = subprocess.run(["git", "archive", RELEASE], cwd=ROOT, check=True, capture_output=True).stdout
    with tarfile.open(fileobj=io.BytesIO(archive)) as files:
        files.extractall(folder, filter="data")
    return folder


def compare(case: str, runs: Path) -> dict[str, Any]:
    shared, counts = CASES[case]
    shared = shared.format(Path(DATA.value).absolute())
    sides = {
        "release": (released(runs / RELEASE), runs / "release", shared, counts[0]),
        "present": (ROOT, runs / "present", shared, counts[1]),
    }
    results: dict[str, Any] = {}
    for side, (code, workdir, train_flags, num) in sides.items():
        efdm("train", f"--workdir={workdir}", *train_flags.split(), code=code)
        results[side] = {"training_rate": training_rate(workdir), "num": num, "seconds": []}

    def sample(side: str, num: int) -> float:
        code, workdir, *_ = sides[side]
        arguments = f"--workdir={workdir}", f"--num={num}", f"--out={runs / 'samples.parquet'}"
        return efdm("sample", *arguments, code=code)["seconds"]

    for side, result in results.items():
        result["first_seconds"] = sample(side, result["num"] // 10)  # this one compiles
        result["few_seconds"] = sample(side, result["num"] // 10)
    for _ in range(ROUNDS):
        for side, result in results.items():
            result["seconds"].append(sample(side, result["num"]))
    for result in results.values():
        result["laps"] = [0.9 * result["num"] / (seconds - result["few_seconds"]) for seconds in result["seconds"]]
        result["sampling_rate"] = statistics.median(result["laps"])
    old, new = results.values()
    return results | {"training_ratio": new["training_rate"] / old["training_rate"], "sampling_ratio": ratio(new, old)}


def completion(runs: Path) -> dict[str, Any]:
    sides, results = {"release": released(runs / RELEASE), "present": ROOT}, {}
    for side, code in sides.items():
        efdm("train", f"--workdir={runs / side}", "--config=synthetic", "--steps=200", code=code)
    for side, code in list(sides.items()) * ROUNDS:
        script = [sys.executable, ROOT / "experiments/completing.py", runs / side]
        printed = json.loads(subprocess.check_output(script, env=os.environ | {"PYTHONPATH": str(code)}))
        results.setdefault(side, {"laps": [], "first_seconds": printed["first_seconds"]})["laps"].append(
            printed["rate"]
        )
    return results | {"ratio": ratio(results["present"], results["release"])}


def main(_: list[str]) -> None:
    for case in chosen((*CASES, "completion")):
        with tempfile.TemporaryDirectory() as runs:  # an earlier run's rate would be of another hour
            result = compare(case, Path(runs)) if case in CASES else completion(Path(runs))
            record("release", case, {"machine": machine(), **result})


if __name__ == "__main__":
    app.run(main)
