"""Our rates beside those of the paper's recipe in PyTorch, in one run. It needs a quiet machine, and torch==2.13.0.

python -m experiments.speed
"""

import itertools
import json
import statistics
from collections.abc import Callable
from functools import partial
from importlib import metadata
from pathlib import Path
from typing import Any

from absl import app

from efdm_jax.cli.process import prepare_process
from experiments.contest import contest, contestant, ratio
from experiments.runner import RESULTS, RUNS, chosen, efdm, machine, record
from experiments.timing import NETWORKS, Work, lap

SOLVER_STEPS = (4, 8, 16)


def against_the_peer(name: str, task: str) -> dict[str, Any]:
    entries = {side: (side, name, task) for side in ("eager", "ours", "compiled")}
    sides = contest(entries | {"matmul": ("eager", name, "matmul")})
    matmul, flops = sides.pop("matmul"), NETWORKS[name].flops * (3 if task == "train" else 1000)
    for one in sides.values():
        one["share_of_matmul"] = flops * ratio(one, matmul)["median"]
    best = max(("eager", "compiled"), key=lambda side: sides[side]["rate"])
    return sides | {"matmul_gflops": matmul["rate"] / 1e9, "best": best, "ratio": ratio(sides["ours"], sides[best])}


def solver_steps(workdir: Path, peer_lap: Callable[[], float]) -> list[dict[str, Any]]:
    """The quality and the rate of the default recipe after its two minutes, by the number of solver steps."""
    import jax

    from efdm_jax.evaluation.scores import evaluate
    from efdm_jax.runs.storage import RunDirectory
    from efdm_jax.sampling.batches import BatchSampler

    trained = RunDirectory(workdir).read_trained()
    sampler, dataset, rows = BatchSampler(trained.run, trained.params), trained.dataset, []
    for steps in SOLVER_STEPS:
        draws = [sampler.sets(jax.random.key(seed), 2000, steps) for seed in range(2)]
        work = Work(partial(sampler.sets, jax.random.key(0), 4000, steps), 4000, {})
        ours, theirs = ({"laps": laps} for laps in zip(*((lap(work), peer_lap()) for _ in range(3)), strict=True))
        scores = evaluate(draws, dataset.train, dataset.test, trained.run.space)["model"]["mean"]
        quality = {"size_w1": scores["size_w1"], "conditional": scores["conditional"]}
        rows.append(
            {"steps": steps, "rate": statistics.median(ours["laps"]), "times_the_peer": ratio(ours, theirs), **quality}
        )
    return rows


def main(_: list[str]) -> None:
    about = {"machine": machine() | {"torch": metadata.version("torch")}}
    for case in chosen([*map("-".join, itertools.product(NETWORKS, ("train", "sample"))), "solver"]):
        if case != "solver":
            record("speed", case, about | against_the_peer(*case.split("-")))
            continue
        workdir = Path(RUNS.value) / "synthetic-efdm"
        efdm("train", f"--workdir={workdir}", "--config=synthetic")
        last = json.loads((workdir / "log.jsonl").read_text().splitlines()[-1])
        best = json.loads((RESULTS / "speed.json").read_text())["synthetic-sample"]["best"]
        prepare_process()
        with contestant(best, "synthetic", "sample") as (peer_lap, _):
            rows = solver_steps(workdir, peer_lap)
        record("speed", "solver", about | {"training_steps": last["step"], "rows": rows})


if __name__ == "__main__":
    app.run(main)
