"""Given sizes, completion, interaction, covariates, times and marks, each against a known answer.

python -m experiments.questions --data=FOLDER
"""

import itertools
import json
from pathlib import Path
from typing import Any

import jax
import numpy as np
import shapely
from absl import app, flags
from scipy.spatial import KDTree
from scipy.stats import spearmanr
from sklearn.mixture import GaussianMixture

import efdm_jax
from efdm_jax.data.synthetic import LARGEST, REGIME_STARTS, SMALLEST, synthetic_set
from efdm_jax.evaluation.spacing import count_neighbours
from efdm_jax.runs.storage import RunDirectory
from efdm_jax.sets import sizes_of
from efdm_jax.tables.attributes import CALENDAR
from efdm_jax.tables.samples import write_samples
from experiments import interacting, structure
from experiments.runner import DATA, EDINBURGH, RUNS, chosen, efdm, machine, minutes, record

SPLIT = flags.DEFINE_enum("split", "test", ["validation", "test"], "Against which real sets. Only test is recorded.")
RADII = np.linspace(0.005, 0.2, 40)
SQUARE = shapely.box(0, 0, 1, 1)
COMPLETE_FROM = 4.5  # the magnitude from which the catalogue misses few earthquakes


def trained(name: str, *train_flags: str) -> tuple[Any, Any, dict[str, Any]]:
    workdir = Path(RUNS.value) / f"questions-{name}"
    efdm("train", f"--workdir={workdir}", *train_flags)
    return opened(workdir)


def opened(workdir: Path) -> tuple[Any, Any, dict[str, Any]]:
    """The model, its data, and what it cost."""
    last = json.loads((workdir / "log.jsonl").read_text().splitlines()[-1])
    cost = {"machine": machine(), "steps": last["step"], "training_seconds": last["seconds"]}
    return efdm_jax.load(workdir), RunDirectory(workdir).read_trained().dataset, cost


def key(seed: int = 0) -> Any:
    return jax.random.key(seed + 100 * (SPLIT.value == "validation"))


def sizes() -> dict[str, Any]:
    """A set has the shape of the regime whose density gives its points the highest likelihood."""
    model, _, cost = trained("synthetic", "--config=synthetic")
    rng, edges = np.random.default_rng(0), (SMALLEST, *REGIME_STARTS, LARGEST + 1)
    densities = [
        GaussianMixture(8, random_state=0).fit(np.vstack([synthetic_set(rng, n) for n in rng.integers(low, high, 200)]))
        for low, high in itertools.pairwise(edges)
    ]

    def share(sets: list[np.ndarray], size: int) -> float:
        judged = [np.argmax([density.score(points) for density in densities]) for points in sets]
        return float(np.mean(judged == np.searchsorted(REGIME_STARTS, size, side="right")))

    rows = []
    for size in (50, 120, 220, 340, 75, 85, 155, 165, 275, 285):
        sets, real = model.sample(key(size), 400, size=size).to_list(), [synthetic_set(rng, size) for _ in range(400)]
        exact = float(np.mean(sizes_of(sets) == size))
        rows.append({"size": size, "exact": exact, "right_shape": share(sets, size), "real": share(real, size)})
    return cost | {"rows": rows}


def completion() -> dict[str, Any]:
    """The estimate is the median of 100 completions. Ignoring the observed points, it is that of the training sets."""
    model, dataset, result = trained("synthetic", "--config=synthetic")
    for name, axis in (("x<=0", 0), ("y<=0", 1)):
        region = [-np.inf, -np.inf, *np.where(np.arange(2) == axis, 0, np.inf)]
        real, counts = getattr(dataset, SPLIT.value)[:300], []
        truth, usual = (np.array([np.sum(one[:, axis] > 0) for one in sets]) for sets in (real, dataset.train))
        for index, points in enumerate(real):
            sets = model.sample(key(index), 100, observed=points[points[:, axis] <= 0], region=region).to_list()
            counts.append([np.sum(one[:, axis] > 0) for one in sets])
        low, middle, high = np.quantile(counts, [0.05, 0.5, 0.95], axis=1)
        result[name] = {
            "sets": len(real),
            "error": float(np.abs(middle - truth).mean()),
            "error_ignoring": float(np.abs(np.median(usual) - truth).mean()),
            "coverage": float(np.mean((low <= truth) & (truth <= high))),
        }
    return result


def mirror() -> dict[str, Any]:
    """Of the points on the left of fresh sets, the share that get an image within 0.02."""
    (model, _, cost), real = opened(structure.trained("mirror-10")), structure.real_sets("mirror")[1]
    shares, exact = [], []
    for index, points in enumerate(real[:100]):
        left = points[points[:, 0] <= 0]
        for whole in model.sample(key(index), 10, observed=left, region=[-np.inf, -np.inf, 0, np.inf]).to_list():
            shares.append(np.mean(KDTree(whole[len(left) :] * [-1, 1]).query(left)[0] < 0.02))
            exact.append(len(whole) == len(points))
    return cost | {"mirrored": float(np.mean(shares)), "right_size": float(np.mean(exact))}


def interaction(process: Any) -> dict[str, Any]:
    rng, folder = np.random.default_rng(0), Path(RUNS.value)
    table, window = folder / f"{process.__name__}.csv", folder / "square.geojson"
    write_samples(table, [process(rng) for _ in range(3000)], "xy")
    window.write_text(shapely.to_geojson(SQUARE))
    model, dataset, cost = trained(process.__name__, f"--data={table}", f"--window={window}", minutes(5))
    sides = {
        "model": model.sample(key(), 1000).to_list(),
        "truth": getattr(dataset, SPLIT.value),
        "fresh": [process(rng) for _ in range(1000)],
        "poisson": [interacting.poisson(rng) for _ in range(1000)],
    }
    curves = {name: count_neighbours(sets, SQUARE, RADII).curves()["L"] for name, sets in sides.items()}
    gaps = {name: np.abs(curve - curves["truth"]).mean() for name, curve in curves.items()}
    return cost | {
        name: {
            "gap_closed": float(1 - gaps[name] / gaps["poisson"]),
            "close_pairs": float(np.mean([len(KDTree(points).query_pairs(interacting.CORE)) for points in sets])),
            "size": [float(sizes_of(sets).mean()), float(sizes_of(sets).std())],
        }
        for name, sets in sides.items()
    }


def thomas() -> dict[str, Any]:
    return interaction(interacting.thomas)


def hard_core() -> dict[str, Any]:
    return interaction(interacting.hard_core)


def edinburgh() -> dict[str, Any]:
    data_flags = f"--data={DATA.value}/{EDINBURGH[0]}", *EDINBURGH[1].split()
    model, dataset, cost = trained("edinburgh", *data_flags, "--covariates=weekday,month", "--with_time", minutes(5))
    held, settings = getattr(dataset, SPLIT.value), dataset.covariates[SPLIT.value]
    real = {split: sizes_of(dataset.thinned(split)) for split in dataset.covariates}
    months = np.concatenate([values[:, 1] for values in dataset.covariates.values()])
    every_size, medians = np.concatenate(list(real.values())), {}
    for index in np.unique(months).astype(int):
        month = CALENDAR["month"][index]
        ours = model.sample(key(index), 1000, given={"month": month}).sizes
        parts = ours, every_size[months == index], real[SPLIT.value][settings[:, 1] == index]
        medians[month] = dict(zip(("model", "all_days", "held_out"), map(float, map(np.median, parts)), strict=True))
    ours, every, unseen = np.array([list(row.values()) for row in medians.values()]).T

    def distance(hours: np.ndarray, sets: list[np.ndarray]) -> float:
        first, second = (
            np.bincount(one.astype(int), minlength=24) / len(one) for one in (hours, np.vstack(sets)[:, 2])
        )
        return float(np.abs(first - second).sum() / 2)

    def hours(**given: str) -> np.ndarray:
        sets = model.sample(key(), 1000, given=given)
        return sets.marks["hour"][sets.mask]

    saturdays = [rows for rows, values in zip(held, settings, strict=True) if values[0] == 5]
    any_day = hours()
    return cost | {
        "medians": medians,
        "rank_correlation": {"all_days": spearmanr(ours, every)[0], "held_out": spearmanr(ours, unseen)[0]},
        "median_error": float(np.mean(np.abs(ours / every - 1))),
        "hourly": {"model": distance(any_day, held), "training_sets": distance(np.vstack(dataset.train)[:, 2], held)},
        "saturday": {"given": distance(hours(weekday="Sat"), saturdays), "not_given": distance(any_day, saturdays)},
    }


def japan() -> dict[str, Any]:
    data_flags = f"--data={DATA.value}/japan_earthquakes.csv", "--time=time", "--every=week"
    model, dataset, cost = trained("japan", *data_flags, "--marks=magnitude", "--with_time", minutes(5))

    def slope(magnitudes: np.ndarray) -> float:
        """Aki's estimate, with Utsu's correction for magnitudes that are rounded to tenths."""
        return float(np.log10(np.e) / (magnitudes[magnitudes >= COMPLETE_FROM].mean() - COMPLETE_FROM + 0.05))

    sets = model.sample(key(), 1000)
    real = {split: slope(np.vstack(getattr(dataset, split))[:, 2]) for split in ("train", SPLIT.value)}
    real["all"] = slope(np.vstack(dataset.train + dataset.validation + dataset.test)[:, 2])
    return cost | {"b_value": real | {"model": slope(sets.marks["magnitude"][sets.mask])}}


def main(_: list[str]) -> None:
    for case in chosen((sizes, completion, mirror, thomas, hard_core, edinburgh, japan)):
        print(json.dumps(result := case()))
        if SPLIT.value == "test":
            record("questions", case.__name__, result)


if __name__ == "__main__":
    app.run(main)
