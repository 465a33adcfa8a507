"""The sources of data that a config can name."""

from collections.abc import Callable
from typing import Any

import numpy as np

from efdm_jax.data.cleaning import clean
from efdm_jax.data.collection import Collection, from_sets
from efdm_jax.data.events import ReadOptions, read_events
from efdm_jax.data.synthetic import synthetic_sets
from efdm_jax.errors import EfdmError, unknown
from efdm_jax.molecules.files import holds_molecules, read_molecules
from efdm_jax.molecules.qm9 import read_qm9
from efdm_jax.tables.table import find_files


def _synthetic(options: Any) -> Collection:
    for name in ("marks", "covariates", "with_time"):
        if options.get(name):
            raise EfdmError(f"The synthetic data has only coordinates. Leave out --{name}, or give --data.")
    return from_sets(synthetic_sets(np.random.default_rng(options.seed), options.sets))


def _events(options: Any) -> Collection:
    if not options.files:
        raise EfdmError("No data was given. Add --data=FILE, or use --config=synthetic for the built-in data.")
    if molecular := [path for path in find_files(options.files) if holds_molecules(path)]:
        raise EfdmError(f"{molecular[0]} seems to hold molecules. Add --config=molecules.")
    return read_events(options.files, ReadOptions.of(options))


def _trips(options: Any) -> Collection:
    try:
        find_files(options.files)
    except EfdmError as error:
        raise EfdmError(
            f"{error} The paper's trips are the file DocklessTripOpenData_9.csv (434,582 rows) among the City of "
            "Louisville's dockless vehicle data, at https://data.louisvilleky.gov. Download it and add --data=FILE."
        ) from error
    return _events(options)


def _molecules(options: Any) -> Collection:
    for name in ("coords", "set", "time", "every", "bounds", "marks", "covariates", "with_time", "window"):
        if options.get(name):
            raise EfdmError(f"--{name} is for tables of events, and means nothing for molecules. Leave it out.")
    if options.keep != 1:
        raise EfdmError("--keep would take atoms out of the molecules. Leave it out.")
    if options.source == "qm9":
        return read_qm9(options.files)
    if not options.files:
        raise EfdmError("No molecules were given. Add --data=FILE.sdf or FILE.xyz, or use --config=qm9.")
    return read_molecules(options.files)


SOURCES: dict[str, Callable[[Any], Collection]] = {
    "synthetic": _synthetic,
    "events": _events,
    "trips": _trips,
    "molecules": _molecules,
    "qm9": _molecules,
}


def read_source(options: Any) -> Collection:
    """Read and clean what `options`, the `data` section of a config, describes."""
    if options.source not in SOURCES:
        raise unknown("data source", options.source, SOURCES)
    found = SOURCES[options.source](options)
    if not found.types:
        clean(found, options.bounds, options.outliers, options.get("window", ""))
    return found
