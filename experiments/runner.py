"""Train and evaluate through the command line, as a user would, and keep the results as JSON."""

import io
import json
import os
import platform
import shutil
import subprocess
import sys
import tarfile
import time
from collections.abc import Iterable, Sequence
from importlib import metadata
from pathlib import Path
from typing import Any

from absl import app, flags

from efdm_jax.tables.files import write_json
from efdm_jax.training.cores import usable_cores

RUNS = flags.DEFINE_string("runs", "runs", "The folder for run directories. A stopped experiment resumes from it.")
DATA = flags.DEFINE_string("data", "data", "The folder of the public tables or, for `paper`, one file.")
ONLY = flags.DEFINE_list("only", None, "Run only these cases, and keep the results of the others.")
TIME = flags.DEFINE_float("time", 1, "A factor on each case's minutes of training.")
RELEASE, ROOT = "98d94a1", Path(__file__).parents[1]
RESULTS = ROOT / "experiments" / "results"
EDINBURGH = (
    "edinburgh/*.csv.gz",
    "--coords=start_station_longitude,start_station_latitude --time=started_at --every=day --keep=0.25 --empty=drop",
)


def efdm(*arguments: str, module: str = "efdm_jax", code: Path | None = None) -> dict[str, float]:
    """Run one command, with the package in the folder `code` if that is given. Gives its wall time and peak memory."""
    began, env = time.monotonic(), code and os.environ | {"PYTHONPATH": str(code)}
    process = subprocess.Popen([sys.executable, "-m", module, *arguments], cwd=code, env=env)
    peak = peak_gb(process)
    return {"seconds": round(time.monotonic() - began, 2), "peak_gb": peak}


def peak_gb(process: subprocess.Popen[Any]) -> float:
    """Wait for the process, and stop this one too if it failed."""
    _, status, usage = os.wait4(process.pid, 0)
    process.returncode = os.waitstatus_to_exitcode(status)
    if process.returncode:
        sys.exit(process.returncode)
    return round(usage.ru_maxrss * (1 if sys.platform == "darwin" else 1024) / 1e9, 2)


def released(folder: Path, commit: str = RELEASE) -> Path:
    """Unpack the code of a release there."""
    archive = subprocess.run(["git", "archive", commit], cwd=ROOT, check=True, capture_output=True).stdout
    with tarfile.open(fileobj=io.BytesIO(archive)) as files:
        files.extractall(folder, filter="data")
    return folder


def package(workdir: Path, name: str) -> None:
    """Make a run's weights, without its data, the package's pretrained model of this name."""
    from efdm_jax.runs.storage import RunDirectory

    trained = RunDirectory(workdir).read_trained(with_data=False)
    trained.run.config.train.start_from = Path(trained.run.config.train.start_from).name
    shutil.rmtree(target := ROOT / "efdm_jax" / "pretrained" / name, ignore_errors=True)
    RunDirectory(target).write_trained(trained)


def training_rate(workdir: Path) -> float:
    """Sets a second between the first and the last line of the log, so with validation and checkpoints."""
    first, *_, last = map(json.loads, (workdir / "log.jsonl").read_text().splitlines())
    batch = json.loads((workdir / "run.json").read_text())["config"]["train"]["batch_size"]
    return batch * (last["step"] - first["step"]) / (last["seconds"] - first["seconds"])


def chosen(cases: Iterable[Any]) -> list[Any]:
    """Of these names or functions, those that --only asks for."""
    named = {getattr(case, "__name__", case): case for case in cases}
    if unknown := set(ONLY.value or ()) - set(named):
        raise app.UsageError(f"--only names {', '.join(sorted(unknown))}, but the cases are {', '.join(named)}.")
    return [case for name, case in named.items() if ONLY.value is None or name in ONLY.value]


def minutes(on_two_cores: float) -> str:
    """The flag, with twice the time if there is only one core."""
    return f"--minutes={TIME.value * on_two_cores * 2 / min(usable_cores(), 2)}"


def machine() -> dict[str, Any]:
    versions = {"python": platform.python_version(), "jax": metadata.version("jax")}
    return {"cores": usable_cores(), "time": TIME.value, **versions}


def record(experiment: str, case: str, result: dict[str, Any]) -> None:
    path = RESULTS / f"{experiment}.json"
    write_json(path, (json.loads(path.read_text()) if path.exists() else {}) | {case: result})


def without_bins(comparison: dict[str, Any]) -> dict[str, Any]:
    """The scores of `efdm compare`, less the figures per size bin, which make up most of the file."""
    for row in (*comparison["rows"], *comparison.get("classical", ()), comparison["floor"]):
        for draw in row["draws"]:
            del draw["bins"]
    return comparison


def run_case(experiment: str, case: str, train_flags: Sequence[str], num: int, seeds: int) -> None:
    workdir = Path(RUNS.value) / f"{experiment}-{case}"
    fresh = not workdir.exists()
    train = efdm("train", f"--workdir={workdir}", *train_flags)
    evaluate = efdm("evaluate", f"--workdir={workdir}", f"--num={num}", f"--seeds={seeds}")

    metrics, run = (json.loads((workdir / name).read_text()) for name in ("metrics.json", "run.json"))
    last = json.loads((workdir / "log.jsonl").read_text().splitlines()[-1])
    for side in ("model", "floor"):
        draws = metrics[side].pop("draws")
        metrics[side] |= {"draws": len(draws), "empty_bins": sum(len(draw["empty_bins"]) for draw in draws)}
    result = {
        "machine": machine(),
        "slots": run["slots"],
        "steps": last["step"],
        "planned_steps": run["steps"],
        "training_seconds": last["seconds"],
        "commands": {"train": train if fresh else None, "evaluate": evaluate},
        **metrics,
    }
    record(experiment, case, result)
