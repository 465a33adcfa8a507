"""The paper's own figures, to show beside scores on the same data."""

from typing import Any

from efdm_jax.evaluation.statistics import STATISTICS

_TRIP_FILE_ROWS = 434_582
# Five conditional figures, then five unconditional ones.
_SYNTHETIC = {
    "EFDM": (0.0882, 0.0276, 0.0699, 0.1271, 0.0052, 0.0899, 0.0176, 0.0263, 0.0358, 0.0115),
    "FDDM": (0.1674, 0.0491, 0.0745, 0.1729, 0.0045, 0.0761, 0.0086, 0.0266, 0.0331, 0.0022),
    "TDDM": (0.7652, 0.3815, 0.2208, 0.9185, 0.0225, 0.7564, 0.1453, 0.1485, 0.3071, 0.0412),
    "TDDMv": (0.4278, 0.0943, 0.0821, 0.3317, 0.0089, 0.6418, 0.0606, 0.0871, 0.0811, 0.0385),
    "IDM": (0.8181, 0.5772, 0.6492, 0.5554, 0.0599, 0.7725, 0.5705, 0.6508, 0.4732, 0.0617),
}
_TRIPS = {
    "EFDM": (0.1157, 0.1315, 0.2760, 0.8623, 0.0285, 0.0733, 0.1013, 0.2052, 0.5093, 0.0300),
    "FDDM": (0.1731, 0.1842, 0.3488, 1.2839, 0.0267, 0.1085, 0.0925, 0.2185, 0.7253, 0.0284),
    "TDDM": (0.1737, 0.2005, 0.4543, 2.8645, 0.0112, 0.3817, 0.2674, 0.5986, 2.7713, 0.0678),
    "TDDMv": (0.1865, 0.2048, 0.4075, 1.1025, 0.0451, 0.0669, 0.1131, 0.0788, 0.5943, 0.0724),
    "IDM": (0.2167, 0.2145, 0.3471, 1.0825, 0.0379, 0.1882, 0.1534, 0.2672, 0.7083, 0.0394),
}


def published_rows(data: dict[str, Any], rows: int) -> list[dict[str, Any]]:
    """The paper's rows if `data`, that section of a config, and the number of rows read describe its data."""
    table = {}
    if data["source"] == "synthetic" and data["keep"] == 1 and not data["bounds"]:
        table = _SYNTHETIC
    elif data["source"] == "trips" and data["keep"] == 0.1 and rows == _TRIP_FILE_ROWS:
        table = _TRIPS
    return [
        {
            "label": label,
            "conditional": dict(zip(STATISTICS, figures[:5], strict=True)),
            "unconditional": dict(zip(STATISTICS, figures[5:], strict=True)),
        }
        for label, figures in table.items()
    ]
