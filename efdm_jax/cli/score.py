"""Write a row for each set of a file: its label, size and log-density, and how unusual it is among held-out sets.

efdm score --workdir=RUN --data=trips.csv --out=scores.csv --report=unusual.html
"""

from typing import Any

from absl import flags

from efdm_jax.errors import EfdmError
from efdm_jax.tables.files import local_path, replacing, write_text


def define_flags(values: flags.FlagValues) -> None:
    into: dict[str, Any] = {"flag_values": values}
    flags.DEFINE_string("workdir", None, "The run directory.", required=True, **into)
    flags.DEFINE_multi_string("data", None, "The sets, with the columns of training", required=True, **into)
    flags.DEFINE_string("out", None, "The .csv or .parquet file to write.", required=True, **into)
    flags.DEFINE_string("report", None, "An .html file for a page that draws the most unusual sets.", **into)
    flags.DEFINE_string(
        "set", None, "The column that names a row's set, in place of the run's way to form sets.", **into
    )
    flags.DEFINE_string("empty", "", "keep, drop, or the dates of missing records (default: the run's own).", **into)
    flags.DEFINE_integer("draws", 64, "Of noise for each set. More give a steadier log-density.", 1, **into)
    flags.DEFINE_integer("seed", 0, "For that noise.", 0, 2**32 - 1, **into)


def main(values: flags.FlagValues, settings: list[str]) -> None:
    import jax

    from efdm_jax.evaluation.unusual import how_unusual, yardstick
    from efdm_jax.libraries import pl
    from efdm_jax.runs.overwriting import check_outputs
    from efdm_jax.runs.storage import RunDirectory
    from efdm_jax.sampling.batches import BatchSampler
    from efdm_jax.sampling.earlier import read_sets
    from efdm_jax.sampling.likelihood import check_likelihood, likelihood
    from efdm_jax.tables.table import as_text

    folder, out, page = local_path(values.workdir), local_path(values.out), values.report and local_path(values.report)
    trained = RunDirectory(folder).read_trained()
    run, sampler = trained.run, BatchSampler(trained.run, trained.params)
    check_outputs([out, *[page] * bool(page)], values.data + values.plugin, [(run, folder)])
    if out.suffix.lower() not in (".csv", ".parquet") or out.is_dir():
        raise EfdmError(f"Scores cannot be written to {out}. Name a file that ends in .csv or .parquet.")
    if page and (page.suffix.lower() not in (".html", ".htm") or page.is_dir()):
        raise EfdmError(f"--report is a page, but names {page}. Give a file that ends in .html.")
    check_likelihood(run, "Scoring")
    labels, sets, covariates = read_sets(run, values.data, values.set, values.empty)
    scored = likelihood(sampler, jax.random.key(values.seed), sets, run.covariates.features(covariates), values.draws)
    unusual = how_unusual(scored, yardstick(sampler, trained.dataset, values.draws))

    as_csv = out.suffix.lower() == ".csv"
    columns = {
        "set": list(map(as_text, labels)) if as_csv else labels,
        "size": scored.sizes,
        "log_density": scored.total,
    }
    table = pl.DataFrame(
        columns | dict(zip(("unusual", "unusual_size", "unusual_arrangement"), unusual[1:], strict=True))
    )
    with replacing(out) as scratch:
        table.write_csv(scratch, float_precision=3) if as_csv else table.write_parquet(scratch)
    if page:
        from efdm_jax.report.unusual import render_unusual

        write_text(
            page, render_unusual(folder.resolve().name, run.places(sets), labels, scored.total, unusual, run.coords)
        )
    print(f"Wrote the scores of {len(sets):,} sets to {out}. The most unusual is {labels[unusual.surprise.argmax()]}.")
