"""Write new sets: a column `set`, then the coordinates in the data's units. Molecules are in ångström.

efdm sample --workdir=RUN --num=1000 --out=samples.csv
efdm sample --workdir=RUN --size=100..150 --given=weekday=Sat --out=samples.csv
efdm sample --workdir=RUN --observed=seen.csv --region=0,0,5,10 --out=completed.csv
efdm sample --pretrained=qm9 --num=1000 --out=molecules.sdf
efdm sample --workdir=RUN --formula=C7H10O2 --given=dipole=2.5 --fragment=ring.sdf --out=molecules.sdf
"""

import collections
import contextlib
import logging
import re
import signal
import sys
from collections.abc import Iterator

from absl import flags

from efdm_jax.cli.data_flags import box
from efdm_jax.cli.process import define_cluster_flag
from efdm_jax.errors import EfdmError
from efdm_jax.tables.files import local_path


def define_flags(values: flags.FlagValues) -> None:
    flags.DEFINE_string("workdir", None, "The run directory.", flag_values=values)
    flags.DEFINE_string(
        "pretrained", None, "In place of --workdir, a packaged model: qm9, qm9-v1, synthetic-paper.", flag_values=values
    )
    flags.DEFINE_string(
        "out",
        None,
        "The file to write: .csv, .parquet, .npz, .geojson, .geoparquet, .gpkg, .fgb or .shp; "
        "for molecules .sdf or .xyz.",
        required=True,
        flag_values=values,
    )
    flags.DEFINE_integer("num", 1000, "How many sets.", lower_bound=1, flag_values=values)
    flags.DEFINE_integer("seed", 0, "On a CPU, it repeats the sets.", 0, 2**32 - 1, flag_values=values)
    flags.DEFINE_integer("steps", None, "Solver steps (default: the run's own).", lower_bound=1, flag_values=values)
    flags.DEFINE_string(
        "size", None, "The points in each set: a number, or a range as in 100..150.", flag_values=values
    )
    flags.DEFINE_multi_string(
        "given",
        None,
        "Values of covariates, as in weekday=Sat,rain=5. Others are drawn from the data. For molecules, properties",
        flag_values=values,
    )
    flags.DEFINE_string("observed", None, "A table of all of one set's points in --region.", flag_values=values)
    flags.DEFINE_list(
        "region",
        None,
        "min_a,min_b,max_a,max_b, or a GIS file of polygons: keep the observed points here, and generate the rest",
        flag_values=values,
    )
    flags.DEFINE_string("until", None, "The hour, such as 12:30, up to which points were observed.", flag_values=values)
    flags.DEFINE_string("formula", None, "Of every molecule, as in C7H10O2.", flag_values=values)
    flags.DEFINE_string("fragment", None, "A file of atoms to keep where they are, and grow from.", flag_values=values)
    flags.DEFINE_enum(
        "existence", None, ["first", "joint"], "Draw the size first, or diffuse it with the places.", flag_values=values
    )
    define_cluster_flag(values)


def main(values: flags.FlagValues, settings: list[str]) -> None:
    if (values.workdir is None) == (values.pretrained is None):
        raise EfdmError("Give either --workdir=RUN or --pretrained=qm9. See `efdm sample --help`.")
    import jax

    from efdm_jax.domains import DOMAINS
    from efdm_jax.runs.overwriting import check_outputs
    from efdm_jax.runs.storage import RunDirectory, pretrained_directory
    from efdm_jax.sampling.batches import BatchSampler
    from efdm_jax.sampling.conditional import Conditioning
    from efdm_jax.training.hosts import from_first, is_first
    from efdm_jax.training.mesh import describe_devices

    out = local_path(values.out)
    directory = (
        pretrained_directory(values.pretrained) if values.workdir is None else RunDirectory(local_path(values.workdir))
    )
    trained = from_first(lambda: directory.read_trained(with_data=False))
    run, domain = trained.run, DOMAINS.find(trained.run.config.domain)
    inputs = [values.observed, values.fragment, ",".join(values.region or ()), *values.plugin]
    from_first(lambda: check_outputs([out], inputs, [(run, directory.path)]))
    from_first(lambda: domain.check_output(out, run))
    logging.getLogger(__name__).info("Sampling on %s.", describe_devices())
    region = values.region and (values.region[0] if len(values.region) == 1 else box(values.region, "region"))
    asked = values.size, given_values(values.given or []), values.observed, region, values.until
    conditioning = Conditioning(*asked, values.formula, values.fragment, values.existence)
    sets = domain.generator(BatchSampler(run, trained.params)).generate(
        jax.random.key(values.seed), values.num, values.steps, conditioning
    )
    if not is_first():
        collections.deque(sets, maxlen=0)
        return
    with tidy_exit_on_sigterm():
        domain.write(out, run, sets)
    print(f"Wrote {values.num:,} {domain.noun} to {out}")


def given_values(arguments: list[str]) -> dict[str, str]:
    """A comma starts a new pair only before a name and an equals sign, so a label may hold one."""
    given: dict[str, str] = {}
    for pair in (pair for argument in arguments for pair in re.split(",(?=[^,=]+=)", argument)):
        name, equals, value = pair.partition("=")
        if not equals:
            raise EfdmError(f"--given takes NAME=VALUE, as in --given=weekday=Sat, but has {pair!r}.")
        if name in given:
            raise EfdmError(f"--given has {name} twice. Give it one value.")
        given[name] = value
    return given


@contextlib.contextmanager
def tidy_exit_on_sigterm() -> Iterator[None]:
    """As an exception, the signal takes the unfinished file away with it."""
    earlier = signal.signal(signal.SIGTERM, lambda number, _: sys.exit(128 + number))
    try:
        yield
    finally:
        signal.signal(signal.SIGTERM, earlier or signal.SIG_DFL)
