"""How much of its time --minutes=2 uses: on a quiet machine, and when another process takes a core half way through.

python -m experiments.minutes
"""

import json
import subprocess
import sys
from pathlib import Path

from absl import app

from experiments.runner import RUNS, chosen, efdm, machine, record

SECONDS = 120
RIVALS = {"quiet": "", "busy": f"import time\ntime.sleep({SECONDS / 2})\nwhile True: pass"}


def main(_: list[str]) -> None:
    for case in chosen(RIVALS):
        workdir = Path(RUNS.value) / f"minutes-{case}"
        if workdir.exists():
            raise app.UsageError(f"{workdir} holds an earlier run, which would take no time. Delete it.")
        with subprocess.Popen([sys.executable, "-c", RIVALS[case]]) as rival:
            try:
                seconds = efdm("train", f"--workdir={workdir}", "--config=synthetic", f"--minutes={SECONDS / 60}")
            finally:
                rival.kill()
        last = json.loads((workdir / "log.jsonl").read_text().splitlines()[-1])
        planned = json.loads((workdir / "run.json").read_text())["steps"]
        shares = {"command_share": seconds["seconds"] / SECONDS, "run_share": last["seconds"] / SECONDS}
        record("minutes", case, {"machine": machine(), "steps": last["step"], "planned_steps": planned, **shares})


if __name__ == "__main__":
    app.run(main)
