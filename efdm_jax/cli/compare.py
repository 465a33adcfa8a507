"""Score runs on the same data side by side, and write a page, and its table as CSV, LaTeX and JSON.

efdm compare RUN RUN ... --out=DIR

Runs that differ only in their seed share one row. The samples are kept in DIR, so a repeat draws only what is new.
"""

from absl import flags

from efdm_jax.errors import EfdmError
from efdm_jax.tables.files import local_path

TAKES_PATHS = True


def define_flags(values: flags.FlagValues) -> None:
    flags.DEFINE_string("out", None, "The directory to write to.", required=True, flag_values=values)
    flags.DEFINE_integer(
        "num", None, "Sets to draw per seed (default: 1000, or 2000 if synthetic).", 1, flag_values=values
    )
    flags.DEFINE_integer("seeds", None, "Sampling seeds per run (default: 3).", lower_bound=1, flag_values=values)
    flags.DEFINE_bool(
        "classical", True, "Add two rows of independent points from a kernel estimate.", flag_values=values
    )


def main(values: flags.FlagValues, paths: list[str]) -> None:
    from efdm_jax.domains import DOMAINS
    from efdm_jax.evaluation.comparison import draw_experiments
    from efdm_jax.report.comparison import FILES
    from efdm_jax.runs.overwriting import check_outputs
    from efdm_jax.runs.storage import RunDirectory

    out, folders = local_path(values.out), list(map(local_path, paths))
    if out.exists() and not out.is_dir():
        raise EfdmError(f"{out} is a file. --out needs a directory.")
    sources = [(RunDirectory(folder).read_run(), folder) for folder in folders]
    check_outputs([out / name for name in FILES], values.plugin, sources)
    experiments = draw_experiments(folders, values.num, values.seeds, out / "draws")
    print(DOMAINS.find(experiments.run.config.domain).compare(out, experiments, values.classical))
    print(f"Page: {out / 'comparison.html'}")
