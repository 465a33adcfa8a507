"""Rewards, edits and likelihoods of a model that is exact without training, as its reference process is."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import efdm_jax
from efdm_jax import EfdmError, field
from efdm_jax.evaluation.unusual import how_unusual
from efdm_jax.sampling.likelihood import Likelihood, poisson_log_prob
from tests import SAVED

KEY = jax.random.key(0)
RATE, MEAN, DEVIATION = 6, np.array([100.0, 7.0]), np.array([30.0, 0.5])
STILL = (lambda key, inputs: {"zero": jnp.zeros(())}, lambda params, inputs: inputs.corrected(0 * inputs.x.T))


def poisson(num, seed=0):
    rng = np.random.default_rng(seed)
    return [rng.normal(MEAN, DEVIATION, (rng.poisson(RATE), 2)) for _ in range(num)]


def exact_log_prob(sets):
    return np.array([stats.norm.logpdf(one, MEAN, DEVIATION).sum() + len(one) * np.log(RATE) - RATE for one in sets])


@pytest.fixture(scope="module")
def model():
    overrides = {"reference.components": 1, "reference.detail": False, "data.slots": 28}
    setup = efdm_jax.prepare(poisson(6000), network=STILL, overrides=overrides)
    return setup.model(setup.init(KEY))


def test_joint_samples_have_the_law_of_the_data(model):
    sets = model.sample(KEY, 1500, existence="joint")
    np.testing.assert_allclose([sets.sizes.mean(), sets.sizes.var()], RATE, rtol=0.12)
    np.testing.assert_allclose(sets.points[sets.mask].std(axis=0), DEVIATION, rtol=0.04)


def test_a_reward_on_a_region_raises_its_rate_and_leaves_the_rest(model):
    def east(points, presence):
        return 0.7 * presence @ jax.nn.sigmoid(points[:, 0] - 100)

    sets = model.sample(KEY, 250, reward=east, steps=24, particles=8)
    sides = [np.sum(sets.mask & (side * (sets.points[..., 0] - 100) > 0)) / 250 for side in (1, -1)]
    np.testing.assert_allclose(sides, [3 * np.exp(0.7), 3], rtol=0.12)


def test_an_edit_goes_from_the_same_set_to_a_new_one(model):
    old = poisson(400, 1)
    light, whole = (model.edit(KEY, old, strength, steps=24) for strength in (0.15, 1.0))
    sizes = list(map(len, old))
    assert np.corrcoef(light.sizes, sizes)[0, 1] > 0.8
    assert np.mean(light.sizes != sizes) > 0.1
    assert abs(np.corrcoef(whole.sizes, sizes)[0, 1]) < 0.15
    np.testing.assert_allclose([light.sizes.mean(), whole.sizes.mean()], RATE, atol=0.45)


def test_log_prob_is_the_closed_form_in_the_datas_units(model):
    sets = [*poisson(20, 1), np.empty((0, 2))]
    np.testing.assert_allclose(model.log_prob(KEY, sets, draws=8), exact_log_prob(sets), atol=0.35)
    np.testing.assert_allclose(poisson_log_prob(model._trained.run, sets), exact_log_prob(sets), atol=0.3)


def test_the_denoiser_serves_field_with_known_points(model):
    denoise, seen = model.denoiser(), np.array([[90.0, 7.2], [140.0, 6.5]])
    asked = {"known": denoise.to_model(seen), "process": denoise.process, "steps": 24}
    draw = jax.vmap(lambda key: field.sample(denoise, key, denoise.slots, denoise.dim, **asked))
    points, mask = jax.jit(draw)(jax.random.split(KEY, 500))
    np.testing.assert_allclose(denoise.to_data(points[0, :2]), seen, atol=1e-3)
    assert mask.sum(axis=1).mean() == pytest.approx(RATE + 2, abs=0.45)  # Slivnyak's theorem


def test_a_set_is_unusual_for_its_size_or_for_its_arrangement(rng):
    sizes = rng.poisson(20, 300)
    usual = Likelihood(sizes, stats.poisson.logpmf(sizes, 20), rng.normal(-2 * sizes, sizes**0.5))
    odd = np.array([20, 3, 20, 0])
    found = how_unusual(Likelihood(odd, stats.poisson.logpmf(odd, 20), np.array([-40.0, -6, -65, 0])), usual)
    np.testing.assert_array_equal(found.size > 0.99, [False, True, False, True])
    np.testing.assert_array_equal(found.arrangement > 0.99, [False, False, True, False])
    np.testing.assert_array_equal(found.overall > 0.99, [False, True, True, True])


@pytest.mark.parametrize(
    ("ask", "message"),
    [
        (lambda model: model.sample(KEY, 1, reward=lambda points, presence: presence), "one number for a set"),
        (lambda model: model.sample(KEY, 1, reward=lambda points, _: np.sum(np.array(points))), "a JAX function"),
        (lambda model: model.sample(KEY, 1, reward=lambda *_: 0.0, size=(2, 5)), "put a range in the reward"),
        (lambda model: model.sample(KEY, 1, existence="last"), "first, joint"),
        (lambda model: model.edit(KEY, poisson(2), 1.5), "from 0 to 1"),
        (lambda model: model.edit(KEY, [np.zeros((29, 2))]), "only 28 slots"),
        (lambda model: model.log_prob(KEY, [np.zeros((2, 3))]), r"shape \(points, 2\)"),
        (lambda model: model.log_prob(KEY, [[[0, np.nan]]]), "finite"),
        (lambda _: efdm_jax.load(SAVED / "v1-tddm").log_prob(KEY, [[[0, 0]]]), "which this model lacks"),
    ],
)
def test_a_request_that_cannot_be_met_is_refused(model, ask, message):
    with pytest.raises(EfdmError, match=message):
        ask(model)


@pytest.mark.slow
def test_a_reward_that_is_not_finite_is_not_taken_for_empty_sets(model):
    with pytest.raises(EfdmError, match="reward must be finite"):
        model.sample(KEY, 2, reward=lambda points, _: jnp.sqrt(-jnp.abs(points)).sum(), steps=2, particles=2)


def test_a_vector_is_a_covariate(rng):
    vectors = rng.normal(size=(600, 64))
    sets = [rng.normal(size=(rng.poisson(20 if vector[:8].sum() > 0 else 4), 1)) for vector in vectors]
    setup = efdm_jax.prepare(sets, covariates={"text": vectors}, network=STILL, overrides={"reference.components": 1})
    model, vector = setup.model(setup.init(KEY)), np.repeat([1.0, 0], [8, 56])
    large, small = (model.sample(KEY, 100, given={"text": side * vector}, steps=2) for side in (1, -1))
    np.testing.assert_allclose([large.sizes.mean(), small.sizes.mean()], [20, 4], atol=3)
    np.testing.assert_array_equal(large.covariates["text"], np.tile(vector, (100, 1)))
    with pytest.raises(EfdmError, match="a vector of 64 numbers"):
        model.sample(KEY, 1, given={"text": [1.0, 2.0]})
