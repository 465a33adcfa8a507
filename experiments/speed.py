"""Our rates beside those of the paper's recipe in PyTorch, in one run. It needs a quiet machine, and torch==2.13.0.

python -m experiments.speed
"""

import json
import os
import tempfile
from importlib import metadata
from pathlib import Path
from typing import Any
from unittest import mock

from absl import app

from efdm_jax.cli.process import prepare_process
from experiments.runner import RUNS, efdm, machine, record
from experiments.timing import NETWORKS

SOLVER_STEPS = (8, 12, 16, 24, 32, 64)


def timing(side: str, subject: str, task: str) -> dict[str, Any]:
    """With empty caches, so that the time to compile is that of a first use."""
    with tempfile.TemporaryDirectory() as scratch:
        with mock.patch.dict(os.environ, JAX_COMPILATION_CACHE_DIR=scratch, TORCHINDUCTOR_CACHE_DIR=scratch):
            cost = efdm(side, subject, task, f"--out={scratch}/result.json", module="experiments.timing")
        result = json.loads((Path(scratch) / "result.json").read_text()) | {"peak_gb": cost["peak_gb"]}
    print(side, subject, task, result, flush=True)
    return result


def against_the_peer() -> dict[str, Any]:
    peak = max(timing(side, "synthetic", "matmul")["rate"] for side in ("eager", "ours"))
    results: dict[str, Any] = {"matmul_gflops": peak / 1e9}
    for name, network in NETWORKS.items():
        for task, passes in (("train", 3), ("sample", 1000)):
            sides = {side: timing(side, name, task) for side in ("eager", "ours", "compiled")}
            for one in sides.values():
                one["share_of_matmul"] = one["rate"] * passes * network.flops / peak
            best = max(sides["eager"]["rate"], sides["compiled"]["rate"])
            results[f"{name}-{task}"] = sides | {"peer_rate": best, "ratio": sides["ours"]["rate"] / best}
    return results


def solver_steps(workdir: Path, peer_rate: float) -> list[dict[str, Any]]:
    """The quality and the rate of the default recipe after its two minutes, by the number of solver steps."""
    import jax

    from efdm_jax.evaluation import evaluate
    from efdm_jax.sampling import Sampler
    from efdm_jax.storage import RunDirectory
    from experiments.timing import timed

    trained = RunDirectory(workdir).read_trained()
    sampler, dataset, rows = Sampler(trained.run, trained.params), trained.dataset, []
    for steps in SOLVER_STEPS:
        draws = [sampler.sets(jax.random.key(seed), 2000, steps) for seed in range(2)]
        rate = timed(lambda steps=steps: sampler.sets(jax.random.key(0), 480, steps), 480)["rate"]
        scores = evaluate(draws, dataset.train, dataset.test, trained.run.space)["model"]["mean"]
        quality = {"size_w1": scores["size_w1"], "conditional": scores["conditional"]}
        rows.append({"steps": steps, "rate": rate, "times_the_peer": rate / peer_rate, **quality})
    return rows


def main(_: list[str]) -> None:
    results = against_the_peer()
    record("speed", "peer", {"machine": machine() | {"torch": metadata.version("torch")}, **results})
    workdir = Path(RUNS.value) / "speed-default"
    cost = efdm("train", f"--workdir={workdir}", "--config=synthetic")
    last = json.loads((workdir / "log.jsonl").read_text().splitlines()[-1])
    prepare_process()
    rows = solver_steps(workdir, results["synthetic-sample"]["peer_rate"])
    record("speed", "solver", {"machine": machine(), "training": {"steps": last["step"], **cost}, "rows": rows})


if __name__ == "__main__":
    app.run(main)
