"""Score a model against its held-out test sets, and write RUN/metrics.json and RUN/report.html.

efdm evaluate --workdir=RUN
"""

from pathlib import Path
from typing import TYPE_CHECKING

from absl import flags

from efdm_jax.errors import EfdmError

if TYPE_CHECKING:
    from efdm_jax.data.dataset import Dataset
    from efdm_jax.runs.storage import Trained


def define_flags(values: flags.FlagValues) -> None:
    flags.DEFINE_string("workdir", None, "The run directory.", required=True, flag_values=values)
    flags.DEFINE_string("samples", None, "Score this file of sets, and draw none.", flag_values=values)
    flags.DEFINE_integer(
        "num", None, "Sets to draw per seed (default: 1000, or 2000 if synthetic).", 1, flag_values=values
    )
    flags.DEFINE_integer("seeds", None, "How many sampling seeds (default: 3).", lower_bound=1, flag_values=values)


def main(values: flags.FlagValues, settings: list[str]) -> None:
    from efdm_jax.runs.storage import RunDirectory

    if values.samples and (values.num or values.seeds):
        raise EfdmError("--samples scores a file as it is. Leave out --num and --seeds.")
    directory = RunDirectory(Path(values.workdir))
    trained = directory.read_trained()
    if trained.dataset is None:
        raise EfdmError(f"{directory.path} has lost data.npz, which holds the test sets. Put it back to evaluate.")
    options = trained.run.config.evaluate
    samples = Path(values.samples).expanduser() if values.samples else None
    evaluate = _molecules if trained.run.types else _point_sets
    print(
        evaluate(
            directory.path, trained, trained.dataset, samples, values.num or options.num, values.seeds or options.seeds
        )
    )
    print(f"Report: {directory.path / 'report.html'}")


def _point_sets(
    folder: Path, trained: "Trained", dataset: "Dataset", samples: Path | None, num: int, seeds: int
) -> str:
    import jax

    from efdm_jax.data.events import read_samples
    from efdm_jax.evaluation.scores import evaluate
    from efdm_jax.evaluation.spacing_scores import spacing_scores
    from efdm_jax.evaluation.verdict import judge
    from efdm_jax.report.page import render_report
    from efdm_jax.sampling.batches import BatchSampler
    from efdm_jax.tables.files import write_json, write_text

    run, sampler = trained.run, BatchSampler(trained.run, trained.params)
    draws = (
        [list(map(run.joined, read_samples(samples, run.coords)))]
        if samples
        else [sampler.sets(jax.random.key(seed), num) for seed in range(seeds)]
    )
    train, test = run.places(dataset.thinned("train")), run.places(dataset.thinned("test"))
    metrics = evaluate(draws, train, test, run.space)
    metrics["spacing"] = spacing_scores(run, draws[0], train, test)
    write_json(folder / "metrics.json", metrics)
    page = render_report(folder.resolve().name, trained, sampler, metrics, draws[0], train, test, not samples)
    write_text(folder / "report.html", page)
    verdict = judge(metrics)
    return "\n".join([verdict.headline, *(f"  {one.title}: {one.grade}. {one.detail}" for one in verdict.findings)])


def _molecules(folder: Path, trained: "Trained", dataset: "Dataset", samples: Path | None, num: int, seeds: int) -> str:
    from efdm_jax.evaluation.comparison import cost
    from efdm_jax.evaluation.draws import timed_draws
    from efdm_jax.molecules.files import read_molecule_samples
    from efdm_jax.molecules.page import as_plain_text, render_page
    from efdm_jax.molecules.scores import Scorer, summary
    from efdm_jax.tables.files import write_json, write_text

    timed = [] if samples else timed_draws(trained, num, seeds, folder / "draws")
    draws = [read_molecule_samples(samples, trained.run.types)] if samples else [draw.sets for draw in timed]
    scorer = Scorer(trained.run, dataset)
    row = {"label": "Generated", **scorer.scores(draws), "cost": cost([trained], timed)}
    metrics = summary(trained.run, dataset, scorer, len(draws[0]), [row])
    write_json(folder / "metrics.json", metrics)
    title = f"Molecules of {folder.resolve().name}"
    write_text(
        folder / "report.html", render_page(title, metrics, dataset.test, {"Generated": draws[0]}, trained.history)
    )
    return as_plain_text(metrics)
