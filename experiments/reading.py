"""The time and memory of `efdm inspect` on one and ten million trips.

python -m experiments.reading
"""

import tempfile
from pathlib import Path

import numpy as np
import polars as pl
from absl import app

from experiments.runner import chosen, efdm, machine, record

MILLIONS = (1, 10)
FORMS = {
    "plain": ({"datetime_format": "%Y-%m-%d %H:%M:%S%.3f+00:00"}, []),
    "european": (
        {"datetime_format": "%d.%m.%Y %H:%M:%S", "separator": ";", "decimal_comma": True, "line_terminator": "\r\n"},
        ["--timezone=UTC,Europe/London"],
    ),
}


def trips(rng: np.random.Generator, rows: int) -> pl.DataFrame:
    times = np.datetime64("2019-01-01", "ms") + rng.integers(1000 * 86_400_000, size=rows)
    places = {"lon": rng.normal(-3.2, 0.03, rows).round(7), "lat": rng.normal(55.95, 0.02, rows).round(7)}
    other = {
        "minutes": rng.integers(90, size=rows),
        "station": rng.choice(["Kings, West", "Café Royal", "Leith"], rows),
    }
    return pl.DataFrame({"id": rng.integers(10**9, size=rows), "started": times, **places, **other})


def main(_: list[str]) -> None:
    for name in chosen(FORMS):
        options, more_flags = FORMS[name]
        rng, costs = np.random.default_rng(0), []
        with tempfile.TemporaryDirectory() as scratch:
            path = Path(scratch) / "trips.csv"
            for piece in range(1, 10 * max(MILLIONS) + 1):  # a child's peak memory counts from this process's
                with path.open("ab") as file:
                    trips(rng, 100_000).write_csv(file, include_header=piece == 1, **options)
                if piece / 10 in MILLIONS:
                    cost = efdm("inspect", f"--data={path}", "--time=started", "--every=day", *more_flags)
                    costs.append({"rows": piece * 100_000, "file_gb": round(path.stat().st_size / 1e9, 2), **cost})
        record("robustness", f"reading-{name}", {"machine": machine(), "costs": costs})


if __name__ == "__main__":
    app.run(main)
