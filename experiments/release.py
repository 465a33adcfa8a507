"""The present code beside release 98d94a1, through the command line and taking turns. It needs a quiet machine.

python -m experiments.release --data=FOLDER
"""

import json
import os
import shutil
import statistics
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import Any

from absl import app, flags

from experiments.contest import ratio
from experiments.runner import RELEASE, ROOT, chosen, efdm, machine, record, released, training_rate

DATA = flags.DEFINE_string("data", "data", "The folder that holds japan_earthquakes.csv.")
ROUNDS = 2
JAPAN = "--data={}/japan_earthquakes.csv --time=time --every=week --minutes=2"
# The flags, and how many sets each side draws. The release has only the blob network.
CASES = {
    "synthetic": ("--config=synthetic", {"release": ("", 3000), "present": ("", 20_000)}),
    "japan": (
        JAPAN,
        {"release": ("", 800), "blobs": ("--config.interaction.learn=no", 20_000), "present": ("", 10_000)},
    ),
}


def compare(case: str, runs: Path) -> dict[str, Any]:
    shared, sides = CASES[case]
    shared = shared.format(Path(DATA.value).absolute())
    codes = dict.fromkeys(sides, ROOT) | {"release": released(runs / RELEASE)}
    results = {
        side: {"training": {"laps": []}, "sampling": {"num": num, "laps": []}} for side, (_, num) in sides.items()
    }
    for side in list(sides) * ROUNDS:
        shutil.rmtree(workdir := runs / side, ignore_errors=True)
        efdm("train", f"--workdir={workdir}", *f"{shared} {sides[side][0]}".split(), code=codes[side])
        results[side]["training"]["laps"].append(training_rate(workdir))

    def sample(side: str, num: int) -> float:
        arguments = f"--workdir={runs / side}", f"--num={num}", f"--out={runs / 'samples.parquet'}"
        return efdm("sample", *arguments, code=codes[side])["seconds"]

    for side, (_, num) in sides.items():  # the first compiles
        results[side]["sampling"] |= {name: sample(side, num // 10) for name in ("first_seconds", "few_seconds")}
    for side in list(sides) * ROUNDS:
        one = results[side]["sampling"]
        one["laps"].append(0.9 * one["num"] / (sample(side, one["num"]) - one["few_seconds"]))
    for result in results.values():
        for task, one in result.items():
            one |= {"rate": statistics.median(one["laps"]), "ratio": ratio(one, results["release"][task])}
    return results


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
