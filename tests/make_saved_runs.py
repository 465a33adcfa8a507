"""Save the tiny runs that every later release must open: python -m tests.make_saved_runs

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
from efdm_jax.sets import typed_sets
from tests.molecules.examples import SMILES, as_rows

LATENT = {"network.width": 8, "network.latents": 3, "network.context_width": 8}
ATTRIBUTES = {
    "marks": ["kind", "fare"],
    "covariates": ["month", "rain"],
    "with_time": True,
    "window": shapely.box(0, 0, 8, 8).difference(shapely.box(4, 4, 5, 5)),
    "overrides": LATENT | {"marks.width": 8, "marks.depth": 1, "interaction.learn": "yes"},
}
POINTS = {"points.width": 8, "points.depth": 1, "points.heads": 2, "points.blobs": True}
PAIRWISE = {"network.width": 8, "network.hidden": 8, "network.pair_width": 4, "network.vectors": 2, "network.depth": 1}
PAIRWISE |= {"method.rider_depth": 1, "train.batch_size": 8, "train.validation_sets": 8, "sample.steps": 8}
RECIPES = {
    "molecules": {"config": "molecules", "overrides": PAIRWISE},
    "molecules-tddm": {"config": "molecules:tddm", "covariates": {}, "overrides": PAIRWISE},
    "points": ATTRIBUTES | {"overrides": ATTRIBUTES["overrides"] | POINTS},
    "blobs": {"overrides": LATENT | {"interaction.learn": "no"}},
    "history": {"history": 3, "marks": ["fare"], "with_time": True, "overrides": LATENT | {"marks.width": 8}},
}
FAR = {"marks.width": 8, "marks.depth": 1, "interaction.learn": "no", "data.bounds": (2, 0, 200, 9)}
RECIPES["far"] = ATTRIBUTES | {"window": None, "overrides": LATENT | FAR}  # format 4: a warp, tails and bounds
RECIPES["joint"] = {"overrides": LATENT | POINTS | {"method.existence": "joint"}}  # format 5: existence is learned
RECIPES["field-paper"] = {"config": "events:paper", "overrides": {"network.width": 8, "network.hidden": 8}}
RECIPES["field-paper"]["overrides"] |= {"network.depth": 1, "sample.steps": 20}
# Format 6: marks diffuse with the places, and the paper's recipe has its authors' networks.
RECIPES |= {"marked-points": RECIPES["points"], "marked-history": RECIPES["history"], "fused": RECIPES["field-paper"]}
EGNN = {"network.layers": 1, "network.heads": 2, "train.batch_size": 8, "train.validation_sets": 8}
RECIPES["molecules-egnn"] = {"config": "molecules:paper", "covariates": {}}
RECIPES["molecules-egnn"]["overrides"] = RECIPES["fused"]["overrides"] | EGNN


def events():
    rng = np.random.default_rng(0)
    sizes = rng.choice([3, 6], 60)
    week, size = np.repeat(np.arange(60), sizes), np.repeat(sizes, sizes)
    time = pd.Timestamp("2020-01-06") + pd.to_timedelta(7 * (week + rng.random(len(week))), "D")
    x, y = rng.normal(size, 1, (2, len(size)))
    kind, fare = np.where(x > y, "a", "b"), rng.exponential(x**2)
    return pd.DataFrame({"time": time, "x": x, "y": y, "kind": kind, "fare": fare, "rain": size + week % 3})


def molecules():
    elements = ("H", "C", "N", "O", "F", "S", "Cl")
    rows = [as_rows(smiles, elements) for smiles in SMILES * 4]
    weights = [np.array([1, 12, 14, 16, 19, 32, 35])[one[:, 3].astype(int)].sum() for one in rows]
    return {"sets": typed_sets(rows), "types": elements, "covariates": {"weight": weights}}


if __name__ == "__main__":
    for name, options in RECIPES.items():
        folder = Path(__file__).parent / "saved_runs" / f"v{FORMAT_VERSION}-{name}"
        if any(folder.parent.glob(f"v?-{name}")):
            continue
        data = molecules() if "molecules" in name else {"sets": events(), "time": "time", "every": "week"}
        if name == "far":
            frame = events().sample(frac=0.8, random_state=0)
            data["sets"] = frame.assign(x=frame.x + 100 * (frame.index % 20 == 0), fare=frame.fare.round(1))
        model = efdm_jax.fit(**data | options, steps=300, workdir=folder)
        (folder / "trainer.lock").unlink()
        sets = model.sample(jax.random.key(0), 6)
        (folder / "expected.json").write_text(json.dumps([points.tolist() for points in sets.to_list()]) + "\n")
        if model.types:
            (folder / "expected_types.json").write_text(json.dumps(sets.types[sets.mask].tolist()) + "\n")
        model.sample_frame(jax.random.key(0), 6).to_csv(folder / "expected.csv", index=False)
        if "history" in options:
            model.forecast(jax.random.key(0), events(), 6).to_csv(folder / "expected_forecast.csv", index=False)
