"""`prepare` for a caller's own batches and networks."""

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from flax import nnx

import efdm_jax
from efdm_jax import EfdmError, PointSets

KEY = jax.random.key(0)
PLAIN = {"reference.components": 1, "reference.detail": False, "method.known": 0.0}


def stream(num, seed=0, origin=1000.0):
    rng = np.random.default_rng(seed)
    return [rng.normal(origin + size, 3, (size, 2)) for size in rng.integers(1, 9, num)]


class Linen(nn.Module):
    @nn.compact
    def __call__(self, inputs):
        return inputs.corrected(nn.Dense(2)(nn.Dropout(0.5)(inputs.features)))


class Nnx(nnx.Module):
    def __init__(self, rngs):
        self.drop, self.layers = nnx.Dropout(0.5, rngs=rngs), nnx.List([nnx.Linear(6, 2, rngs=rngs)])

    def __call__(self, inputs):
        return inputs.corrected(self.layers[0](self.drop(inputs.features)))


def apply(params, inputs, key=None):
    kept = 1 if key is None else 2 * jax.random.bernoulli(key, 0.5, inputs.features.shape)
    return inputs.corrected(kept * inputs.features @ params[0])


NETWORKS = {"linen": Linen, "nnx": lambda: Nnx(nnx.Rngs(0))}
NETWORKS["pair"] = lambda: (lambda key, inputs: [jax.random.normal(key, (6, 2))], apply)


@pytest.mark.parametrize("kind", NETWORKS)
def test_dropout_acts_in_training_alone_and_the_model_is_saved(kind, tmp_path):
    setup = efdm_jax.prepare(stream(40), network=NETWORKS[kind](), overrides=PLAIN)
    params, batch = setup.init(KEY), setup.batch(0)
    one = jax.tree.map(lambda array: array[0], batch.standardised)
    dropped, plain = jax.jit(
        lambda: [part.loss(params, KEY, one, 0.7) for part in (setup._learner, setup._run.method)]
    )()
    assert abs(dropped - plain) > 1e-3
    setup.model(params).save(tmp_path / "run")
    loaded = efdm_jax.load(tmp_path / "run", network=NETWORKS[kind]())
    jax.tree.map(np.testing.assert_array_equal, loaded._trained.params, params)
    assert np.isfinite(loaded.sample(KEY, 2, steps=2).points).all()


def test_ones_own_batch_is_encoded_as_the_training_sets_are():
    sets, rng = stream(60), np.random.default_rng(1)
    marks = {"fare": [rng.exponential(size=len(one)) for one in sets], "kind": [["a", "b"] * 4] * 60}
    marks["kind"] = [kinds[: len(one)] for kinds, one in zip(marks["kind"], sets, strict=True)]
    rain = rng.random(60)
    setup = efdm_jax.prepare(sets, marks=marks, covariates={"rain": rain}, network=Linen(), overrides=PLAIN)
    run, own = setup._run, PointSets.from_list(sets[:5], 8)
    padded = {name: np.array([np.resize(one, 8) for one in values[:5]]) for name, values in marks.items()}
    backwards = jax.tree.map(lambda array: array[:, ::-1], (own.points, own.mask, None, padded))
    batch = PointSets(*backwards, {"rain": rain[:5]})
    traced = PointSets(*backwards[:3], backwards[3] | {"kind": 1 * (backwards[3]["kind"] == "b")}, batch.covariates)
    for found in (setup.encode(KEY, batch).standardised, jax.jit(setup.encode)(KEY, traced).standardised):
        np.testing.assert_allclose(run.space.unstandardise(np.array(found.to_list()[3])), sets[3][::-1], atol=1e-3)
        values = run.marks.decode(np.asarray(found.marks[3][found.mask[3]]))[::-1]
        np.testing.assert_allclose(values[:, 0], marks["fare"][3], atol=1e-3)
        assert [("a", "b")[int(at)] for at in values[:, 1]] == marks["kind"][3]
        np.testing.assert_allclose(found.covariates, run.covariates.features(rain[:5, None]), atol=1e-5)
    with pytest.raises(EfdmError, match="'fare', so a set needs that among its marks"):
        setup.encode(KEY, own)


def test_the_loss_of_ones_own_batches_is_that_of_the_training_sets():
    setup = efdm_jax.prepare(stream(2000), network=Linen(), overrides=PLAIN | {"train.batch_size": 2000})
    params = jax.tree.map(jnp.zeros_like, setup.init(KEY))
    own = jax.jit(setup.loss)(params, KEY, PointSets.from_list(stream(2000, 1), 8))
    assert own == pytest.approx(float(setup.loss(params, KEY, setup.batch(0))), rel=0.1)


def test_coordinates_that_float32_would_blur_are_refused_under_jit():
    setup = efdm_jax.prepare(stream(40, origin=5e7), network=Linen(), overrides=PLAIN)
    batch = PointSets.from_list(stream(4, origin=5e7))
    with pytest.raises(EfdmError, match="outside jit"):
        jax.jit(setup.encode)(KEY, batch)
    assert np.abs(setup.encode(KEY, batch).standardised.points).max() < 4
