"""The pure core, and parts from outside the package."""

import dataclasses
import json
import sys

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from tensorboard.backend.event_processing.event_file_loader import EventFileLoader

import efdm_jax
from efdm_jax import EfdmError, PointSets
from efdm_jax.methods.protocol import Sample
from efdm_jax.sets import typed_sets
from efdm_jax.tables.samples import write_samples
from tests import SAVED

KEY = jax.random.key(0)
KEYS = jax.vmap(jax.random.fold_in, (None, 0))(KEY, jnp.arange(6))
SETS = [np.random.default_rng(size).normal(size % 7, 1, (size % 7, 2)) for size in range(60)]
TINY = {"reference.components": 2, "train.validation_sets": 16, "sample.steps": 4, "evaluate.num": 20}


class Pointwise(nn.Module):
    width: int = 8
    activation: object = nn.silu

    @nn.compact
    def __call__(self, inputs):
        hidden = self.activation(nn.Dense(self.width)(inputs.features) + nn.Dense(self.width)(inputs.context))
        return inputs.corrected(nn.Dense(len(inputs.x), kernel_init=nn.initializers.zeros)(hidden))


def prepare(sets=SETS, **options):
    return efdm_jax.prepare(sets, network=Pointwise(), overrides=TINY, **options)


def untrained(sets=SETS, **options):
    setup = prepare(sets, **options)
    return setup.model(setup.init(KEY))


def assert_same_sets(ours, theirs, atol=1e-3):
    for one, other in zip(ours.to_list(), theirs.to_list(), strict=True):
        np.testing.assert_allclose(one, other, atol=atol, rtol=0)


def test_fit_takes_the_loss_and_the_batches_of_the_core():
    records, setup = [], prepare(seed=3)
    efdm_jax.fit(SETS, network=Pointwise(), overrides=TINY, steps=2, seed=3, callback=records.append)
    params, batch = setup.init(jax.random.key(3)), setup.batch(0)
    assert [record["step"] for record in records] == [1, 2]
    losses = jax.jit(setup.losses)
    assert records[0]["loss"] == pytest.approx(float(losses(params, KEY, batch).mean()), rel=1e-4)
    assert np.abs(losses(params, jax.random.key(1), batch) - losses(params, KEY, batch)).max() > 0.1
    backwards = jax.tree.map(lambda array: array[::-1], batch)
    np.testing.assert_allclose(losses(params, KEY, backwards)[::-1], losses(params, KEY, batch), rtol=1e-5)


@pytest.mark.slow
def test_a_model_from_the_core_is_saved_and_evaluated_like_any_other(efdm, tmp_path, monkeypatch):
    model = untrained()
    model.save(run := tmp_path / "run", with_data=True)
    scores = model.evaluate(seeds=1, report=tmp_path / "page.html")
    assert scores["verdict"]["headline"] in (tmp_path / "page.html").read_text()
    assert model.evaluate(samples=model.sample(KEY, 20)) | {"likelihood": scores["likelihood"]} == scores

    code, _, error = efdm("evaluate", f"--workdir={run}")
    assert (code, "network=Pointwise(width=8)" in error) == (1, True)
    monkeypatch.setattr(efdm_jax.networks.NETWORKS, "_from_outside", set())
    (tmp_path / "mine.py").write_text(
        f"import efdm_jax\nfrom {__name__} import Pointwise\nefdm_jax.register('network', 'Pointwise', Pointwise)"
    )
    try:
        assert efdm("evaluate", f"--workdir={run}", "--seeds=1", f"--plugin={tmp_path}/mine.py")[0] == 0
    finally:
        del efdm_jax.networks.NETWORKS["Pointwise"]
    assert json.loads((run / "metrics.json").read_text()) == scores


def test_a_run_with_ones_own_network_resumes_and_takes_no_other(tmp_path):
    def stop(record):
        raise StopIteration

    options = {"network": Pointwise(), "overrides": TINY | {"train.validations": 8}, "steps": 8}
    efdm_jax.fit(SETS, workdir=tmp_path, callback=stop, **options)
    assert [path.name for path in (tmp_path / "checkpoints").iterdir()] == ["2"]
    efdm_jax.fit(SETS, workdir=tmp_path, **options)
    unbroken = efdm_jax.fit(SETS, **options)
    assert_same_sets(efdm_jax.load(tmp_path, network=Pointwise()).sample(KEY, 6), unbroken.sample(KEY, 6), atol=0)

    with pytest.raises(EfdmError, match=r"Pointwise\(width=8\), not Pointwise\(width=9\)"):
        efdm_jax.load(tmp_path, network=Pointwise(9))
    with pytest.raises(EfdmError, match="other names or shapes"):
        efdm_jax.load(tmp_path, network=Pointwise(activation=nn.glu))


@pytest.mark.parametrize(
    ("network", "message"), [(Pointwise, "must be an instance"), (nn.Dense(2), "takes one efdm_jax.NetworkInput")]
)
def test_a_network_that_cannot_serve_is_named(network, message):
    with pytest.raises(EfdmError, match=message):
        efdm_jax.prepare(SETS, network=network, overrides=TINY)


@pytest.mark.parametrize("question", [{}, {"size": (2, 5), "given": {"kind": "b"}}], ids=["free", "conditioned"])
def test_the_pure_sampler_is_sample_with_types_marks_and_covariates(rng, question):
    sets = typed_sets([np.column_stack([points, points[:, 0] > 3]) for points in SETS])
    marks = {"mass": [rng.exponential(size=len(points)) for points in SETS]}
    covariates = {"kind": ["a", "b", None] * 20, "rain": rng.random(60)}
    model = untrained(sets, types=("oak", "ash"), marks=marks, covariates=covariates)
    ours, theirs = jax.jit(jax.vmap(model.sampler(**question)))(KEYS), model.sample(KEY, 6, **question)
    assert_same_sets(ours, theirs)
    assert list(theirs.marks) == list(ours.marks) == ["mass"]
    np.testing.assert_array_equal(ours.types[ours.mask], theirs.types[theirs.mask])
    np.testing.assert_allclose(ours.marks["mass"][ours.mask], theirs.marks["mass"][theirs.mask], rtol=0.01)
    np.testing.assert_allclose(ours.covariates["rain"], theirs.covariates["rain"], rtol=1e-6)
    assert [(*model.levels["kind"], "")[at] for at in ours.covariates["kind"]] == theirs.covariates["kind"].tolist()
    assert set(model.sample_frame(KEY, 6, **question)["type"].dropna()) == {"oak", "ash"}


def test_the_papers_recipe_learns_types_as_further_coordinates():
    sets = typed_sets([np.column_stack([points, points[:, 0] > 3]) for points in SETS])
    small = {"network.width": 8, "network.hidden": 8, "network.depth": 1, "sample.steps": 4}
    setup = efdm_jax.prepare(sets, config="events:paper", overrides=small)
    params = setup.init(KEY)
    assert params["params"]["slot_out"]["bias"].shape == (2 + 3,)
    model = setup.model(params)
    assert set(model.sample_frame(KEY, 20)["type"].dropna()) == set(model.types) == {"0", "1"}
    assert model.evaluate(num=20, seeds=1)["sets"]["generated"] == 20


def test_an_origin_keeps_the_digits_of_coordinates_in_the_millions(caplog):
    model = untrained([5e6 + points / 10 for points in SETS])
    exact, origin = model.sample(KEY, 6), np.full(2, 5e6)
    near = jax.jit(jax.vmap(model.sampler(origin=origin)))(KEYS)
    assert "float32" not in caplog.text
    assert_same_sets(PointSets(np.asarray(near.points) + origin, near.mask), exact, atol=1e-4)
    model.sampler()
    assert "only to 0.5" in caplog.text


def test_what_cannot_be_traced_points_to_what_can():
    model = efdm_jax.load(SAVED / "v1-default")
    with pytest.raises(EfdmError, match=r"model.sampler\(\)"):
        jax.jit(model.sample, static_argnums=1)(KEY, 3)
    with pytest.raises(EfdmError, match="differ in their names or shapes"):
        prepare().model({"weights": np.zeros(3)})


@dataclasses.dataclass(frozen=True)
class OnePoint:
    """All of a method: every set is one point, at the learned mean."""

    network: object
    summary: object
    weight: float

    def init(self, key):
        return {"mean": jnp.ones(self.summary.dim)}

    def loss(self, params, key, clean, time):
        return self.weight * clean.mask @ ((clean.points - params["mean"]) ** 2).sum(axis=-1)

    def sample(self, params, key, steps, trajectory=False):
        return Sample(PointSets(params["mean"][None], jnp.ones(1, bool)), None)


def test_a_method_and_a_source_plug_in(tmp_path):
    efdm_jax.register("method", "one_point", OnePoint)
    efdm_jax.register("source", "sevens", lambda options: SETS)
    overrides = TINY | {"method": {"name": "one_point", "weight": 0.5}, "data.source": "sevens"}
    efdm_jax.fit(overrides=overrides | {"train.learning_rate": 0.05}, steps=200, workdir=tmp_path)
    drawn = efdm_jax.load(tmp_path).sample(KEY, 1).points[0, 0]
    np.testing.assert_allclose(drawn, np.concatenate(SETS).mean(axis=0), atol=0.3)

    del efdm_jax.methods.METHODS["one_point"]
    with pytest.raises(EfdmError, match=r"no method 'one_point'.*efdm_jax.register"):
        efdm_jax.load(tmp_path)
    with pytest.raises(EfdmError, match="saved runs rely on it"):
        efdm_jax.register("method", "efdm", OnePoint)


def test_tensorboard_gets_the_log(efdm, tmp_path, monkeypatch):
    write_samples(tmp_path / "a.csv", SETS, ("x", "y"))
    flags = [f"--data={tmp_path}/a.csv", "--config=events:idm", "--steps=3", "--tensorboard"]
    code, _, told = efdm("train", f"--workdir={tmp_path}/run", *flags)
    assert (code, told.startswith("Training on ")) == (0, True)
    (events,) = (tmp_path / "run/tensorboard").iterdir()
    written = [(event.step, value) for event in EventFileLoader(str(events)).Load() for value in event.summary.value]
    log = [json.loads(line) for line in (tmp_path / "run/log.jsonl").read_text().splitlines()]
    assert [step for step, value in written if value.tag == "loss"] == [record["step"] for record in log] != []

    monkeypatch.setitem(sys.modules, "tensorboard.summary", None)
    assert "pip install '.[tensorboard]'" in efdm("train", f"--workdir={tmp_path}/other", *flags)[2]
