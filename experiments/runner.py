"""Train and evaluate through the command line, as a user would, and keep the results as JSON."""

import json
import os
import platform
import subprocess
import sys
import time
from collections.abc import Sequence
from importlib import metadata
from pathlib import Path
from typing import Any

from absl import flags

from efdm_jax.cli.process import usable_cores
from efdm_jax.files import write_json

RUNS = flags.DEFINE_string("runs", "runs", "The folder for run directories. A stopped experiment resumes from it.")
ONLY = flags.DEFINE_list("only", None, "Run only these cases, and keep the results of the others.")
RESULTS = Path(__file__).parent / "results"


def efdm(*arguments: str) -> dict[str, float]:
    """Run one command. Gives its wall time and peak memory."""
    began = time.monotonic()
    process = subprocess.Popen([sys.executable, "-m", "efdm_jax", *arguments])
    _, status, usage = os.wait4(process.pid, 0)
    process.returncode = os.waitstatus_to_exitcode(status)
    if process.returncode:
        sys.exit(process.returncode)
    peak_bytes = usage.ru_maxrss * (1 if sys.platform == "darwin" else 1024)
    return {"seconds": round(time.monotonic() - began, 1), "peak_gb": round(peak_bytes / 1e9, 2)}


def wanted(case: str) -> bool:
    return ONLY.value is None or case in ONLY.value


def run_case(experiment: str, case: str, train_flags: Sequence[str], num: int, seeds: int) -> None:
    workdir = Path(RUNS.value) / f"{experiment}-{case}"
    fresh = not workdir.exists()
    train = efdm("train", f"--workdir={workdir}", *train_flags)
    evaluate = efdm("evaluate", f"--workdir={workdir}", f"--num={num}", f"--seeds={seeds}")

    metrics, record = (json.loads((workdir / name).read_text()) for name in ("metrics.json", "run.json"))
    last = json.loads((workdir / "log.jsonl").read_text().splitlines()[-1])
    for side in ("model", "floor"):
        draws = metrics[side].pop("draws")
        metrics[side] |= {"draws": len(draws), "empty_bins": sum(len(draw["empty_bins"]) for draw in draws)}
    path = RESULTS / f"{experiment}.json"
    results: dict[str, Any] = json.loads(path.read_text()) if path.exists() else {}
    results[case] = {
        "machine": {"cores": usable_cores(), "python": platform.python_version(), "jax": metadata.version("jax")},
        "slots": record["slots"],
        "steps": last["step"],
        "planned_steps": record["steps"],
        "training_seconds": last["seconds"],
        "commands": {"train": train if fresh else None, "evaluate": evaluate},
        **metrics,
    }
    write_json(path, results)
