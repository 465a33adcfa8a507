"""Forecasts of earthquakes as the catalogue forecasts of pyCSEP, in its CSV format."""

from __future__ import annotations

import copy
import dataclasses
import itertools
import re
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from efdm_jax.data.timeline import GivenTimeline
from efdm_jax.errors import EfdmError
from efdm_jax.libraries import pl
from efdm_jax.runs.run import Run
from efdm_jax.sampling.earlier import read_earlier
from efdm_jax.sampling.forecasts import Forecast, Forecaster
from efdm_jax.sets import sizes_of
from efdm_jax.tables.dates import DAY
from efdm_jax.tables.files import replacing
from efdm_jax.tables.periods import days_in, first_day

Zone = str | np.timedelta64  # a name, or a fixed offset from UTC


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


def zone_of(run: Run, events: Any, timeline: GivenTimeline) -> Zone:
    """That of the periods. With no --timezone they are cut as the times are written, so it is those times' offset."""
    if zone := run.config.data.timezone.split(",")[-1].strip():
        return zone
    config = copy.deepcopy(run.config)
    config.data.timezone = "UTC"
    written, universal = (
        _clock(np.floor(one.moments).astype(int), one.moments % 1, config.data.every)
        for one in (timeline, read_earlier(dataclasses.replace(run, config=config), events, timeline.empty))
    )
    if len(written) != len(universal) or np.ptp((written - universal).astype(int)) > 2:
        raise EfdmError(
            "pyCSEP needs UTC, and these events have several offsets from it, so that of a coming period is unknown. "
            "Train with --timezone=UTC, or with their zone, as in --timezone=Europe/Rome."
        )
    return np.timedelta64(round((written[0] - universal[0]).astype(int) / 60), "m")


def csep_files(out: Path, run: Run, zone: Zone, origins: Sequence[int]) -> dict[int, Path]:
    """By origin: one file, or for several a folder of them. pyCSEP reads a forecast's start from its name, as UTC."""
    if out.exists() and out.is_dir() != (len(origins) > 1):
        needed = "a folder for several periods" if len(origins) > 1 else "a file for one period"
        raise EfdmError(f"With --csep, --out is {needed}, and {out} is not.")
    if len(origins) == 1:
        return {origins[0]: out}
    starts = _in_utc(first_day(np.asarray(origins), run.config.data.every), zone).dt.strftime("%Y-%m-%dT%H-%M-%S")
    return {origin: out / f"efdm_{start}-0.csv" for origin, start in zip(origins, starts, strict=True)}


def write_csep(
    files: dict[int, Path], run: Run, zone: Zone, forecaster: Forecaster, forecasts: Iterable[Forecast]
) -> None:
    for origin, parts in itertools.groupby(forecasts, key=lambda one: one.origin):
        sets, tables = zip(
            *((one.first + len(one.sets), _events(run, zone, forecaster, one)) for one in parts), strict=True
        )
        catalogues = pl.DataFrame({"catalog_id": np.arange(max(sets))})  # an empty one has a row of blanks
        table = catalogues.join(pl.concat(tables), "catalog_id", "left").sort("catalog_id", "time_string")
        ids = pl.when(pl.col("lon").is_not_null()).then(pl.int_range(pl.len()).over("catalog_id"))
        with replacing(files[origin]) as scratch:
            table.select("lon", "lat", "mag", "time_string", "depth", "catalog_id", event_id=ids).write_csv(scratch)


def _events(run: Run, zone: Zone, forecaster: Forecaster, forecast: Forecast) -> pl.DataFrame:
    rows, options = run.as_written(np.concatenate(forecast.sets)), run.config.data
    fractions = np.concatenate([forecaster.fractions(forecast, row) for row in range(len(forecast.sets))])
    times = _in_utc(_clock(forecast.period, fractions, options.every), zone)
    columns = {"depth": np.zeros(len(rows))} | {name: rows[:, at] for name, at in csep_columns(run).items()}
    numbers = forecast.first + np.arange(len(forecast.sets)).repeat(sizes_of(forecast.sets))
    return pl.DataFrame(columns | {"time_string": times.dt.strftime("%Y-%m-%dT%H:%M:%S%.6f"), "catalog_id": numbers})


def _in_utc(clock: np.ndarray, zone: Zone) -> pl.Series:
    if not isinstance(zone, str):
        return pl.Series((clock - zone).astype("datetime64[ms]"))
    times = pl.Series(clock.astype("datetime64[ms]"))
    local = times.dt.replace_time_zone(zone, ambiguous="earliest", non_existent="null")
    skipped = times.dt.offset_by("1h").dt.replace_time_zone(zone, ambiguous="earliest", non_existent="null")
    return local.fill_null(skipped).dt.convert_time_zone("UTC")


def _clock(periods: Any, fractions: np.ndarray, every: str) -> np.ndarray:
    return first_day(periods, every) + (fractions * days_in(periods, every) * DAY).round().astype("timedelta64[s]")
