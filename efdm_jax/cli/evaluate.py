"""Score a model against its held-out test sets, and write RUN/metrics.json and RUN/report.html.

efdm evaluate --workdir=RUN
"""

from pathlib import Path

from absl import flags


def define_flags(values: flags.FlagValues) -> None:
    flags.DEFINE_string("workdir", None, "The run directory.", required=True, flag_values=values)
    flags.DEFINE_string("samples", None, "Score this file of sets, and draw none.", flag_values=values)
    flags.DEFINE_integer(
        "num", None, "Sets to draw per seed (default: 1000, or 2000 if synthetic).", 1, flag_values=values
    )
    flags.DEFINE_integer("seeds", None, "How many sampling seeds (default: 3).", lower_bound=1, flag_values=values)


def main(values: flags.FlagValues, settings: list[str]) -> None:
    from efdm_jax.domains import DOMAINS, Scoring
    from efdm_jax.runs.storage import RunDirectory
    from efdm_jax.sampling.batches import BatchSampler
    from efdm_jax.tables.files import write_json, write_text

    folder = Path(values.workdir).expanduser()
    trained, samples = (
        RunDirectory(folder).read_trained(),
        Path(values.samples).expanduser() if values.samples else None,
    )
    domain, sampler = DOMAINS.find(trained.run.config.domain), BatchSampler(trained.run, trained.params)
    scoring = Scoring.of(sampler, trained, samples, values.num, values.seeds, folder / "draws")
    scores = domain.score(scoring)
    write_json(folder / "metrics.json", scores.metrics)
    write_text(folder / "report.html", domain.page(folder.resolve().name, scoring, scores))
    print(f"{scores.text}\nReport: {folder / 'report.html'}")
