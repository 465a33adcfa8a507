"""Kill training again and again, every other time inside a save, and compare its end with an unbroken run's.

python -m experiments.kills
"""

import random
import subprocess
import sys
import tempfile
import time
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from absl import app, flags

from efdm_jax.training.checkpoints import Checkpoints
from experiments.runner import machine, record

KILLS = flags.DEFINE_integer("kills", 20, "How often to kill the run.")
_POLL_SECONDS = 0.002


def _start(workdir: Path, train_flags: Sequence[str]) -> subprocess.Popen[bytes]:
    command = [sys.executable, "-m", "efdm_jax", "train", f"--workdir={workdir}", *train_flags]
    return subprocess.Popen(command, stdout=subprocess.DEVNULL, stderr=subprocess.PIPE)


def _finish(process: subprocess.Popen[bytes]) -> None:
    told = process.communicate()[1].decode()
    if process.returncode or "damaged" in told:
        raise RuntimeError(told)


def kill_and_resume(folder: Path, train_flags: Sequence[str], kills: int, seconds: float) -> dict[str, Any]:
    """Each kill comes up to `seconds` after the first save of that start, or at any moment before it."""
    _finish(_start(folder / "unbroken", train_flags))
    rng, saves, events = random.Random(0), folder / "killed" / "checkpoints", []
    checkpoints, start_up = Checkpoints(saves), 0.0
    for index in range(kills):
        process, began, before = _start(saves.parent, train_flags), time.monotonic(), checkpoints.steps()[:1]
        early = began + rng.uniform(0, start_up) if index % 4 == 3 else float("inf")
        while checkpoints.steps()[:1] == before and process.poll() is None and time.monotonic() < early:
            time.sleep(_POLL_SECONDS)
        if time.monotonic() < early:
            start_up = time.monotonic() - began
            time.sleep(rng.uniform(0, seconds))
        if index % 2 == 0:
            while not any(saves.glob(f".partial-{process.pid}-*")) and process.poll() is None:
                time.sleep(_POLL_SECONDS)
            time.sleep(rng.uniform(0, 0.02))
        if process.poll() is not None:
            _finish(process)
            raise RuntimeError(f"The run ended before kill {index + 1}. Give it more steps.")
        process.kill()
        told = process.communicate()[1].decode()
        in_save = any(saves.glob(f".partial-{process.pid}-*"))
        events.append(
            {"saved_step": max(checkpoints.steps(), default=0), "in_save": in_save, "damage": "damaged" in told}
        )
    _finish(_start(saves.parent, train_flags))

    last = str(checkpoints.steps()[0])
    sums = {(folder / name / "checkpoints" / last / "checksums.json").read_text() for name in ("unbroken", "killed")}
    return {
        "steps": int(last),
        "kills": events,
        "identical": len(sums) == 1,
        "litter": len(list(folder.rglob(".partial-*"))),
    }


def main(_: list[str]) -> None:
    train_flags = ["--config=synthetic", "--config.data.sets=1300", "--config.train.checkpoint_seconds=0.5"]
    with tempfile.TemporaryDirectory() as scratch:
        result = kill_and_resume(Path(scratch), [*train_flags, f"--steps={250 * KILLS.value}"], KILLS.value, 0.7)
    record("robustness", "kills", {"machine": machine(), **result})
    print(f"{len(result['kills'])} kills, {sum(kill['in_save'] for kill in result['kills'])} of them inside a save.")
    if not result["identical"]:
        sys.exit("The weights differ from those of the unbroken run.")
    print("The weights and the optimiser's state are those of the unbroken run, bit for bit.")


if __name__ == "__main__":
    app.run(main)
