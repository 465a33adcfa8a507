"""Molecules: the pretrained model, the paper's two QM9 tables at equal short time, and the paper's own network.

python -m experiments.qm9 --only=pretrained --package
python -m experiments.qm9 --only=methods,paper,speed
"""

import json
import shutil
import tempfile
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

from absl import app, flags

from efdm_jax.cli.process import prepare_process
from experiments.runner import RESULTS, RUNS, efdm, machine, record, wanted

MINUTES = flags.DEFINE_float("minutes", 25.0, "The training time of the pretrained model.")
SHORT_MINUTES = flags.DEFINE_float("short_minutes", 3.5, "The training time of the other runs.")
PACKAGE = flags.DEFINE_bool("package", False, "Put the pretrained model into the package, in place of the one there.")
CURVE_SHARES = (1 / 16, 1 / 8, 1 / 4, 1 / 2)  # of the steps, after which the weights are set aside and scored
CURVE_MOLECULES = 1000


def read_log(workdir: Path) -> list[dict[str, Any]]:
    return [json.loads(line) for line in (workdir / "log.jsonl").read_text().splitlines()]


def copy_model(workdir: Path, target: Path) -> None:
    """The newest weights, without the data and without what only resuming needs."""
    from efdm_jax.runs.storage import RunDirectory

    trained = RunDirectory(workdir).read_trained(with_data=False)
    shutil.rmtree(target, ignore_errors=True)
    RunDirectory(target).write_trained(trained)


def set_aside(workdir: Path, folder: Path) -> None:
    """Copy the run whenever a checkpoint has passed another of the shares."""
    steps = [int(path.name) for path in workdir.glob("checkpoints/*") if path.name.isdigit()]
    if steps:
        planned = json.loads((workdir / "run.json").read_text())["steps"]
        passed = [share for share in CURVE_SHARES if max(steps) >= share * planned]
        if passed and max(steps) < planned and not (target := folder / f"{passed[-1]:.3f}").exists():
            copy_model(workdir, target)


def train_to_the_end(workdir: Path) -> None:
    """A machine that slows down runs out of time first. The log has the time that it really took."""
    record_file = workdir / "run.json"
    while (
        not record_file.exists()
        or not (workdir / f"checkpoints/{json.loads(record_file.read_text())['steps']}").exists()
    ):
        efdm("train", f"--workdir={workdir}", "--config=qm9", f"--minutes={MINUTES.value}")


def pretrained(folder: Path) -> None:
    import jax

    from efdm_jax.molecules.chemistry import chemistry
    from efdm_jax.runs.storage import RunDirectory
    from efdm_jax.sampling.batches import BatchSampler

    workdir, curve = folder / "pretrained", []
    with ThreadPoolExecutor() as pool:
        training = pool.submit(train_to_the_end, workdir)
        while not training.done():
            set_aside(workdir, folder / "curve")
            time.sleep(5)
        training.result()
    if PACKAGE.value:
        copy_model(workdir, Path(__file__).parents[1] / "efdm_jax" / "pretrained" / "qm9")
    efdm("evaluate", f"--workdir={workdir}", "--num=10000")
    about = {"machine": machine(), "minutes": MINUTES.value}
    record("qm9", "pretrained", about | json.loads((workdir / "metrics.json").read_text()))

    for path in sorted((folder / "curve").glob("*")):
        trained = RunDirectory(path).read_trained()
        kept = next((one for one in reversed(trained.history) if one.get("kept")), trained.history[-1])
        molecules = BatchSampler(trained.run, trained.params).sets(jax.random.key(0), CURVE_MOLECULES)
        shares = chemistry(molecules, trained.run.types, set())
        del shares["novelty"]  # it needs the training molecules
        curve.append({"step": kept["step"], "seconds": kept["seconds"], "molecules": CURVE_MOLECULES, **shares})
    record("qm9", "curve", {"machine": machine(), "points": curve})


def short_run(folder: Path, option: str) -> Path:
    workdir = folder / option
    efdm("train", f"--workdir={workdir}", f"--config=qm9:{option}", f"--minutes={SHORT_MINUTES.value}")
    log = read_log(workdir)
    losses = {one["step"]: one["validation_loss"] for one in log if "validation_loss" in one}
    about = {"machine": machine(), "minutes": SHORT_MINUTES.value, "steps": log[-1]["step"]}
    record("qm9", f"learning-{option}", about | {"first_loss": log[0]["loss"], "validation_losses": losses})
    return workdir


def methods(folder: Path) -> None:
    workdirs = [str(short_run(folder, method)) for method in ("efdm", "fddm", "tddm")]
    efdm("compare", *workdirs, f"--out={folder}", "--num=1000")
    about = {"machine": machine(), "minutes": SHORT_MINUTES.value}
    record("qm9", "methods", about | json.loads((folder / "comparison.json").read_text()))
    for suffix in ("csv", "tex"):
        shutil.copy(folder / f"comparison.{suffix}", RESULTS / f"qm9-methods.{suffix}")


def speed() -> None:
    from rdkit import Chem

    with tempfile.TemporaryDirectory() as scratch:
        cost = efdm("sample", "--pretrained=qm9", "--num=1000", f"--out={scratch}/molecules.sdf")
        readable = sum(mol is not None for mol in Chem.SDMolSupplier(f"{scratch}/molecules.sdf", removeHs=False))
    record("qm9", "speed", {"machine": machine(), "molecules": 1000, "read_by_rdkit": readable, **cost})


def main(_: list[str]) -> None:
    prepare_process()
    folder = Path(RUNS.value) / "qm9"
    if wanted("pretrained"):
        pretrained(folder)
    if wanted("methods"):
        methods(folder)
    if wanted("paper"):
        short_run(folder, "paper")
    if wanted("speed"):
        speed()


if __name__ == "__main__":
    app.run(main)
