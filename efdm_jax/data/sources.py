"""The sources of data that a config can name."""

from collections.abc import Callable
from typing import Any

import numpy as np

from efdm_jax.data.cleaning import clean
from efdm_jax.data.collection import Collection, from_sets
from efdm_jax.data.events import read_events
from efdm_jax.data.synthetic import synthetic_sets
from efdm_jax.data.tables import find_files
from efdm_jax.errors import EfdmError, unknown


def _synthetic(options: Any) -> Collection:
    return from_sets(synthetic_sets(np.random.default_rng(options.seed), options.sets))


def _events(options: Any) -> Collection:
    if not options.files:
        raise EfdmError("No data was given. Add --data=FILE, or use --config=synthetic for the built-in data.")
    return read_events(
        options.files, options.coords, options.set, options.time, options.every, options.dates, options.empty
    )


def _trips(options: Any) -> Collection:
    try:
        find_files(options.files)
    except EfdmError as error:
        raise EfdmError(
            f"{error} The paper's trips are the file DocklessTripOpenData_9.csv (434,582 rows) among the City of "
            "Louisville's dockless vehicle data, at https://data.louisvilleky.gov. Download it and add --data=FILE."
        ) from error
    return _events(options)


SOURCES: dict[str, Callable[[Any], Collection]] = {"synthetic": _synthetic, "events": _events, "trips": _trips}


def read_source(options: Any) -> Collection:
    """Read and clean what `options`, the `data` section of a config, describes."""
    if options.source not in SOURCES:
        raise unknown("data source", options.source, SOURCES)
    found = SOURCES[options.source](options)
    clean(found, options.bounds, options.outliers)
    return found
