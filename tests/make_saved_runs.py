"""Save the tiny runs that every later release must open: python tests/make_saved_runs.py

Add a recipe for each new method, and for whatever a new format version brings. A fixture is never made again.
"""

import json
from pathlib import Path

import jax
import numpy as np
import pandas as pd
import shapely

import efdm_jax
from efdm_jax.runs.storage import FORMAT_VERSION

LATENT = {"network.width": 8, "network.latents": 3, "network.context_width": 8}
ATTRIBUTES = {
    "marks": ["kind", "fare"],
    "covariates": ["month", "rain"],
    "with_time": True,
    "window": shapely.box(0, 0, 8, 8).difference(shapely.box(4, 4, 5, 5)),
    "overrides": LATENT | {"marks.width": 8, "marks.depth": 1, "interaction.learn": "yes", "interaction.width": 8},
}
POINTS = {"points.width": 8, "points.depth": 1, "points.heads": 2, "points.waves": True, "points.blobs": True}
RECIPES = {
    "points": ATTRIBUTES | {"overrides": ATTRIBUTES["overrides"] | POINTS},
    "blobs": {"overrides": LATENT | {"interaction.learn": "no"}},
    "history": {"history": 3, "marks": ["fare"], "with_time": True, "overrides": LATENT | {"marks.width": 8}},
}


def events():
    rng = np.random.default_rng(0)
    sizes = rng.choice([3, 6], 60)
    week, size = np.repeat(np.arange(60), sizes), np.repeat(sizes, sizes)
    time = pd.Timestamp("2020-01-06") + pd.to_timedelta(7 * (week + rng.random(len(week))), "D")
    x, y = rng.normal(size, 1, (2, len(size)))
    kind, fare = np.where(x > y, "a", "b"), rng.exponential(x**2)
    return pd.DataFrame({"time": time, "x": x, "y": y, "kind": kind, "fare": fare, "rain": size + week % 3})


if __name__ == "__main__":
    for name, options in RECIPES.items():
        if (folder := Path(__file__).parent / "saved_runs" / f"v{FORMAT_VERSION}-{name}").exists():
            continue
        model = efdm_jax.fit(events(), time="time", every="week", steps=300, workdir=folder, **options)
        (folder / "trainer.lock").unlink()
        sets = model.sample(jax.random.key(0), 6)
        (folder / "expected.json").write_text(json.dumps([points.tolist() for points in sets.to_list()]) + "\n")
        model.sample_frame(jax.random.key(0), 6).to_csv(folder / "expected.csv", index=False)
        if "history" in options:
            model.forecast(jax.random.key(0), events(), 6).to_csv(folder / "expected_forecast.csv", index=False)
