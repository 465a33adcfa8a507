"""Molecules: train the packaged model, score it, and set the methods side by side at equal time.

python -m experiments.qm9 --only=pretrained --package
python -m experiments.qm9 --only=free,fast,formulas,fragments,dipoles,outside,speed
python -m experiments.qm9 --only=methods
"""

import functools
import json
import shutil
import time
from pathlib import Path
from typing import Any

from absl import app, flags

from efdm_jax.cli.process import prepare_process
from experiments.runner import ONLY, RESULTS, RUNS, chosen, efdm, machine, package, record
from experiments.timing import ratio

MINUTES = flags.DEFINE_float("minutes", 700.0, "The training time of the packaged model.")
SHORT_MINUTES = flags.DEFINE_float("short_minutes", 30.0, "The training time of each method.")
PACKAGE = flags.DEFINE_bool("package", False, "Put the trained model into the package, in place of the one there.")
MODEL = flags.DEFINE_string("model", None, "A run directory to score, in place of the packaged model.")
SPLIT = flags.DEFINE_enum("split", "test", ["validation", "test"], "Against which molecules. Only test is recorded.")
NUM = flags.DEFINE_integer("num", 10_000, "Molecules for each seed.")
SEEDS = flags.DEFINE_integer("seeds", 3, "Of sampling.")
LONG = "--config.train.batch_size=192 --config.train.learning_rate=2.5e-3 --config.train.warmup=0.005"
# Chosen on validation. So late a start suits only molecules this small: the shape of larger ones shows sooner.
SAMPLER = {
    "sampling_range": (1.5, 10.0),
    "sampling_focus": 4.7,
    "sampling_width": 1.7,
    "churn": 2.5,
    "temperature": 0.87,
    "rider_steps": 6,
    "rider_range": (-3.0, 6.0),
}
FAST_STEPS, CHECKED, LAPS, LAP = 12, 1000, 5, 2000


def pretrained(folder: Path) -> None:
    sampler = [f"--config.method.{name}={value}" for name, value in SAMPLER.items()]
    efdm("train", f"--workdir={folder}", "--config=qm9", f"--minutes={MINUTES.value}", *LONG.split(), *sampler)
    if PACKAGE.value:
        package(folder, "qm9")


class Judge:
    def __init__(self) -> None:
        import efdm_jax
        from efdm_jax.configs import find_config
        from efdm_jax.data.split import split_collection
        from efdm_jax.molecules.qm9 import read_qm9

        self.model = efdm_jax.load(MODEL.value) if MODEL.value else efdm_jax.load(pretrained="qm9")
        self.dataset = split_collection(read_qm9([], ["dipole"]), find_config("qm9").data)
        self.real = getattr(self.dataset, SPLIT.value)
        self._drawn = functools.cache(self._draw)
        self.seeds = [seed + 100 * (SPLIT.value == "validation") for seed in range(SEEDS.value)]

    def _draw(self, seed: int, steps: int | None) -> Any:
        import jax

        from experiments.qm9_requests import drawn

        return drawn(self.model, jax.random.key(seed), NUM.value, steps=steps)

    @functools.cached_property
    def _scorer(self) -> Any:
        import dataclasses

        from efdm_jax.molecules.scores import Scorer
        from efdm_jax.runs.storage import named_run

        run = named_run(MODEL.value or "pretrained:qm9", None).read_run()
        return Scorer(run, dataclasses.replace(self.dataset, test=self.real))

    def free(self, steps: int | None = None) -> dict[str, Any]:
        scorer, draws = self._scorer, [self._drawn(seed, steps) for seed in self.seeds]
        sizes = [sum(map(len, molecules)) / len(molecules) for molecules in (*draws, self.real)]
        return scorer.scores(draws) | {"real": scorer.real(NUM.value), "mean_sizes": sizes}

    def fast(self) -> dict[str, Any]:
        return self.free(FAST_STEPS)

    def asked(self, name: str) -> dict[str, Any]:
        from experiments import qm9_requests

        ask, dipoles = getattr(qm9_requests, name), self.dataset.covariates[SPLIT.value][:, 0]
        draws = [ask(self.model, self.real, dipoles, seed, NUM.value) for seed in self.seeds]
        return {"mean": qm9_requests.means(draws), "draws": draws}

    def outside(self) -> dict[str, Any]:
        """PoseBusters' fast checks on all samples. Its check of the energy, and the relaxation, on some."""
        import numpy as np

        from efdm_jax.molecules.outside import passes_posebusters, relaxation_gain

        sides = {"model": [one for seed in self.seeds for one in self._drawn(seed, None)]}
        sides["real"], elements = self.real[: NUM.value], self.model.types
        return {
            side: {
                "molecules": len(molecules),
                "posebusters": float(np.mean(passes_posebusters(molecules, elements))),
                "with_energy": float(np.mean(passes_posebusters(molecules[:CHECKED], elements, "mol"))),
                "relaxation": float(np.median([relaxation_gain(one, elements) for one in molecules[:CHECKED]])),
            }
            for side, molecules in sides.items()
        }

    def speed(self) -> dict[str, Any]:
        """In turns with the first packaged model, after a lap that compiles."""
        import jax

        import efdm_jax

        sides = {"v1": (efdm_jax.load(pretrained="qm9-v1"), None), "default": (self.model, None)}
        sides["fast"] = self.model, FAST_STEPS
        results: dict[str, Any] = {side: {"laps": []} for side in sides}
        for lap in range(1 + LAPS):
            for side, (model, steps) in sides.items():
                began = time.monotonic()
                model.sample(jax.random.key(lap), LAP, steps=steps)
                results[side]["laps"] += [LAP / (time.monotonic() - began)] * (lap > 0)
        return results | {"ratio": ratio(results["fast"], results["v1"])}


def methods(folder: Path) -> None:
    """EFDM learns no requests here, so it differs from the others only in how the size comes about."""
    plain = [f"--config.method.{name}_share=0" for name in ("formula", "fragment", "property")]
    workdirs = {method: str(folder / method) for method in ("efdm", "fddm", "tddm")}
    for method, workdir in workdirs.items():
        efdm("train", f"--workdir={workdir}", f"--config=qm9:{method}", f"--minutes={SHORT_MINUTES.value}", *plain)
    efdm("compare", *workdirs.values(), f"--out={folder}", f"--num={NUM.value}", f"--seeds={SEEDS.value}")
    about = {"machine": machine(), "minutes": SHORT_MINUTES.value}
    record("qm9", "methods", about | json.loads((folder / "comparison.json").read_text()))
    for suffix in ("csv", "tex"):
        shutil.copy(folder / f"comparison.{suffix}", RESULTS / f"qm9-methods.{suffix}")


def main(_: list[str]) -> None:
    prepare_process()
    folder = Path(RUNS.value) / "qm9"
    requests = "formulas", "fragments", "dipoles"
    scored = "free", "fast", *requests, "outside", "speed"
    cases = chosen(("pretrained", "methods", *scored))
    if ONLY.value is None:
        raise app.UsageError(f"Some cases take many hours, so name them with --only: {', '.join(cases)}.")
    for train in (pretrained, methods):
        if train.__name__ in cases:
            train(folder / train.__name__)
    judge: Any = (cases := [case for case in cases if case in scored]) and Judge()
    for case in cases:
        print(json.dumps(result := judge.asked(case) if case in requests else getattr(judge, case)()))
        if SPLIT.value == "test":
            record("qm9", case, {"machine": machine(), "num": NUM.value} | result)


if __name__ == "__main__":
    app.run(main)
