"""Save the tiny runs of the current format version, which every later release must open.

Run it when the format version changes or a method is added: python tests/make_saved_runs.py
"""

import json
from pathlib import Path

import jax
import numpy as np

import efdm_jax
from efdm_jax.storage import FORMAT_VERSION

LATENT = {"network.width": 8, "network.latents": 3, "network.context_width": 8}
PAPER = {"network.width": 8, "network.hidden": 8, "network.depth": 1, "train.learning_rate": 0.01}
RECIPES = {
    "default": ("events", LATENT),
    "paper": ("events:paper", PAPER | {"sample.steps": 5}),
    "idm": ("events:idm", {"network.width": 8}),
    **{method: (f"events:{method}", LATENT) for method in ("fddm", "tddm", "tddmv")},
    **{
        f"{method}-paper": (f"events:{method},paper", PAPER | {"sample.steps": 50})
        for method in ("idm", "fddm", "tddm", "tddmv")
    },
}

if __name__ == "__main__":
    rng = np.random.default_rng(0)
    sets = [rng.normal(size, 1, (size, 2)) for size in rng.choice([0, 3, 6], 60)]
    for name, (config, overrides) in RECIPES.items():
        folder = Path(__file__).parent / "saved_runs" / f"v{FORMAT_VERSION}-{name}"
        if folder.exists():  # a fixture is never made again
            continue
        resumable = name in ("default", "paper")  # what resuming needs is alike for all methods
        model = efdm_jax.fit(sets, steps=300, config=config, overrides=overrides, workdir=folder if resumable else None)
        if not resumable:
            model.save(folder)
        expected = [points.tolist() for points in model.sample(jax.random.key(0), 6).to_list()]
        for marker in folder.rglob("commit_success.txt"):
            marker.write_text("")  # orbax puts the absolute path here, and only asks that the file exists
        (folder / "expected.json").write_text(json.dumps(expected) + "\n")
