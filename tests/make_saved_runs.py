"""Save the tiny runs of the current format version, which every later release must open.

Run it once, when the format version changes: python tests/make_saved_runs.py
"""

import json
from pathlib import Path

import jax
import numpy as np

import efdm_jax
from efdm_jax.storage import FORMAT_VERSION

RECIPES = {
    "default": ("events", {"network.width": 8, "network.latents": 3, "network.context_width": 8}),
    "paper": (
        "events:paper",
        {"network.width": 8, "network.hidden": 8, "network.depth": 1, "sample.steps": 5, "train.learning_rate": 0.01},
    ),
}

if __name__ == "__main__":
    rng = np.random.default_rng(0)
    sets = [rng.normal(size, 1, (size, 2)) for size in rng.choice([0, 3, 6], 60)]
    for name, (config, overrides) in RECIPES.items():
        folder = Path(__file__).parent / "saved_runs" / f"v{FORMAT_VERSION}-{name}"
        folder.mkdir(parents=True)  # an existing fixture is never made again
        model = efdm_jax.fit(sets, steps=300, config=config, overrides=overrides, workdir=folder)
        expected = [points.tolist() for points in model.sample(jax.random.key(0), 6).to_list()]
        for marker in folder.rglob("commit_success.txt"):
            marker.write_text("")  # orbax puts the absolute path here, and only asks that the file exists
        (folder / "expected.json").write_text(json.dumps(expected) + "\n")
