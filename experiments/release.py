"""The rates of the present code beside those of an earlier commit, in turns. It needs a quiet machine.

python -m experiments.release --data=FOLDER

The code of 4838ea4 needs `pip install jaxtyping`.
"""

import json
import os
import shutil
import statistics
import subprocess
import sys
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
from absl import app, flags

from experiments.runner import DATA, ROOT, chosen, efdm, machine, record, released, training_rate
from experiments.timing import ratio

AGAINST = flags.DEFINE_string("against", "4838ea4", "The commit to compare with.")
ROUNDS = 2
# The flags, and how many sets are drawn.
CASES = {
    "synthetic": ("--config=synthetic --steps=3000", 30_000),
    "japan": ("--data={}/japan_earthquakes.csv --time=time --every=week --steps=1500", 20_000),
}
Lap = Callable[[Path, Path], dict[str, float]]  # from a side's code and its folder, rates by task


def commands(case: str) -> Lap:
    """A sampling rate is that of the last nine tenths of the sets, so without the start of the command."""
    options, num = CASES[case]

    def lap(code: Path, folder: Path) -> dict[str, float]:
        shutil.rmtree(workdir := folder / "run", ignore_errors=True)
        efdm("train", f"--workdir={workdir}", *options.format(Path(DATA.value).absolute()).split(), code=code)
        sample = "sample", f"--workdir={workdir}", f"--out={folder / 'samples.parquet'}"
        _, few, many = (efdm(*sample, f"--num={n}", code=code)["seconds"] for n in (num // 10, num // 10, num))
        return {"training": training_rate(workdir), "sampling": 0.9 * num / (many - few)}

    return lap


def writing() -> Lap:
    import jax

    import efdm_jax
    from efdm_jax.sets import typed_rows

    molecules = typed_rows(efdm_jax.load(pretrained="qm9").sample(jax.random.key(0), 300, steps=12))

    def lap(code: Path, folder: Path) -> dict[str, float]:
        np.savez(folder / "qm9.npz", *molecules)
        script = [sys.executable, ROOT / "experiments/writing.py", folder]
        return json.loads(subprocess.check_output(script, env=os.environ | {"PYTHONPATH": str(code)}))

    return lap


def compare(lap: Lap, scratch: Path) -> dict[str, Any]:
    codes = {"earlier": released(scratch / "code", AGAINST.value), "present": ROOT}
    for side in codes:
        (scratch / side).mkdir()
    rounds = [{side: lap(code, scratch / side) for side, code in codes.items()} for _ in range(ROUNDS)]
    results = {}
    for task in rounds[0]["present"]:
        earlier, present = ({"laps": [one[side][task] for one in rounds]} for side in codes)
        results[task] = {"rate": statistics.median(present["laps"]), **present, "ratio": ratio(present, earlier)}
    return results


def main(_: list[str]) -> None:
    for case in chosen((*CASES, "writing")):
        with tempfile.TemporaryDirectory() as scratch:
            result = compare(commands(case) if case in CASES else writing(), Path(scratch))
        record("release", case, {"machine": machine(), "against": AGAINST.value, **result})


if __name__ == "__main__":
    app.run(main)
