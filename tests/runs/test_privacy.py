"""No file of a saved model gives back a training row."""

import json
import re
import shutil

import jax
import numpy as np
import orbax.checkpoint as ocp
import pandas as pd
import pytest
import shapely
from scipy import stats
from scipy.spatial import KDTree

import efdm_jax
from efdm_jax import EfdmError
from efdm_jax.configs import find_config
from efdm_jax.data.collection import from_sets
from efdm_jax.data.dataset import Dataset
from efdm_jax.runs.planning import plan_run
from efdm_jax.runs.storage import RunDirectory
from tests import SAVED

KEY = jax.random.key(0)
TINY = {"network.latents": 2, "network.depth": 1, "network.width": 8, "marks.width": 8, "marks.depth": 1}
TINY |= {"interaction.learn": "no", "train.validation_sets": 16}


def arrays_of(folder):
    """Every number in every file but data.npz, by where it is."""
    for path in folder.iterdir():
        if path.suffix == ".npz" and path.name != "data.npz":
            yield from np.load(path).items()
        elif path.suffix in (".json", ".jsonl") and not path.name.startswith("expected"):
            yield path.name, np.array(re.findall(r"-?\d+\.\d+(?:e-?\d+)?", path.read_text()), float)
        elif path.name == "checkpoints":
            for item in filter(lambda one: one.is_dir(), path.glob("*/*")):
                leaves = jax.tree.leaves(ocp.StandardCheckpointer().restore(item))
                yield f"checkpoint {item.name}", np.concatenate([np.ravel(leaf) for leaf in leaves])
        else:
            assert path.name in ("data.npz", "trainer.lock") or path.name.startswith("expected")


def leaks(folder, trained):
    """The arrays with a training row's place, raw or scaled, as two numbers in a row; or with one of its numbers."""
    run, rows, found = trained.run, np.concatenate(trained.dataset.train), set()
    raw, scaled = KDTree(rows[:, :2] / run.space.scale), KDTree(run.space.standardise(rows[:, :2]))
    numbers = np.append(rows, trained.dataset.covariates_of("train"))
    numbers = KDTree(numbers[np.abs(numbers * 100 - np.rint(numbers * 100)) > 1e-3, None])  # no label, nothing round
    for name, array in arrays_of(folder):
        flat = (flat := np.ravel(array).astype(float))[np.isfinite(flat)]
        pairs = np.column_stack([flat[:-1], flat[1:]])
        distances = raw.query(pairs / run.space.scale)[0], scaled.query(pairs)[0], 1e6 * numbers.query(flat[:, None])[0]
        if np.concatenate(distances).min(initial=1) < 2e-6:
            found.add(name)
    return found


def visits(rng):
    """With a lone far row, and one address that has many rows in a few sets."""
    time = pd.Timestamp("2021-01-01") + pd.to_timedelta(np.sort(rng.integers(90 * 86400, size=700)), "s")
    day, (x, y) = (time - time[0].floor("D")).days, rng.normal(5, 1, (2, 700))
    home = (day >= 20) & (day < 26)
    x[home], y[home], x[3], y[3] = x[0], y[0], 61.23456, 47.65432
    return pd.DataFrame({"time": time, "x": x, "y": y, "fee": rng.lognormal(size=700), "rain": rng.random(91)[day]})


def test_no_file_of_a_run_or_a_saved_model_holds_a_row(rng, tmp_path):
    options = {"marks": ["fee"], "covariates": ["rain"], "with_time": True, "window": shapely.box(0, 0, 70, 70)}
    model = efdm_jax.fit(
        visits(rng), time="time", every="day", history=5, steps=2, overrides=TINY, workdir=tmp_path / "run", **options
    )
    model.save(tmp_path / "saved")
    assert not (tmp_path / "saved/data.npz").exists()
    assert leaks(tmp_path / "run", model._trained) == leaks(tmp_path / "saved", model._trained) == set()

    run, rows = model._trained.run, np.concatenate(model._trained.dataset.train)
    address, lone = run.space.standardise(rows[[0, 3], :2])
    for place in (address, lone):
        assert np.linalg.norm(run.summary.reference.means - place, axis=1).min() > 1e-3
    assert set(json.loads((tmp_path / "saved/run.json").read_text())["data"]["coords"]["x"]) == {"mean"}

    with pytest.raises(EfdmError, match="without its data"):
        efdm_jax.load(tmp_path / "saved").save(tmp_path / "again", with_data=True)
    model.save(tmp_path / "whole", with_data=True)
    assert RunDirectory(tmp_path / "whole").read_trained().dataset.fingerprint() == run.fingerprint


@pytest.mark.parametrize("with_data", [True, False])
@pytest.mark.parametrize("name", ["v1-default", "v2-attributes", "v3-history", "v3-points"])
def test_saving_an_older_run_again_strips_it(tmp_path, name, with_data):
    old, trained = shutil.copytree(SAVED / name, tmp_path / "old"), RunDirectory(SAVED / name).read_trained()
    assert {"origin", "run.json"} <= leaks(old, trained)
    if not with_data:
        (old / "data.npz").unlink()
    efdm_jax.load(old).save(tmp_path / "new")
    assert leaks(tmp_path / "new", trained) == set()


def test_a_stripped_run_draws_from_the_same_law(tmp_path):
    (old := efdm_jax.load(SAVED / "v3-history")).save(tmp_path / "new")
    ours, theirs = (model.sample_frame(KEY, 400) for model in (efdm_jax.load(tmp_path / "new"), old))
    for name in ("x", "y", "fare", "hour"):
        assert stats.ks_2samp(ours[name].dropna(), theirs[name].dropna(), method="asymp").statistic < 0.04


def test_rounding_the_range_of_a_count_network_leaves_its_function(rng):
    network = RunDirectory(SAVED / "v3-blobs").read_run().hidden.network
    network = network._replace(last=rng.normal(0, 0.1, network.last.shape).astype(np.float32))
    features = rng.uniform(*network.scaling[1:], (50, network.scaling.shape[1]))
    np.testing.assert_allclose(network.rounded()(features), network(features), atol=1e-3)


def test_only_sites_that_ten_sets_share_are_kept_and_a_far_rare_one_keeps_its_share(rng):
    stations, rare = rng.normal(size=(30, 2)), np.array([[0.123, 0.456], [40.123, 30.456]])
    sets = [rng.choice(stations, 20) for _ in range(100)]
    sets[:9] = [np.vstack([one, rare]) for one in sets[:9]]
    config = find_config("events")
    config.method.known = 0.0
    run = plan_run(config, from_sets(sets), Dataset(sets, sets[-5:], sets[-5:], 1.0))
    sites, reference = run.space.sites, run.summary.reference
    assert KDTree(sites).query(stations)[0].max() == 0
    assert KDTree(sites).query(rare)[0].min() > 0.01
    np.testing.assert_allclose(run.space.standardise(sites), reference.means, atol=1e-5)
    assert reference.weights[sites[:, 0] > 39].sum() == pytest.approx(9 / 2018, rel=0.01)
