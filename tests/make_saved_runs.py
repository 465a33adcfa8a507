"""Save the tiny runs of the current format version, which every later release must open.

Run it when the format version changes or a method is added: python tests/make_saved_runs.py
"""

import json
import tempfile
from pathlib import Path

import jax
import numpy as np
from molecules import SMILES, write_sdf

import efdm_jax
from efdm_jax import session
from efdm_jax.configs import find_config, settings
from efdm_jax.data.molecules import read_molecules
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

PAIRWISE = {f"network.{key}": 8 for key in ("width", "hidden", "pair_width")} | {"network.depth": 1}
PAIRWISE |= {"method.rider_depth": 1, "train.batch_size": 8, "sample.steps": 8, "train.validation_sets": 8}
MOLECULE_RECIPES = {
    "molecules": ("molecules", PAIRWISE),
    "molecules-fddm": ("molecules:fddm", PAIRWISE),
    "molecules-paper": ("molecules:paper", PAPER | {"sample.steps": 5}),
    "molecules-tddm": ("molecules:tddm", PAPER | {"sample.steps": 50}),
}


def finish(model, folder):
    sets = model.sample(jax.random.key(0), 6)
    (folder / "trainer.lock").unlink(missing_ok=True)
    (folder / "expected.json").write_text(json.dumps([points.tolist() for points in sets.to_list()]) + "\n")
    if model.types:
        (folder / "expected_types.json").write_text(json.dumps(sets.types[sets.mask].tolist()) + "\n")


def save_molecule_runs(parent):
    with tempfile.TemporaryDirectory() as scratch:
        found = read_molecules([str(write_sdf(Path(scratch) / "a.sdf", SMILES * 2))])
    for name, (spec, overrides) in MOLECULE_RECIPES.items():
        if not (folder := parent / f"v{FORMAT_VERSION}-{name}").exists():
            config = find_config(spec)
            settings.override(config, overrides)
            settings.set_duration(config, None, 200)
            model = efdm_jax.Model(session.train(config, found, None))
            model.save(folder)
            finish(model, folder)


if __name__ == "__main__":
    save_molecule_runs(Path(__file__).parent / "saved_runs")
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
        finish(model, folder)
