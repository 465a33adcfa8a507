"""pyCSEP's number, spatial and magnitude tests of catalogue forecasts, at the 5% level."""

import collections
import contextlib
import io
from collections.abc import Iterable
from typing import Any

import numpy as np
from csep.core import catalog_evaluations
from csep.core.catalogs import CSEPCatalog
from csep.core.forecasts import CatalogForecast
from csep.core.regions import CartesianGrid2D, magnitude_bins

from efdm_jax.sets import SetList

CELL = 0.25  # degrees


def pass_rates(forecasts: Iterable[SetList], real: SetList, everywhere: np.ndarray) -> dict[str, Any]:
    """Rows are longitude, latitude and magnitude. Only the number test counts days with no event.

    pyCSEP leaves out of the spatial test any event in a cell that no catalogue reached. "reached" is the share of days
    with no such event, and "spatial_strict" counts the other days as failed.
    """
    low, high = np.floor(everywhere[:, :2].min(axis=0)), np.ceil(everywhere[:, :2].max(axis=0))
    origins = np.stack(np.meshgrid(*map(np.arange, low, high, [CELL] * 2)), axis=-1).reshape(-1, 2)
    region = CartesianGrid2D.from_origins(origins, CELL, magnitudes=magnitude_bins(2.5, 8.0, 0.1))

    def catalogue(rows: np.ndarray) -> CSEPCatalog:
        rows = rows[((rows[:, :2] > low) & (rows[:, :2] < high)).all(axis=1) & (rows[:, 2] >= 2.5)]
        events = np.zeros(len(rows), CSEPCatalog.dtype)
        events["longitude"], events["latitude"], events["magnitude"] = rows[:, :3].T
        return CSEPCatalog(data=events, region=region, compute_stats=False)

    passed = collections.defaultdict(list)
    for sets, rows in zip(forecasts, real, strict=True):
        forecast = CatalogForecast(catalogs=list(map(catalogue, sets)), n_cat=len(sets), region=region)
        seen = catalogue(rows)
        seen.update_catalog_stats()
        with contextlib.redirect_stdout(io.StringIO()):
            passed["number"].append(min(catalog_evaluations.number_test(forecast, seen).quantile) >= 0.025)
            if seen.event_count:
                spatial = catalog_evaluations.spatial_test(forecast, seen)
                passed["spatial"].append(spatial.quantile[1] >= 0.05)
                passed["reached"].append(spatial.status == "normal")
                passed["spatial_strict"].append(passed["spatial"][-1] and passed["reached"][-1])
                passed["magnitude"].append(catalog_evaluations.magnitude_test(forecast, seen).quantile[0] >= 0.05)
    return {name: {"days": len(days), "share": float(np.mean(days))} for name, days in passed.items()}
