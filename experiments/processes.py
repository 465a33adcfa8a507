"""Made-up processes that are unlike the paper's, with no flag but the data's: two minutes each, or five for roads.

python -m experiments.processes
"""

from pathlib import Path

import numpy as np
from absl import app

from efdm_jax.tables.samples import write_samples
from experiments.runner import RUNS, chosen, minutes, run_case
from experiments.structured import roads


def two_modes(rng: np.random.Generator) -> np.ndarray:
    """About 15 points on a circle, or about 120 in a square, and no size in between."""
    if rng.random() < 0.6:
        angle = rng.uniform(0, 2 * np.pi, rng.poisson(15))
        return np.column_stack([np.cos(angle), np.sin(angle)]) + rng.normal(0, 0.08, (len(angle), 2))
    return rng.uniform(-1, 1, (rng.poisson(120), 2))


def either_shape(rng: np.random.Generator) -> np.ndarray:
    """Exactly 30 or exactly 90 points, on one diagonal or the other by a coin toss that the size does not tell."""
    along = rng.uniform(-1, 1, (rng.choice([30, 90]), 1))
    return along * [1, rng.choice([-1, 1])] + rng.normal(0, 0.1, (len(along), 2))


def often_empty_1d(rng: np.random.Generator) -> np.ndarray:
    """Times in a day. Over a third of the sets are empty, and the larger a set, the later its points."""
    size = 0 if rng.random() < 0.3 else rng.geometric(1 / 9) - 1
    return rng.normal(8 + 2 * np.log1p(size) + rng.normal(0, 0.5), 1.5, (size, 1))


def helix_3d(rng: np.random.Generator) -> np.ndarray:
    """A helix that grows longer with its size and has a radius of its own."""
    size = rng.integers(10, 81)
    turn, radius = rng.uniform(0, size / 10, size), rng.uniform(0.7, 1.3)
    return np.column_stack([radius * np.cos(turn), radius * np.sin(turn), turn / 3]) + rng.normal(0, 0.1, (size, 3))


def millions(rng: np.random.Generator) -> np.ndarray:
    """Map coordinates in metres: one tight cluster per set, anywhere in a square of 2 km."""
    centre = np.array([4_500_000.0, 5_700_000.0]) + rng.uniform(0, 2000, 2)
    return centre + rng.normal(0, rng.uniform(40, 120), (rng.poisson(40), 2))


CASES = {process.__name__: process for process in (two_modes, either_shape, often_empty_1d, helix_3d, millions)}
CASES["helix_3d_longer"] = helix_3d


def main(_: list[str]) -> None:
    for case in chosen([*CASES, roads.__name__]):
        rng = np.random.default_rng(0)
        sets = [CASES[case](rng) for _ in range(3000)] if case in CASES else roads(rng)
        table = Path(RUNS.value) / f"{case}.csv"
        write_samples(table, sets, "xyz"[: sets[0].shape[1]])
        duration = "--steps=5000" if case.endswith("_longer") else minutes(2 if case in CASES else 5)
        run_case("processes", case, [f"--data={table}", "--set=set", duration], num=2000, seeds=2)


if __name__ == "__main__":
    app.run(main)
