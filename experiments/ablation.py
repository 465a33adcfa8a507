"""From the paper's recipe to the default, one change at a time, on the synthetic data at equal training time.

python -m experiments.ablation
"""

import json
from pathlib import Path

from absl import app, flags

from efdm_jax.cli.process import prepare_process
from experiments.runner import RUNS, efdm, machine, record, wanted, without_bins

MINUTES = flags.DEFINE_float("minutes", 2.0, "The training time of each stage.")
# The paper's network samples too slowly for more. One set at a time, so that none is drawn in vain.
FEWER_SETS = {"paper": 8, "solver": 64}
SETS = 500


def main(_: list[str]) -> None:
    prepare_process()  # the stages import JAX before their command line could do this
    from experiments import stages

    for stage in filter(wanted, stages.STAGES):
        workdir = Path(RUNS.value) / "ablation" / stage
        train = [f"--workdir={workdir}", f"--config={stages.__file__}:{stage}", f"--minutes={MINUTES.value}"]
        efdm("train", *train, *["--config.sample.batch_size=1"] * (stage in FEWER_SETS), module=stages.__name__)
        num = FEWER_SETS.get(stage, SETS)
        efdm("compare", str(workdir), f"--out={workdir}", f"--num={num}", "--seeds=1", module=stages.__name__)
        scores = without_bins(json.loads((workdir / "comparison.json").read_text()))
        about = {"change": stages.STAGES[stage][0], "machine": machine(), "minutes": MINUTES.value}
        floor = {key: scores["floor"][key] for key in ("mean", "spread")}
        record("ablation", stage, about | {"sets": scores["sets"], "row": scores["rows"][0], "floor": floor})


if __name__ == "__main__":
    app.run(main)
