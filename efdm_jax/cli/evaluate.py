"""Score a model against its held-out test sets, and write RUN/metrics.json and RUN/report.html.

efdm evaluate --workdir=RUN
"""

from pathlib import Path

from absl import flags

from efdm_jax.errors import EfdmError


def define_flags(values: flags.FlagValues) -> None:
    flags.DEFINE_string("workdir", None, "The run directory.", required=True, flag_values=values)
    flags.DEFINE_string("samples", None, "Score this file of sets, and draw none.", flag_values=values)
    flags.DEFINE_integer(
        "num", None, "Sets to draw per seed (default: 1000, or 2000 if synthetic).", 1, flag_values=values
    )
    flags.DEFINE_integer("seeds", None, "How many sampling seeds (default: 3).", lower_bound=1, flag_values=values)


def main(values: flags.FlagValues, settings: list[str]) -> None:
    import jax

    from efdm_jax.data.samples import read_samples
    from efdm_jax.evaluation import evaluate
    from efdm_jax.files import write_json, write_text
    from efdm_jax.report.page import render_report
    from efdm_jax.report.verdict import judge
    from efdm_jax.sampling import Sampler
    from efdm_jax.storage import RunDirectory

    if values.samples and (values.num or values.seeds):
        raise EfdmError("--samples scores a file as it is. Leave out --num and --seeds.")
    directory = RunDirectory(Path(values.workdir))
    trained = directory.read_trained()
    if trained.dataset is None:
        raise EfdmError(f"{directory.path} has lost data.npz, which holds the test sets. Put it back to evaluate.")
    run, sampler = trained.run, Sampler(trained.run, trained.params)
    if values.samples:
        draws = [read_samples(Path(values.samples), run.coords)]
    else:
        num, seeds = values.num or run.config.evaluate.num, values.seeds or run.config.evaluate.seeds
        draws = [sampler.sets(jax.random.key(seed), num) for seed in range(seeds)]

    train, test = trained.dataset.thinned("train"), trained.dataset.thinned("test")
    metrics = evaluate(draws, train, test, run.space)
    write_json(directory.path / "metrics.json", metrics)
    report = directory.path / "report.html"
    write_text(report, render_report(directory.path.resolve().name, trained, sampler, metrics, draws[0], train, test))
    verdict = judge(metrics)
    print(verdict.headline)
    for finding in verdict.findings:
        print(f"  {finding.title}: {finding.grade}. {finding.detail}")
    print(f"Report: {report}")
