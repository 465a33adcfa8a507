"""What earlier releases saved."""

import json
import shutil

import jax
import numpy as np
import pandas as pd
import pytest

import efdm_jax
from efdm_jax.configs.settings import flatten
from efdm_jax.runs import session
from efdm_jax.runs.storage import RunDirectory
from efdm_jax.sampling.conditions import Conditions, SetValues, generators
from efdm_jax.sets import typed_sets
from tests import SAVED
from tests.make_saved_runs import ATTRIBUTES, RECIPES, events
from tests.test_model import assert_same_sets

KEY = jax.random.key(0)


def covariates_as_format_2_drew_them(self, key, indices):
    rows = [int(len(self.rows) * generators(key)(index).random()) for index in indices]
    return SetValues(self.rows[rows], self.features[rows], np.zeros(len(rows), np.int32))


@pytest.mark.parametrize("fixture", sorted(SAVED.glob("v*")), ids=lambda path: path.name)
def test_runs_saved_by_earlier_releases_give_the_same_samples(fixture, monkeypatch):
    """Only the same law is promised. The same samples, from the same noise, are the sharper test of that."""
    if fixture.name == "v2-attributes":
        monkeypatch.setattr(Conditions, "draw", covariates_as_format_2_drew_them)
    model, expected = efdm_jax.load(fixture), json.loads((fixture / "expected.json").read_text())
    sets = model.sample(KEY, len(expected))
    assert_same_sets(sets.to_list(), [np.reshape(points, (-1, len(model.coords))) for points in expected], atol=0.02)
    if model.types:
        assert sets.types[sets.mask].tolist() == json.loads((fixture / "expected_types.json").read_text())
    if sets.marks:
        ours, theirs = model.sample_frame(KEY, len(expected)), pd.read_csv(fixture / "expected.csv")
        pd.testing.assert_frame_equal(ours, theirs, check_dtype=False, atol=0.02, rtol=0.02)


@pytest.mark.parametrize("name", ["v3-history", "v6-marked-history"])
def test_a_saved_run_gives_the_same_forecast(name):
    ours = efdm_jax.load(SAVED / name).forecast(KEY, events(), 6)
    theirs = pd.read_csv(SAVED / name / "expected_forecast.csv")
    pd.testing.assert_frame_equal(ours, theirs, check_dtype=False, atol=0.02, rtol=0.02)


@pytest.mark.parametrize("name", ["v1-default", "v1-molecules", "v2-attributes"])
def test_a_saved_run_is_evaluated(name):
    assert efdm_jax.load(SAVED / name).evaluate(num=12, seeds=1)["sets"]["generated"] == 12


@pytest.mark.slow
def test_a_saved_run_on_molecules_is_extended(tmp_path):
    run = shutil.copytree(SAVED / "v1-molecules", tmp_path / "run")
    before = RunDirectory(run).read_trained()
    with pytest.MonkeyPatch.context() as patch:  # the files that it was trained on are not kept
        patch.setattr(session, "split_collection", lambda *_: before.dataset)
        saved = flatten(before.run.config)
        keys = [
            key for key in saved if key.startswith(("network.", "method.", "sample.", "train.batch", "train.valid"))
        ]
        molecules = typed_sets(before.dataset.train, before.run.summary.slots)
        options = {"types": before.run.types, "overrides": {key: saved[key] for key in keys}}
        efdm_jax.fit(molecules, steps=202, config="molecules", workdir=run, extend=True, **options)
    assert RunDirectory(run).read_trained().step == 202


def first_sets():
    rng = np.random.default_rng(0)
    return [rng.normal(size, 1, (size, 2)) for size in rng.choice([0, 3, 6], 60)]


@pytest.mark.parametrize(
    ("name", "config"),
    [
        pytest.param("v1-default", "events", marks=pytest.mark.slow),
        ("v1-paper", "events:paper"),
        ("v2-attributes", "events"),
        ("v3-blobs", "events"),
    ],
)
@pytest.mark.slow
def test_a_saved_run_is_extended(tmp_path, name, config):
    run = shutil.copytree(SAVED / name, tmp_path / "run")
    if name == "v2-attributes":
        data, options = events(), {"time": "time", "every": "week", **ATTRIBUTES}
    elif name == "v3-blobs":
        data, options = events(), {"time": "time", "every": "week", **RECIPES["blobs"]}
    else:
        saved = flatten(RunDirectory(run).read_run().config)
        sizes = {
            key: value for key, value in saved.items() if key.startswith(("network.", "sample.steps", "train.lea"))
        }
        data, options = first_sets(), {"overrides": sizes}
    efdm_jax.fit(data, steps=302, config=config, workdir=run, extend=True, **options)
    before, after = (RunDirectory(folder).read_trained() for folder in (SAVED / name, run))
    assert (after.step, after.run.config.method) == (302, before.run.config.method)
    changes = jax.tree.leaves(jax.tree.map(lambda old, new: np.abs(new - old).max(), before.params, after.params))
    assert max(changes) < 0.1
    assert "validation_loss" in after.history[-1]


def test_an_older_model_says_what_it_lacks_and_gets_it_by_further_training():
    old = efdm_jax.load(SAVED / "v3-blobs")
    for ask in (old.denoiser, lambda: old.edit(KEY, [[[1, 1]]]), lambda: old.sample(KEY, 1, existence="joint")):
        with pytest.raises(efdm_jax.EfdmError, match=r"learned existence.*--start_from"):
            ask()
    setup = efdm_jax.prepare(events(), time="time", every="week", start_from=SAVED / "v3-blobs")
    params = setup.init(KEY)
    np.testing.assert_array_equal(params["params"]["latents"], old._trained.params["params"]["latents"])
    assert setup.model(params).denoiser().slots == 6


def test_a_setting_that_is_gone_is_refused_with_what_to_do():
    with pytest.raises(efdm_jax.EfdmError, match="For copies in absent slots, use the paper"):
        efdm_jax.fit(first_sets(), overrides={"method.padding": "copy"})
