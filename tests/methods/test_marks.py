"""Marks that diffuse with the places: their heads against quadrature, and what holds whatever the weights."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import efdm_jax
from efdm_jax import EfdmError, PointSets, field
from efdm_jax.fitting.marks import Marks
from efdm_jax.methods.marks import BINS
from efdm_jax.tables.attributes import Column
from experiments.marks import swarm, swarm_links

KEY = jax.random.key(0)
KINDS = np.array([0.6, 0.3, 0.1])
STILL = (lambda key, inputs: {}, lambda params, inputs: inputs.corrected(0 * inputs.x.T))


def independent(rng, count):
    """A label, a count that is mostly zero, and a long tail."""
    counts = (rng.random(count) < 0.1) * (1 + rng.poisson(1, count))
    return np.column_stack([rng.choice(3, count, p=KINDS), counts, rng.lognormal(0, 1.5, count).round(2)])


@pytest.fixture(scope="module")
def marks():
    columns = Column("kind", ("a", "b", "c")), Column("hurt"), Column("loss")
    return Marks.fit(columns, independent(np.random.default_rng(0), 20_000), np.arange(20_000))


def test_a_bin_ends_where_the_zeros_do(marks):
    assert np.abs(marks.marking(1, 1).edges[0, :, 0] - stats.norm.ppf(0.9)).min() < 0.03


@pytest.mark.parametrize("log_snr", [-2.0, 3.0, 7.0])
def test_the_head_of_a_number_gives_the_mean_of_its_tilted_posterior(marks, rng, log_snr):
    marking, (alpha, sigma) = marks.marking(0.3, 1), map(float, field.scales(jnp.asarray(log_snr)))
    state = rng.normal(0, np.hypot(0.3 * alpha, sigma), (7, marking.width))
    seen, tilts = marking.seen(jnp.asarray(state), jnp.asarray(log_snr), None, jnp.zeros(0)), rng.normal(size=BINS)
    outputs = jnp.zeros((marking.outputs, 7)).at[marking.width : marking.width + BINS].set(tilts[:, None])
    scores = np.linspace(-7, 7, 140_001)[:, None]
    lifts = (2 * tilts / np.hypot(1, 2 * tilts / 5))[np.searchsorted(marking.edges[0, :, 0], scores)]
    odds = stats.norm.pdf(scores) * stats.norm.pdf(state[:, 0], 0.3 * alpha * scores, sigma) * np.exp(lifts)
    np.testing.assert_allclose(marking.estimate(seen, outputs).means[0], scores[:, 0] @ odds / odds.sum(0), atol=5e-3)

    codes = 0.3 * alpha * (np.eye(3) - marking.laws[0].T)
    of_label = np.log(np.exp(stats.norm.logpdf(state[:, None, 2:], codes, sigma).sum(-1)) @ marking.laws[0][:, 0])
    of_numbers = stats.norm.logpdf(state[:, :2], 0, np.hypot(0.3 * alpha, sigma)).sum(-1)
    np.testing.assert_allclose(seen.evidence, of_label + of_numbers - stats.norm.logpdf(state).sum(-1), atol=5e-3)


def test_a_time_within_a_month_keeps_its_hours_and_its_days(rng):
    day = rng.choice(31, 4000, p=np.arange(1, 32) / 496)
    hours = 24 * day + np.rint(4 * rng.uniform(8, 12, 4000)) / 4
    law = Marks.fit((Column("hour", days=31),), hours[:, None], np.arange(4000))
    drawn = law.decode(rng.normal(size=(20_000, 1)))[:, 0]
    assert np.mean((drawn % 24 >= 8) & (drawn % 24 <= 12)) > 0.995
    assert stats.ks_2samp(drawn, hours).statistic < 0.015
    np.testing.assert_array_equal(4 * drawn, np.rint(4 * drawn))


@pytest.fixture(scope="module")
def model():
    """Untrained, and so exact: the points are standard normal, and nothing depends on anything."""
    rng = np.random.default_rng(0)
    values = [independent(rng, size) for size in rng.binomial(12, 0.5, 2000)]
    named = {name: [one[:, at] for one in values] for at, name in enumerate(("kind", "hurt", "loss"))}
    named["kind"] = [np.array(list("abc"))[one.astype(int)] for one in named["kind"]]
    overrides = {"reference.components": 1, "marks.scale": 0.3, "marks.width": 8, "marks.depth": 1, "sample.steps": 16}
    sets = [rng.normal(size=(len(one), 1)) for one in values]
    setup = efdm_jax.prepare(sets, marks=named, network=STILL, overrides=overrides)
    return setup.model(setup.init(KEY))


@pytest.mark.parametrize("existence", ["first", "joint"])
def test_each_mark_keeps_its_law_and_its_rounding(model, existence):
    sets = model.sample(KEY, 1000, existence=existence)
    kind, hurt, loss = (sets.marks[name][sets.mask] for name in ("kind", "hurt", "loss"))
    np.testing.assert_allclose([np.mean(kind == one) for one in "abc"], KINDS, atol=0.03)
    assert sets.sizes.mean() == pytest.approx(6, abs=0.3)
    assert np.mean(hurt > 0) == pytest.approx(0.1, abs=0.02)
    assert stats.kstest(loss, stats.lognorm(1.5).cdf).statistic < 0.03
    np.testing.assert_array_equal([hurt, loss], [hurt.round(), loss.round(2)])


def test_a_likelihood_counts_the_marks(model):
    def sets(kind, hurt):
        named = {"kind": np.array([[kind] * 6]), "hurt": np.full((1, 6), hurt), "loss": np.ones((1, 6))}
        return PointSets(np.linspace(-1, 1, 6).reshape(1, 6, 1), np.ones((1, 6), bool), marks=named)

    usual, rare, hurt = (model.log_prob(KEY, sets(*one), draws=4)[0] for one in (("a", 0), ("c", 0), ("a", 1)))
    np.testing.assert_allclose([rare - usual, hurt - usual], 6 * np.log([1 / 6, 0.1 / np.e / 0.9]), rtol=0.05)
    with pytest.raises(EfdmError, match="these lack 'kind'"):
        model.log_prob(KEY, [np.zeros((2, 1))])


@pytest.mark.slow
def test_a_reward_sees_the_marks(model):
    def reward(points, presence, marks):
        return presence @ marks["kind"][:, 2]

    sets = model.sample(KEY, 300, reward=reward, particles=8)
    lifted = KINDS * [1, 1, np.e]
    assert np.mean(sets.marks["kind"][sets.mask] == "c") == pytest.approx(lifted[2] / lifted.sum(), abs=0.04)
    assert sets.sizes.mean() == pytest.approx(12 * lifted.sum() / (1 + lifted.sum()), abs=0.4)


def test_the_denoiser_of_a_model_carries_marks_there_and_back(model):
    denoise, named = model.denoiser(), {"kind": np.array(["c", "a"]), "hurt": np.array([0, 2]), "loss": np.ones(2)}
    state = denoise.to_model(np.array([[0.5], [-1.0]]), named)
    assert state.shape == (2, denoise.dim)
    np.testing.assert_allclose(denoise.to_data(state), [[0.5], [-1.0]], atol=1e-5)
    np.testing.assert_allclose(denoise.marks(state)["kind"], np.eye(3)[[2, 0]], atol=1e-5)
    np.testing.assert_allclose(denoise.marks(state)["hurt"], [0, 2], atol=0.1)


@pytest.mark.slow
def test_training_ties_marks_to_each_other_and_to_those_of_neighbours(rng):
    days = [swarm(rng) for _ in range(1500)]
    frame = pd.DataFrame(np.concatenate(days), columns=["x", "y", "kind", "a", "b", "hour"]).astype({"kind": int})
    since = 24 * np.arange(len(days)).repeat(list(map(len, days))) + frame.pop("hour")
    frame["time"] = pd.Timestamp("2000-01-01") + pd.to_timedelta((60 * since).round(), "min")
    options = {"time": "time", "every": "day", "with_time": True, "marks": ["kind:category", "a", "b"]}
    trained = efdm_jax.fit(frame, steps=1000, config="events:tiny", overrides={"sample.steps": 16}, **options)
    drawn = [one.to_numpy(float)[:, 1:] for _, one in trained.sample_frame(KEY, 300).groupby("set")]
    links = swarm_links(drawn)  # by chance these are .38, .5 and .02
    assert links["neighbours of like kind"] > 0.55
    assert links["the later lies east"] > 0.6
    assert links["b > 0 where a > 2.05"] > 0.4
