"""The paper's synthetic experiment for EFDM at full size: train it, score it and draw it. It goes on after a stop.

python -m experiments.paper_model --only=first,trained --package
python -m experiments.paper_model --only=ancestral,strided,figures
"""

from pathlib import Path

from absl import app, flags

from efdm_jax.cli.process import prepare_process
from efdm_jax.data.events import read_samples
from efdm_jax.model import Model
from efdm_jax.report import figures
from efdm_jax.report.page import both_paths
from efdm_jax.runs.storage import RunDirectory, Trained
from efdm_jax.sampling.batches import BatchSampler
from efdm_jax.sets import SetList
from experiments.runner import ROOT, RUNS, chosen, efdm, machine, package, record

PACKAGE = flags.DEFINE_bool("package", False, "Put the trained model into the package, in place of the one there.")
SEEDS = flags.DEFINE_integer("seeds", 3, "Of sampling. Each gives 100 sets, which are kept in a file.")
NAME = "synthetic-paper"
COMMON = "--config=synthetic:paper --config.train.validation_sets=256"
FIRST = "--steps=14000 --keep=0.25 --config.data.slots=100"  # a step costs a fifth as much
THEN = "--steps=10000 --config.train.learning_rate=1e-3 --config.train.warmup=0.01 --config.train.validations=8"
STEPS = {"ancestral": 1000, "strided": 200}


def drawn(workdir: Path, trained: Trained, steps: int) -> SetList:
    files = [workdir / f"samples-{trained.step}-{steps}-{seed}.npz" for seed in range(SEEDS.value)]
    for seed, file in enumerate(files):
        if not file.exists():
            efdm("sample", f"--workdir={workdir}", "--num=100", f"--steps={steps}", f"--seed={seed}", f"--out={file}")
    return [one for file in files for one in read_samples(file, trained.run.coords)]


def score(workdir: Path, case: str) -> None:
    trained = RunDirectory(workdir).read_trained()
    scores = Model(trained).evaluate(samples=drawn(workdir, trained, STEPS[case]))
    record("paper_model", case, {"machine": machine(), "trained": trained.step, "steps": STEPS[case], **scores})


def draw(workdir: Path) -> None:
    trained = RunDirectory(workdir).read_trained()
    run, test = trained.run, trained.dataset.test
    pictures = {
        "process": figures.process(*both_paths(run, BatchSampler(run, trained.params), test)),
        "sets": figures.examples(
            drawn(workdir, trained, STEPS["ancestral"]), test, figures.Extent.around(test, run.coords)
        ),
    }
    for name, figure in pictures.items():
        figure.savefig(ROOT / f"docs/images/paper-{name}.png", dpi=80)


def main(_: list[str]) -> None:
    prepare_process()
    workdir, first = Path(RUNS.value) / NAME, Path(RUNS.value) / "paper-choices-none"  # `paper_choices` needs it too
    for case in chosen(("first", "trained", *STEPS, "figures")):
        if case == "first":
            efdm("train", f"--workdir={first}", *COMMON.split(), *FIRST.split())
        elif case == "trained":
            efdm("train", f"--workdir={workdir}", f"--start_from={first}", *COMMON.split(), *THEN.split())
            if PACKAGE.value:
                package(workdir, NAME)
        elif case == "figures":
            draw(workdir)
        else:
            score(workdir, case)


if __name__ == "__main__":
    app.run(main)
