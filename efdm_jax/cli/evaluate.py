"""Score a model against its held-out test sets, and write RUN/metrics.json and RUN/report.html.

efdm evaluate --workdir=RUN
"""

from absl import flags

from efdm_jax.tables.files import local_path, write_json, write_text


def define_flags(values: flags.FlagValues) -> None:
    flags.DEFINE_string("workdir", None, "The run directory.", required=True, flag_values=values)
    flags.DEFINE_string("samples", None, "Score this file of sets, and draw none.", flag_values=values)
    flags.DEFINE_integer(
        "num", None, "Sets to draw per seed (default: 1000, or 2000 if synthetic).", 1, flag_values=values
    )
    flags.DEFINE_integer("seeds", None, "How many sampling seeds (default: 3).", lower_bound=1, flag_values=values)


def main(values: flags.FlagValues, settings: list[str]) -> None:
    from efdm_jax.domains import DOMAINS, Scoring
    from efdm_jax.runs.overwriting import check_outputs
    from efdm_jax.runs.storage import RunDirectory
    from efdm_jax.sampling.batches import BatchSampler

    folder, samples = local_path(values.workdir), local_path(values.samples) if values.samples else None
    trained, metrics, page = RunDirectory(folder).read_trained(), folder / "metrics.json", folder / "report.html"
    check_outputs([metrics, page], [samples, *values.plugin], [(trained.run, folder)], but=(metrics.name, page.name))
    domain, sampler = DOMAINS.find(trained.run.config.domain), BatchSampler(trained.run, trained.params)
    scoring = Scoring.of(sampler, trained, samples, values.num, values.seeds, folder / "draws")
    scores = domain.score(scoring)
    write_json(metrics, scores.metrics)
    write_text(page, domain.page(folder.resolve().name, scoring, scores))
    print(f"{scores.text}\nReport: {page}")
