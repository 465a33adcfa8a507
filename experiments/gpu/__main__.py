"""Check every kind of program on a GPU against the CPU, and measure training and sampling, in under ten minutes.

python -m experiments.gpu --out=gpu.json
python -m experiments.gpu --out=gpu.json --only=large    # one part; the file keeps the others
python -m experiments.gpu --out=try.json --rehearse      # all of it, tiny, on the CPU

Each part has a process of its own, so one that fails, hangs or takes all the memory does not stop the rest.
"""

import json
import os
import subprocess
import sys
import tempfile
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

from absl import app, flags

from efdm_jax.tables.files import write_json
from efdm_jax.training.cores import usable_cores
from experiments.gpu.checks import KINDS, compared
from experiments.gpu.targets import against_targets
from experiments.runner import ONLY, ROOT, chosen

OUT = flags.DEFINE_string("out", "runs/gpu.json", "The JSON file, which is written again with each result.")
REHEARSE = flags.DEFINE_bool("rehearse", False, "Take the GPU's paths at a tiny size on the CPU, with no time limit.")
MINUTES = flags.DEFINE_float("minutes", 9.5, "Parts that are not done by then are stopped.")

CHECKS = [f"check-{kind}" for kind in KINDS]
RATES = ["default", "paper", "torch-eager", "torch-compiled", "large", "qm9", "huge"]
_CHECKS_SHARE, _PART_SHARE = 0.3, 0.3  # of the time: the most for all checks, and for any one other part
_SIDE_BY_SIDE = {"XLA_PYTHON_CLIENT_PREALLOCATE": "false", "EFDM_DEVICE_GB": "2", "OMP_NUM_THREADS": "1"}
_ON_THE_CPU = {"JAX_PLATFORMS": "cpu", "CUDA_VISIBLE_DEVICES": "", "EFDM_DEVICE_GB": ""}
_REHEARSED = _ON_THE_CPU | {"EFDM_DEVICE_GB": "0.05"}
_PYTHON = sys.executable, "-X", "faulthandler", "-m"  # so that a crash says where


class Results:
    def __init__(self, path: Path, keep: bool) -> None:
        self.parts: dict[str, dict[str, Any]] = json.loads(path.read_text())["parts"] if keep and path.exists() else {}
        self._path, self._lock = path, threading.Lock()

    def set(self, part: str, facts: dict[str, Any]) -> None:
        with self._lock:
            self.parts[part] = dict(facts)
            targets = {} if REHEARSE.value else against_targets(self.parts)
            write_json(self._path, {"rehearsal": REHEARSE.value, "targets": targets, "parts": self.parts})


def run(results: Results, part: str, folder: Path, deadline: float, sides: dict[str, dict[str, str]]) -> None:
    """A process for each of the `sides`, by its name and in its environment. They run side by side."""
    facts: dict[str, Any] = {"status": "running"}

    def one_side(name: str) -> None:
        environment = os.environ | {"JAX_COMPILATION_CACHE_DIR": str(folder / "compiled")} | sides[name]
        command = [*_PYTHON, "experiments.gpu.part", name, str(folder), *["tiny"] * REHEARSE.value]
        with (
            tempfile.TemporaryFile("w+") as errors,
            subprocess.Popen(command, cwd=ROOT, env=environment, stdout=subprocess.PIPE, stderr=errors) as process,
        ):
            (timer := threading.Timer(deadline - time.monotonic(), process.kill)).start()
            for line in process.stdout:
                if line.startswith(b"{"):
                    facts.update(json.loads(line, parse_constant=str))
                    results.set(part, facts)
            process.wait()
            timer.cancel()
            if process.returncode:
                errors.seek(0)
                status = "out of time" if time.monotonic() >= deadline else "failed"
                facts.update(status=status, process=name, exit=process.returncode, log=errors.read().splitlines()[-30:])

    began = time.monotonic()
    with ThreadPoolExecutor(len(sides)) as pool:
        list(pool.map(one_side, sides))
    if facts["status"] == "running":
        facts |= {"status": "passed"} | (compared(part, folder) if part in CHECKS else {})
    results.set(part, facts | {"seconds": round(time.monotonic() - began, 1)})
    print(f"{part}: {facts['status']} after {time.monotonic() - began:.0f} s", *facts.get("log", [])[-1:], flush=True)


def main(_: list[str]) -> int:
    parts, results = chosen(CHECKS + RATES), Results(Path(OUT.value), keep=bool(ONLY.value))
    parts = [part for part in parts if part != "huge" or ONLY.value or REHEARSE.value]  # it would not fit the time
    whole, device = 86_400.0 if REHEARSE.value else 60 * MINUTES.value, _REHEARSED if REHEARSE.value else {}
    end = time.monotonic() + whole
    with tempfile.TemporaryDirectory() as scratch:
        run(results, "device", folder := Path(scratch), end, {"device": device})
        if results.parts["device"].get("platform", "cpu") == "cpu" and not (REHEARSE.value or ONLY.value):
            raise app.UsageError(f"JAX finds no GPU; see {OUT.value}. To try this command on a CPU, add --rehearse.")

        # The checks are not timed, and mostly compile, so they share the device.
        deadline = end if ONLY.value else time.monotonic() + _CHECKS_SHARE * whole

        def check(part: str) -> None:
            sides = {f"{part}-cpu": _SIDE_BY_SIDE | _ON_THE_CPU, f"{part}-device": _SIDE_BY_SIDE | device}
            run(results, part, folder, deadline, sides)

        with ThreadPoolExecutor(max(usable_cores() // 2, 1)) as pool:
            list(pool.map(check, filter(CHECKS.count, parts)))
        for part in filter(RATES.count, parts):
            limit = end if ONLY.value else min(end, time.monotonic() + _PART_SHARE * whole)
            run(results, part, folder, limit, {part: device})
    print(f"The figures are in {OUT.value}.")
    return int(any(results.parts[part]["status"] != "passed" for part in parts))


if __name__ == "__main__":
    app.run(main)
