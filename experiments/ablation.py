"""From the paper's recipe to the default, one change at a time, on the synthetic data at equal training time.

python -m experiments.ablation

The first stage with each network trains for the given time. The next ones take as many steps as it did, so that a
machine whose speed drifts does not decide between them.
"""

import json
from pathlib import Path

from absl import app, flags

from efdm_jax.cli.process import prepare_process
from experiments.runner import RUNS, chosen, efdm, machine, record, without_bins

MINUTES = flags.DEFINE_float("minutes", 2.0, "The training time of a stage.")
# The paper's network samples too slowly for more. One set at a time, so that none is drawn in vain.
FEWER_SETS = {"paper": 16, "solver": 200}
SETS = 1000


def planned_steps(workdir: Path) -> int:
    if not (workdir / "run.json").exists():
        raise app.UsageError(f"Run the stage {workdir.name} first: it decides how many steps this one gets.")
    return json.loads((workdir / "run.json").read_text())["steps"]


def main(_: list[str]) -> None:
    prepare_process()  # the stages import JAX before their command line could do this
    from experiments import stages

    folder = Path(RUNS.value) / "ablation"
    for stage in chosen(stages.STAGES):
        workdir, network = folder / stage, stages.get_config(stage).network
        first = next(other for other in stages.STAGES if stages.get_config(other).network == network)
        duration = f"--minutes={MINUTES.value}" if stage == first else f"--steps={planned_steps(folder / first)}"
        train = [f"--workdir={workdir}", f"--config={stages.__file__}:{stage}", duration]
        efdm("train", *train, *["--config.sample.batch_size=1"] * (stage in FEWER_SETS), module=stages.__name__)
        num = FEWER_SETS.get(stage, SETS)
        efdm("compare", str(workdir), f"--out={workdir}", f"--num={num}", "--seeds=1", module=stages.__name__)
        scores = without_bins(json.loads((workdir / "comparison.json").read_text()))
        about = {"change": stages.STAGES[stage][0], "machine": machine(), "minutes": MINUTES.value}
        floor = {key: scores["floor"][key] for key in ("mean", "spread")}
        record("ablation", stage, about | {"sets": scores["sets"], "row": scores["rows"][0], "floor": floor})


if __name__ == "__main__":
    app.run(main)
