"""How time and memory grow with the slots and with the number of samples, and how fast the command starts.

python -m experiments.scale
"""

import json
import os
import statistics
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from unittest import mock

import numpy as np
from absl import app

from efdm_jax.cli.process import prepare_process
from efdm_jax.tables.samples import write_samples
from experiments import timing
from experiments.runner import RUNS, chosen, efdm, machine, record, run_case, training_rate

NETWORKS = {"blobs": "events", "points": "events:tiny"}


def slots() -> None:
    prepare_process()
    import jax

    import efdm_jax

    for name, config in NETWORKS.items():
        works: dict[str, dict[str, timing.Work]] = {"train": {}, "sample": {}}
        for size in (1000, 10_000):
            sets = [np.random.default_rng(n).normal(size=(n, 2)) for n in np.linspace(size / 20, size, 200).astype(int)]
            setup = efdm_jax.prepare(sets, config=config, overrides={"interaction.learn": "no"})
            works["train"][str(size)] = timing.training(setup._run, setup._dataset)[0]
            works["sample"][str(size)] = timing.sampling(setup.model(setup.init(jax.random.key(0))), 32)
        for task, pair in works.items():
            sizes = timing.in_turns(pair)
            record(
                "scale", f"{name}-{task}", {"machine": machine(), **sizes, "time_grows": timing.ratio(*sizes.values())}
            )


def large_set(rng: np.random.Generator) -> np.ndarray:
    """Up to 10,000 points: a ring if under 4,000, a tilted ellipse if under 7,000, and else two clusters."""
    size = int(rng.integers(500, 10_001))
    noise = rng.normal(size=(size, 2))
    if size < 4000:
        points = 2 * noise / np.linalg.norm(noise, axis=1, keepdims=True) + rng.normal(0, 0.4, (size, 2))
    elif size < 7000:
        points = noise @ [[1.2, 1.0], [-0.3, 0.4]]
    else:
        points = 0.5 * noise + np.where(rng.random((size, 1)) < 0.3, [-2, 1], [1, -0.5])
    return points + rng.normal(0, 0.3, 2)


def large(folder: Path) -> None:
    rng, data = np.random.default_rng(0), folder / "scale-large.npz"
    write_samples(data, (large_set(rng) for _ in range(1000)), ("x", "y"))
    train_flags = [f"--data={data}", "--minutes=5", "--config.train.batch_size=4", "--config.train.validation_sets=32"]
    run_case("scale", "large", train_flags, num=300, seeds=1)


def one_large_set(folder: Path) -> None:
    """A thousand sets of 20 points, without and with one of 10,000 among those that train."""
    rng, rates = np.random.default_rng(0), {}
    small = [rng.normal(rng.normal(size=2), 1, (20, 2)) for _ in range(1000)]
    for name, sets in (("without", small), ("with", [*small, rng.normal(size=(10_000, 2))])):
        write_samples(data := folder / f"scale-{name}.npz", sets, ("x", "y"))
        efdm("train", f"--workdir={data.with_suffix('')}", f"--data={data}", "--minutes=1")
        slots = json.loads((data.with_suffix("") / "run.json").read_text())["slots"]
        rates[name] = {"slots": slots, "training_rate": training_rate(data.with_suffix(""))}
    record("scale", "one_large_set", {"machine": machine(), **rates})


def memory(workdir: Path, scratch: Path) -> None:
    """In four solver steps, which need the memory of any number."""
    options = f"--workdir={workdir}", "--steps=4", f"--out={scratch}/a.parquet"
    efdm("sample", *options, "--num=1000")  # this one compiles
    results = {str(num): efdm("sample", *options, f"--num={num}") for num in (10_000, 1_000_000)}
    record("scale", "memory", {"machine": machine(), **results})


def start(workdir: Path, scratch: Path) -> None:
    laps = []
    for _ in range(9):
        began = time.perf_counter()
        subprocess.run([sys.executable, "-m", "efdm_jax", "--help"], check=True, stdout=subprocess.DEVNULL)
        laps.append(time.perf_counter() - began)
    samples, cache = [], scratch / "compiled"
    with mock.patch.dict(os.environ, JAX_COMPILATION_CACHE_DIR=str(cache)):
        for num in (100, 50):
            before = len(list(cache.glob("*-cache")))
            cost = efdm("sample", f"--workdir={workdir}", f"--num={num}", f"--seed={num}", f"--out={scratch}/a.csv")
            samples.append({"num": num, "programs_compiled": len(list(cache.glob("*-cache"))) - before, **cost})
    record("scale", "start", {"machine": machine(), "help_seconds": statistics.median(laps), "samples": samples})


def main(_: list[str]) -> None:
    folder = Path(RUNS.value)
    for case in chosen((slots, large, one_large_set, memory, start)):
        if case is slots:
            slots()
        elif case in (large, one_large_set):
            case(folder)
        else:
            if not (workdir := folder / "synthetic-efdm").exists():
                efdm("train", f"--workdir={workdir}", "--config=synthetic")
            with tempfile.TemporaryDirectory() as scratch:
                case(workdir, Path(scratch))


if __name__ == "__main__":
    app.run(main)
