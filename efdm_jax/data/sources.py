"""The sources of data that a config can name."""

from collections.abc import Callable, Iterable
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from efdm_jax.data.collection import Collection, from_sets
from efdm_jax.data.events import ReadOptions, read_events
from efdm_jax.data.in_memory import from_arrays
from efdm_jax.data.synthetic import bent_sets, synthetic_sets
from efdm_jax.errors import EfdmError
from efdm_jax.registry import Registry
from efdm_jax.sets import SetList
from efdm_jax.tables.table import find_files


def _synthetic(process: Callable[[np.random.Generator, int], SetList], options: Any) -> Collection:
    for name in ("marks", "covariates", "with_time", "split", "test_from"):
        if options.get(name):
            raise EfdmError(f"The synthetic data has only coordinates. Leave out --{name}, or give --data.")
    return from_sets(process(np.random.default_rng(options.seed), options.sets))


def _events(options: Any) -> Collection:
    if not options.files:
        raise EfdmError("No data was given. Add --data=FILE, or use --config=synthetic for the built-in data.")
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


# A source is given the `data` section of a config. It may return plain (n, dim) arrays.
SOURCES: Registry[Callable[[Any], Collection | Iterable[ArrayLike]]] = Registry(
    "data source",
    {
        "synthetic": partial(_synthetic, synthetic_sets),
        "bent": partial(_synthetic, bent_sets),
        "events": _events,
        "trips": _trips,
    },
)


def read_source(options: Any) -> Collection:
    found = SOURCES.find(options.source)(options)
    return found if isinstance(found, Collection) else from_arrays(found, {}, {})
