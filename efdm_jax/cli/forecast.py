"""Write sets for coming periods, each from the events before it: columns `period` and `set`, then those of `sample`.

efdm forecast --workdir=RUN --data=events.csv --num=1000 --out=tomorrow.csv
efdm forecast --workdir=RUN --data=events.csv --from=2020-03-01 --to=2020-03-31 --out=march.csv
efdm forecast --workdir=RUN --data=events.csv --horizon=7 --out=week.csv --report=week.html
"""

import collections
import logging
from typing import Any

from absl import flags

from efdm_jax.cli.process import define_cluster_flag
from efdm_jax.cli.sample import given_values, tidy_exit_on_sigterm
from efdm_jax.errors import EfdmError
from efdm_jax.tables.files import local_path, write_text


def define_flags(values: flags.FlagValues) -> None:
    into: dict[str, Any] = {"flag_values": values}
    flags.DEFINE_string("workdir", None, "A run that was trained with --history.", required=True, **into)
    flags.DEFINE_multi_string("data", None, "The events so far, with the columns of training", required=True, **into)
    flags.DEFINE_string("out", None, "The file to write, in any format of `efdm sample`.", required=True, **into)
    flags.DEFINE_string("from", None, "A date in the first period (default: the one after the last row).", **into)
    flags.DEFINE_string("to", None, "A date in the last period (default: the first).", **into)
    flags.DEFINE_string("empty", "", "keep, drop, or the dates of missing records (default: the run's own).", **into)
    flags.DEFINE_integer("horizon", 1, "For how many periods each set goes on, fed by its own events.", 1, **into)
    flags.DEFINE_integer("num", 1000, "How many sets for each period.", 1, **into)
    flags.DEFINE_integer("seed", 0, "On a CPU, it repeats the sets.", 0, 2**32 - 1, **into)
    flags.DEFINE_integer("steps", None, "Solver steps (default: the run's own).", 1, **into)
    flags.DEFINE_multi_string("given", None, "Values of covariates, as in rain=5. Others are drawn", **into)
    flags.DEFINE_bool(
        "csep", False, "Write pyCSEP's catalogue forecasts. For several periods, --out is a folder.", **into
    )
    flags.DEFINE_string("report", None, "An .html file for a page with the map of expected counts.", **into)
    define_cluster_flag(values)


def main(values: flags.FlagValues, settings: list[str]) -> None:
    import jax

    from efdm_jax.runs.overwriting import check_outputs
    from efdm_jax.runs.storage import RunDirectory
    from efdm_jax.sampling.batches import BatchSampler
    from efdm_jax.sampling.csep import csep_columns, csep_files, write_csep, zone_of
    from efdm_jax.sampling.earlier import periods_to_forecast, read_earlier
    from efdm_jax.sampling.forecasts import Forecaster
    from efdm_jax.tables.periods import first_day
    from efdm_jax.tables.samples import check_output, in_pieces, write_tables
    from efdm_jax.training.hosts import from_first, is_first
    from efdm_jax.training.mesh import describe_devices

    folder, out, page = local_path(values.workdir), local_path(values.out), values.report and local_path(values.report)
    trained = from_first(lambda: RunDirectory(folder).read_trained(with_data=False))
    run, key = trained.run, jax.random.key(values.seed)
    timeline = from_first(lambda: read_earlier(run, values.data, values.empty))
    origins = periods_to_forecast(run, timeline, values["from"].value, values.to)
    zone = from_first(lambda: zone_of(run, values.data, timeline)) if values.csep else "UTC"
    files = csep_files(out, run, zone, origins) if values.csep else {}
    outputs = dict.fromkeys([out, *files.values()])
    from_first(lambda: check_outputs([*outputs, *[page] * bool(page)], values.data + values.plugin, [(run, folder)]))
    if page and (page.suffix.lower() not in (".html", ".htm") or page.is_dir()):
        raise EfdmError(f"--report is a page, but names {page}. Give a file that ends in .html.")
    csep_columns(run) if values.csep else check_output(out, run.coords)
    logging.getLogger(__name__).info("Forecasting on %s.", describe_devices())
    forecaster = Forecaster(BatchSampler(run, trained.params), key, values.steps, given_values(values.given or []))
    forecasts = forecaster(timeline, origins, values.num, values.horizon)
    if not is_first():
        collections.deque(forecasts, maxlen=0)
        return
    if page:
        from efdm_jax.report.forecasts import ForecastPage

        forecasts = map((tally := ForecastPage(run, timeline, values.num)).counted, forecasts)
    with tidy_exit_on_sigterm():
        if values.csep:
            write_csep(files, run, zone, forecaster, forecasts)
        else:
            tables = in_pieces(one.table(run, len(origins) > 1 and values.horizon > 1) for one in forecasts)
            write_tables(out, tables, run.coords, run.point_columns + run.covariates.columns, run.crs)
    if page:
        write_text(page, tally.render(folder.resolve().name))
    first, last = (first_day(one, run.config.data.every) for one in (origins[0], origins[-1] + values.horizon - 1))
    span = (
        f"the {run.config.data.every} of {first}"
        if first == last
        else f"each {run.config.data.every} from {first} to {last}"
    )
    print(f"Wrote {values.num:,} sets for {span} to {out}")
