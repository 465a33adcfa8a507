"""Which of the authors' choices bears on NN1: each is undone in turn, on synthetic sets of a quarter of the size.

python -m experiments.paper_choices
"""

from pathlib import Path
from typing import Any

import jax
import numpy as np
from absl import app, flags

import efdm_jax
from efdm_jax.cli.process import prepare_process
from efdm_jax.evaluation.statistics import set_statistics
from efdm_jax.runs.storage import RunDirectory
from efdm_jax.sets import SetList, sizes_of
from experiments.runner import RUNS, chosen, machine, record

STEPS = flags.DEFINE_integer("steps", 14_000, "Of training.")
NUM = flags.DEFINE_integer("num", 100, "Of sets to draw.")
QUARTER = {"data.keep": 0.25, "data.slots": 100, "train.validation_sets": 256}
UNDONE: dict[str, dict[str, Any]] = {
    "weights": {"method.weighted": False},
    "chain": {"method.epsilon": 1e-5, "method.beta_last": 0.03},
    "network": {"network": {"name": "transformer-5", "width": 128, "hidden": 256, "heads": 4, "depth": 4}},
}
CASES = {"none": {}, "all": {key: value for one in UNDONE.values() for key, value in one.items()}, **UNDONE}


def nn1_ratio(sets: SetList, real: SetList) -> list[float]:
    """Of each set's NN1 to that of the 20 real sets nearest in size: the geometric mean, and its standard error."""
    ours, theirs = (np.log(set_statistics(side)["nn1"][:, 0]) for side in (sets, real))
    sizes = np.where(np.isnan(theirs), np.inf, sizes_of(real))
    gaps = ours - theirs[np.argsort(np.abs(sizes_of(sets)[:, None] - sizes), axis=1)[:, :20]].mean(axis=1)
    gaps = gaps[np.isfinite(gaps)]
    return (np.exp(gaps.mean()) * np.array([1, gaps.std() / np.sqrt(len(gaps))])).tolist()


def main(_: list[str]) -> None:
    prepare_process()
    for case in chosen(CASES):
        workdir = Path(RUNS.value) / f"paper-choices-{case}"
        options = {"overrides": QUARTER | CASES[case], "steps": STEPS.value, "workdir": workdir}
        model = efdm_jax.fit(config="synthetic:paper", **options)
        sets = model.sample(jax.random.key(0), NUM.value).to_list()
        scores, real = model.evaluate(samples=sets), RunDirectory(workdir).read_trained().dataset.thinned("test")
        result = {"machine": machine(), "steps": STEPS.value, "sets": NUM.value, "nn1_ratio": nn1_ratio(sets, real)}
        result |= {side: scores[side]["mean"]["conditional"] for side in ("model", "floor")}
        record("paper_choices", case, result | {"auc": scores["classifier"]["model"]["auc"]})


if __name__ == "__main__":
    app.run(main)
