"""From the paper's recipe to the default, one change at a time, on the synthetic data.

python -m experiments.ablation

A few stages train by the clock. The next ones take as many steps as those did, so that a machine whose speed drifts
does not decide between them.
"""

import json
import shutil
from pathlib import Path

from absl import app, flags

from efdm_jax.cli.process import prepare_process
from experiments.runner import RUNS, chosen, efdm, machine, record, without_bins

MINUTES = flags.DEFINE_float("minutes", 2.0, "The training time of a short stage.")
SETS = 500


def read_run(workdir: Path) -> dict:
    if not (workdir / "run.json").exists():
        raise app.UsageError(f"Run the stage {workdir.name} first: this one follows from it.")
    return json.loads((workdir / "run.json").read_text())


def with_other_solver(source: Path, workdir: Path, sampler: str, steps: int) -> None:
    run = read_run(source)
    run["config"]["method"]["sampler"], run["config"]["sample"]["steps"] = sampler, steps
    shutil.copytree(source, workdir, ignore=shutil.ignore_patterns("draws"), dirs_exist_ok=True)
    (workdir / "run.json").write_text(json.dumps(run))


def main(_: list[str]) -> None:
    prepare_process()  # the stages import JAX before their command line could do this
    from experiments import stages

    folder, names = Path(RUNS.value) / "ablation", list(stages.STAGES)
    minutes = {"paper": 30 * MINUTES.value, "brief": MINUTES.value, "latent": MINUTES.value}
    for stage in chosen(names):
        workdir, config = folder / stage, stages.get_config(stage)
        timed = [name for name in names[: names.index(stage) + 1] if name in minutes][-1]
        if stage == "solver":
            with_other_solver(folder / timed, workdir, config.method.sampler, config.sample.steps)
        else:
            length = f"--minutes={minutes[stage]}" if stage == timed else f"--steps={read_run(folder / timed)['steps']}"
            efdm("train", f"--workdir={workdir}", f"--config={stages.__file__}:{stage}", length, module=stages.__name__)
        efdm("compare", str(workdir), f"--out={workdir}", f"--num={SETS}", "--seeds=1", module=stages.__name__)
        scores = without_bins(json.loads((workdir / "comparison.json").read_text()))
        about = {"change": stages.STAGES[stage][0], "machine": machine(), "minutes": minutes[timed]}
        floor = {key: scores["floor"][key] for key in ("mean", "spread")}
        record("ablation", stage, about | {"sets": scores["sets"], "row": scores["rows"][0], "floor": floor})


if __name__ == "__main__":
    app.run(main)
