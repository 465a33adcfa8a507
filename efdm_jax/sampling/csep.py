"""Forecasts of earthquakes as the catalogue forecasts of pyCSEP, in its CSV format."""

from __future__ import annotations

import itertools
import re
from collections.abc import Iterable
from pathlib import Path

import numpy as np

from efdm_jax.errors import EfdmError
from efdm_jax.libraries import pl
from efdm_jax.runs.run import Run
from efdm_jax.sampling.forecasts import Forecast, Forecaster
from efdm_jax.sets import sizes_of
from efdm_jax.tables.dates import DAY
from efdm_jax.tables.files import replacing
from efdm_jax.tables.periods import days_in, first_day


def csep_columns(run: Run) -> dict[str, int]:
    """Where a set's rows have each. The magnitude is the mark of that name, or the only one that is a number."""
    columns = {name: at for at, name in enumerate(run.coords)}
    numbers = {
        one.name: at for at, one in enumerate(run.marks.columns, len(columns)) if not one.levels and not one.days
    }
    depths = [at for name, at in (columns | numbers).items() if name.lower().startswith("depth")]
    others = [at for at in numbers.values() if at not in depths]
    magnitudes = [at for name, at in numbers.items() if re.fullmatch(r"(?i)m[wlbs]?|mag.*", name)] or others
    if not run.degrees or len(magnitudes) != 1:
        raise EfdmError(
            "pyCSEP needs longitudes, latitudes and one magnitude. Train with those, and --marks=magnitude."
        )
    return {"lon": run.degrees[0], "lat": run.degrees[1], "mag": magnitudes[0]} | dict(
        zip(["depth"], depths, strict=False)
    )


def write_csep(out: Path, run: Run, forecaster: Forecaster, forecasts: Iterable[Forecast], several: bool) -> None:
    """One file, or with `several` origins a folder that has one for each, named as pyCSEP reads its start from."""
    for origin, parts in itertools.groupby(forecasts, key=lambda one: one.origin):
        sets, tables = zip(*((one.first + len(one.sets), _events(run, forecaster, one)) for one in parts), strict=True)
        catalogues = pl.DataFrame({"catalog_id": np.arange(max(sets))})  # an empty one has a row of blanks
        table = catalogues.join(pl.concat(tables), "catalog_id", "left").sort("catalog_id", "time_string")
        ids = pl.when(pl.col("lon").is_not_null()).then(pl.int_range(pl.len()).over("catalog_id"))
        name = f"efdm_{first_day(origin, run.config.data.every)}T00-00-00-0.csv"
        with replacing(out / name if several else out) as scratch:
            table.select("lon", "lat", "mag", "time_string", "depth", "catalog_id", event_id=ids).write_csv(scratch)


def _events(run: Run, forecaster: Forecaster, forecast: Forecast) -> pl.DataFrame:
    rows, options = run.as_written(np.concatenate(forecast.sets)), run.config.data
    fractions = np.concatenate([forecaster.fractions(forecast, row) for row in range(len(forecast.sets))])
    seconds = (fractions * days_in(forecast.period, options.every) * DAY).round().astype("timedelta64[s]")
    times = pl.Series((first_day(forecast.period, options.every) + seconds).astype("datetime64[ms]"))
    if zone := options.timezone.split(",")[-1].strip():
        local = times.dt.replace_time_zone(zone, ambiguous="earliest", non_existent="null")
        skipped = times.dt.offset_by("1h").dt.replace_time_zone(zone, ambiguous="earliest", non_existent="null")
        times = local.fill_null(skipped).dt.convert_time_zone("UTC")
    columns = {"depth": np.zeros(len(rows))} | {name: rows[:, at] for name, at in csep_columns(run).items()}
    numbers = forecast.first + np.arange(len(forecast.sets)).repeat(sizes_of(forecast.sets))
    return pl.DataFrame(columns | {"time_string": times.dt.strftime("%Y-%m-%dT%H:%M:%S%.6f"), "catalog_id": numbers})
