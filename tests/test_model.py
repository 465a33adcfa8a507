"""Training and sampling through the Python interface."""

import json
import logging
import os
import shutil
import signal

import jax
import numpy as np
import pytest
from scipy import stats

import efdm_jax
from efdm_jax import EfdmError

KEY = jax.random.key(0)
ORIGIN = np.array([5e6, -3e6])
SMALL = {"network.latents": 4, "network.depth": 1, "sample.steps": 8, "reference.components": 8}
SMALL |= {"train.validations": 3, "train.validation_sets": 32}


def linked_sets():
    """Small sets are wide and low, and large ones narrow and tall, around the same centre. Some sets are empty."""
    rng = np.random.default_rng(0)
    sizes = np.concatenate([rng.integers(8, 13, 250), rng.integers(28, 33, 250), np.zeros(100, int)])
    return [ORIGIN + rng.normal(size=(size, 2)) * ([30, 5] if size < 20 else [5, 30]) for size in sizes]


@pytest.fixture(scope="module")
def workdir(tmp_path_factory):
    return tmp_path_factory.mktemp("run")


@pytest.fixture(scope="module")
def model(workdir):
    return efdm_jax.fit(linked_sets(), steps=100, overrides=SMALL, workdir=workdir)


def assert_same_sets(ours, theirs, atol=0.0):
    for a, b in zip(ours, theirs, strict=True):
        np.testing.assert_allclose(a, b, atol=atol, rtol=0)


@pytest.mark.slow
def test_training_learns_the_link_between_size_and_shape():
    sets = efdm_jax.fit(linked_sets(), steps=1200).sample(KEY, 600).to_list()
    assert stats.wasserstein_distance(list(map(len, sets)), list(map(len, linked_sets()))) < 1.5
    assert np.mean([len(points) == 0 for points in sets]) == pytest.approx(1 / 6, abs=0.06)
    small = np.concatenate([points for points in sets if len(points) < 20]) - ORIGIN
    large = np.concatenate([points for points in sets if len(points) >= 20]) - ORIGIN
    # A model that missed the link would give (15.6, 26.1) for both.
    np.testing.assert_allclose(np.sqrt(np.mean(small**2, axis=0)), [30, 5], rtol=0.2)
    np.testing.assert_allclose(np.sqrt(np.mean(large**2, axis=0)), [5, 30], rtol=0.2)


def test_a_sample_depends_only_on_the_key_and_its_index(model, workdir, tmp_path):
    many = model.sample(KEY, 250).to_list()
    assert_same_sets(model.sample(KEY, 3).to_list(), many[:3])
    assert model.sample(jax.random.key(1), 20).sizes.tolist() != list(map(len, many[:20]))

    shutil.copytree(workdir, tmp_path / "moved")
    record = json.loads((tmp_path / "moved/run.json").read_text())
    record["config"]["sample"]["batch_size"] = 3  # which also leaves one device in use
    (tmp_path / "moved/run.json").write_text(json.dumps(record))
    (tmp_path / "moved/data.npz").unlink()
    assert_same_sets(efdm_jax.load(tmp_path / "moved").sample(KEY, 10).to_list(), many[:10], atol=0.05)


def test_a_trajectory_ends_in_its_sample(model):
    sets = model.sample(KEY, 20, existence="joint")
    index = int(np.argmax(sets.sizes))
    _, points, existence = model.trajectory(KEY, index)
    np.testing.assert_allclose(points[-1][existence[-1] > 0.5], sets.to_list()[index], atol=0.05, rtol=0)


def test_a_saved_model_loads_and_is_not_overwritten(model, tmp_path):
    model.save(tmp_path / "saved")
    assert_same_sets(efdm_jax.load(tmp_path / "saved").sample(KEY, 5).to_list(), model.sample(KEY, 5).to_list())
    with pytest.raises(EfdmError, match="already holds"):
        model.save(tmp_path / "saved")


def test_an_interrupted_run_ends_as_an_unbroken_one(model, workdir, tmp_path, before_step, request):
    inherited = signal.signal(signal.SIGINT, signal.default_int_handler)  # a background job starts out ignoring it
    request.addfinalizer(lambda: signal.signal(signal.SIGINT, inherited))
    before_step(49, lambda _: os.kill(os.getpid(), signal.SIGINT))
    with pytest.raises(KeyboardInterrupt):
        efdm_jax.fit(linked_sets(), steps=100, overrides=SMALL, workdir=tmp_path)
    assert [path.name for path in (tmp_path / "checkpoints").iterdir()] == ["51"]
    resumed = efdm_jax.fit(linked_sets(), steps=100, overrides=SMALL, workdir=tmp_path)
    assert_same_sets(resumed.sample(KEY, 20).to_list(), model.sample(KEY, 20).to_list())

    def validation_losses(folder):
        return [record["validation_loss"] for record in read_log(folder) if "validation_loss" in record]

    assert validation_losses(tmp_path) == validation_losses(workdir)


def read_log(folder):
    return [json.loads(line) for line in (folder / "log.jsonl").read_text().splitlines()]


@pytest.mark.slow
def test_minutes_become_a_recorded_schedule_that_is_replayed(model, tmp_path, caplog):
    timed = efdm_jax.fit(linked_sets(), minutes=0.03, overrides=SMALL, workdir=tmp_path)
    steps = json.loads((tmp_path / "run.json").read_text())["steps"]
    assert read_log(tmp_path)[-1]["step"] == steps
    with caplog.at_level(logging.INFO, "efdm_jax"):
        efdm_jax.fit(linked_sets(), minutes=0.03, overrides=SMALL, workdir=tmp_path)
    assert f"already finished its {steps} steps" in caplog.text
    again = efdm_jax.fit(linked_sets(), minutes=0.03, overrides=SMALL | {"train.replay": str(tmp_path)})
    assert_same_sets(again.sample(KEY, 20).to_list(), timed.sample(KEY, 20).to_list())
    with pytest.raises(EfdmError, match="was not trained on this data"):
        efdm_jax.fit(linked_sets()[1:], overrides=SMALL | {"train.replay": str(tmp_path)})


def test_a_run_refuses_other_settings_and_other_data(model, workdir):
    with pytest.raises(EfdmError, match="seed was 0 and is now 1"):
        efdm_jax.fit(linked_sets(), steps=100, overrides=SMALL, seed=1, workdir=workdir)
    with pytest.raises(EfdmError, match="data is not the same"):
        efdm_jax.fit(linked_sets()[1:], steps=100, overrides=SMALL, workdir=workdir)


def test_a_loss_that_is_not_finite_stops_the_run(model, tmp_path):
    with pytest.raises(EfdmError, match="loss became"):
        efdm_jax.fit(linked_sets(), steps=20, overrides=SMALL | {"train.learning_rate": 1e30}, workdir=tmp_path)
    with pytest.raises(EfdmError, match="no checkpoint"):
        efdm_jax.load(tmp_path)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"minutes": 1, "steps": 1}, "not both"),
        ({"minutes": 0}, "no time"),
        ({"minutes": -1}, "0 or more"),
        ({"config": "event"}, "Did you mean 'events'"),
        ({"overrides": {"train.batchsize": 4}}, "train.batch_size"),
        ({"overrides": {"train.batch_size": "big"}}, "type int"),
        ({"overrides": {"method.sampler": "euler"}}, "no sampler 'euler'"),
    ],
)
def test_bad_arguments_are_named(arguments, message):
    with pytest.raises(EfdmError, match=message):
        efdm_jax.fit(linked_sets(), **arguments)


def test_points_that_are_not_finite_are_refused():
    with pytest.raises(EfdmError, match="Set 1 has"):
        efdm_jax.fit([[[0.0]], [[np.nan]]])


def test_a_newer_format_is_refused(tmp_path):
    (tmp_path / "run.json").write_text('{"format_version": 99}')
    with pytest.raises(EfdmError, match="format version 99"):
        efdm_jax.load(tmp_path)
