"""The benchmark for events in time, beside its published rows, the training sets and independent points.

python -m experiments.sequences --data=FOLDER

The folder's sequences/NAME.csv.gz have the columns sequence, split and t, from shchur/triangular-tpp.
"""

import json
from pathlib import Path
from typing import Any

import numpy as np
from absl import app, flags
from scipy.spatial.distance import cdist

from efdm_jax.classifier.features import gap_features
from efdm_jax.classifier.forest import separate
from efdm_jax.data.events import read_samples
from efdm_jax.runs.storage import RunDirectory
from efdm_jax.sets import SetList, sizes_of
from experiments.runner import DATA, RUNS, chosen, efdm, machine, minutes, record

SPLIT = flags.DEFINE_enum("split", "test", ["test", "validation"], "To score against. Only `test` is recorded.")
DRAWN = 1000
# The end of the window, and then the MMDs of EventFlow, Add-Thin, IFTPP and real data, from EventFlow's tables.
BENCHMARK = {
    "hawkes1": (100, 1.9, 1.9, 1.5, 1.3),
    "nonstationary_poisson": (100, 3.8, 2.6, 2.3, 1.8),
    "self_correcting": (100, 8.3, 22.5, 5.8, 5.7),
    "stationary_renewal": (100, 1.7, 2.2, 1.3, 1.1),
    "pubg": (40, 1.5, 2.8, 5.7, 1.3),
    "reddit_comments": (24, 0.7, 1.2, 1.3, 0.6),
    "taxi": (24, 3.5, 5.2, 5.8, 3.1),
    "twitter": (24, 4.9, 4.8, 2.9, 2.6),
    "yelp_airport": (24, 6.6, 4.5, 8.2, 3.6),
}


def mmd(sets: SetList, real: SetList, end: float) -> float:
    """100 times the root of the biased estimate. Sequences are sorted, scaled to 1 and padded with it."""
    longest = sizes_of(sets + real).max()
    ours, theirs = (
        np.array([np.pad(np.sort(one[:, 0]) / end, (0, longest - len(one)), constant_values=1) for one in side])
        for side in (sets, real)
    )
    blocks = [cdist(*pair, "cityblock") for pair in ((ours, ours), (theirs, theirs), (ours, theirs))]
    median = np.median(np.concatenate([block.ravel() for block in blocks]))
    return 100 * float(np.sqrt(max(np.dot([1, 1, -2], [np.exp(-one / (2 * median**2)).mean() for one in blocks]), 0)))


def auc(sets: SetList, real: SetList, end: float) -> float:
    """Of a forest on the count, the counts in eight parts of the window, the gaps and their order."""

    def features(times: np.ndarray) -> np.ndarray:
        return np.concatenate([[len(times)], np.histogram(times, 8, (0, end))[0], gap_features(times)])

    return separate(*(np.array([features(one[:, 0]) for one in side]) for side in (sets, real))).auc


def run(name: str) -> dict[str, Any]:
    (end, *published), workdir = BENCHMARK[name], Path(RUNS.value) / f"sequences-{name}"
    table = f"--data={DATA.value}/sequences/{name}.csv.gz", "--set=sequence", "--coords=t", "--split=split"
    efdm("train", f"--workdir={workdir}", *table, f"--bounds=0,{end}", minutes(5))
    efdm("sample", f"--workdir={workdir}", f"--num={DRAWN}", f"--out={workdir}/samples.npz")
    dataset, rng = RunDirectory(workdir).read_trained().dataset, np.random.default_rng(0)
    pooled, real = np.concatenate(dataset.train), getattr(dataset, SPLIT.value)
    sides = {
        "model": read_samples(workdir / "samples.npz", ["t"]),
        "training": [dataset.train[row] for row in rng.permutation(len(dataset.train))[:DRAWN]],
        "independent": [rng.choice(pooled, size) for size in rng.choice(sizes_of(dataset.train), DRAWN)],
    }
    about = json.loads((workdir / "run.json").read_text())
    return {
        "machine": machine(),
        "size": about["config"]["points"]["size"],
        "steps": about["steps"],
        "mmd": {side: mmd(sets, real, end) for side, sets in sides.items()},
        "published": dict(zip(("EventFlow", "Add-Thin", "IFTPP", "real"), published, strict=True)),
        "auc": {side: auc(sets, real, end) for side, sets in sides.items()},
    }


def main(_: list[str]) -> None:
    for name in chosen(BENCHMARK):
        print(name, json.dumps(result := run(name)))
        if SPLIT.value == "test":
            record("sequences", name, result)


if __name__ == "__main__":
    app.run(main)
