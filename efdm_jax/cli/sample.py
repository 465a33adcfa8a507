"""Write new sets: a column `set`, then the coordinates in the data's units. Molecules are in ångström.

efdm sample --workdir=RUN --num=1000 --out=samples.csv
efdm sample --pretrained=qm9 --num=1000 --out=molecules.sdf
"""

from pathlib import Path

from absl import flags

from efdm_jax.errors import EfdmError


def define_flags(values: flags.FlagValues) -> None:
    flags.DEFINE_string("workdir", None, "The run directory.", flag_values=values)
    flags.DEFINE_string(
        "pretrained", None, "A model that comes with efdm_jax, in place of --workdir: qm9.", flag_values=values
    )
    flags.DEFINE_string(
        "out",
        None,
        "The file to write: .csv, .parquet, .geojson or .npz; for molecules .sdf or .xyz.",
        required=True,
        flag_values=values,
    )
    flags.DEFINE_integer("num", 1000, "How many sets.", lower_bound=1, flag_values=values)
    flags.DEFINE_integer("seed", 0, "The same seed gives the same sets.", 0, 2**32 - 1, flag_values=values)
    flags.DEFINE_integer("steps", None, "Solver steps (default: the run's own).", lower_bound=1, flag_values=values)


def main(values: flags.FlagValues, settings: list[str]) -> None:
    import jax

    from efdm_jax.data.molecule_output import check_molecule_output, write_molecules
    from efdm_jax.data.samples import check_output, write_samples
    from efdm_jax.sampling import Sampler
    from efdm_jax.storage import RunDirectory, pretrained_directory

    out = Path(values.out).expanduser()
    if (values.workdir is None) == (values.pretrained is None):
        raise EfdmError("Give either --workdir=RUN or --pretrained=qm9. See `efdm sample --help`.")
    directory = (
        pretrained_directory(values.pretrained) if values.workdir is None else RunDirectory(Path(values.workdir))
    )
    trained = directory.read_trained(with_data=False)
    elements = trained.run.types
    if elements:
        check_molecule_output(out)
    else:
        check_output(out, trained.run.coords)
    sets = Sampler(trained.run, trained.params).sets(jax.random.key(values.seed), values.num, values.steps)
    if elements:
        write_molecules(out, sets, elements)
    else:
        write_samples(out, list(map(trained.run.as_written, sets)), trained.run.coords, trained.run.crs)
    print(f"Wrote {len(sets):,} {'molecules' if elements else 'sets'} to {out}")
