"""Write new sets: a column `set`, then the coordinates in the data's units.

efdm sample --workdir=RUN --num=1000 --out=samples.csv
"""

from pathlib import Path

from absl import flags


def define_flags(values: flags.FlagValues) -> None:
    flags.DEFINE_string("workdir", None, "The run directory.", required=True, flag_values=values)
    flags.DEFINE_string("out", None, "The .csv or .parquet file to write.", required=True, flag_values=values)
    flags.DEFINE_integer("num", 1000, "How many sets.", lower_bound=1, flag_values=values)
    flags.DEFINE_integer("seed", 0, "The same seed gives the same sets.", 0, 2**32 - 1, flag_values=values)
    flags.DEFINE_integer("steps", None, "Solver steps (default: the run's own).", lower_bound=1, flag_values=values)


def main(values: flags.FlagValues, settings: list[str]) -> None:
    import jax

    from efdm_jax.data.samples import check_output, write_samples
    from efdm_jax.sampling import Sampler
    from efdm_jax.storage import RunDirectory

    out = Path(values.out).expanduser()
    check_output(out)
    trained = RunDirectory(Path(values.workdir)).read_trained(with_data=False)
    sets = Sampler(trained.run, trained.params).sets(jax.random.key(values.seed), values.num, values.steps)
    write_samples(out, sets, trained.run.coords)
    print(f"Wrote {len(sets):,} sets to {out}")
