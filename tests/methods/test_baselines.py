"""IDM, FDDM, TDDM and TDDMv."""

import dataclasses
import logging

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import efdm_jax
from efdm_jax.configs import find_config
from efdm_jax.configs.settings import override
from efdm_jax.data.collection import from_sets
from efdm_jax.data.split import split_sets
from efdm_jax.diffusion import jumps
from efdm_jax.field.process import scales
from efdm_jax.networks.jump import JumpOutput
from efdm_jax.runs.planning import plan_run
from efdm_jax.sampling.batches import BatchSampler
from efdm_jax.sets import PointSets
from tests.methods.test_methods import given_size

KEY = jax.random.key(0)
SMALL = {"network.width": 16, "network.hidden": 16, "network.depth": 1}
QUICK = {"xla_backend_optimization_level": 0}


def run_for(options, sizes, dim=1):
    config, rng = find_config(f"events:{options}"), np.random.default_rng(0)
    override(config, SMALL if "paper" in options else {})
    sets = [rng.normal(size=(size, dim)) for size in sizes]
    return plan_run(config, from_sets(sets), split_sets(sets, 1.0, 0.01, 0.01, 0))


def random_params(method):
    rng = np.random.default_rng(1)
    return jax.tree.map(lambda leaf: np.float32(rng.normal(0, 0.2, leaf.shape)), jax.eval_shape(method.init, KEY))


def many(function, num):
    return jax.jit(jax.vmap(function))(jax.random.split(KEY, num))


@pytest.mark.parametrize("method", ["efdm", "fddm", "tddm", "tddmv", "idm"])
@pytest.mark.parametrize(("name", "sizes"), [("synthetic", (128, 256, 4, 4)), ("trips", (256, 512, 4, 8))])
def test_paper_recipes_have_the_papers_sizes(name, sizes, method):
    config = find_config(f"{name}:{method},paper")
    expected = dict(zip(("width", "hidden", "heads", "depth"), sizes, strict=True))
    if method == "idm":
        expected["heads"] = 0
    others = "name", "dtype", "remat", "soft_count"
    assert {key: value for key, value in config.network.items() if key not in others} == expected
    assert (config.data.slots, config.sample.steps) == (400, 1000)


@pytest.mark.parametrize("options", ["fddm", "idm", "fddm,paper", "idm,paper"])
def test_what_a_point_sees(rng, options):
    """Unused slots are invisible. In FDDM a point sees the others and their number, and in IDM it does not."""
    method = run_for(options, [3, 8] * 20, dim=2).method
    params, compiled = random_params(method), jax.jit(given_size(method), compiler_options=QUICK)
    state, mask = rng.normal(size=(8, 2)).astype(np.float32), np.arange(8) < 5

    def first(state, mask):
        return compiled(params, state, mask, 1.0)[0]

    order, shift = np.append(0, 1 + rng.permutation(7)), np.float32(np.arange(8))[:, None]
    np.testing.assert_allclose(first(state[order], mask[order]), first(state, mask), atol=1e-4)
    np.testing.assert_allclose(first(state + shift * ~mask[:, None], mask), first(state, mask), atol=1e-5)
    for changed in (first(state + shift, mask), first(state, np.arange(8) < 3)):
        assert (np.abs(changed - first(state, mask)).max() > 1e-4) == ("fddm" in options)


@pytest.mark.parametrize("options", ["tddm", "tddm,paper"])
def test_jump_heads_ignore_unused_slots_and_order(rng, options):
    method = run_for(options, [3, 8] * 20, dim=2).method
    params, read = random_params(method), jax.jit(method.read, compiler_options=QUICK)
    state, order = rng.normal(size=(8, 2)).astype(np.float32), rng.permutation(5)
    before, after = (read(params, x, 5, 0.3) for x in (state, np.concatenate([state[order], state[5:] + 3])))
    np.testing.assert_allclose(after.size_logits, before.size_logits, atol=1e-3)
    for name in ("points", "anchor_logits", "means", "deviations"):
        np.testing.assert_allclose(getattr(after, name)[:5], getattr(before, name)[order], atol=1e-3)
    assert jax.nn.softmax(before.anchor_logits)[5:].sum() == 0


@pytest.mark.parametrize("options", ["fddm,paper", "idm,paper", "tddmv,paper"])
def test_paper_losses_ignore_padding_and_have_a_gradient_for_any_size(rng, options):
    method = run_for(options, [0, 1, 6] * 10).method
    loss = jax.jit(jax.value_and_grad(method.loss), compiler_options=QUICK)
    params, points = random_params(method), rng.normal(size=(6, 1)).astype(np.float32)
    for size in (0, 1, 6):
        mask = np.arange(6) >= 6 - size
        for time in (0.0, 0.3, 1.0):
            value, gradient = loss(params, KEY, PointSets(points, mask), time)
            assert all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(gradient))
            assert (value != 0) == (size > 0)
            assert loss(params, KEY, PointSets(np.where(mask[:, None], points, 99), mask), time)[0] == value


class Fixed:
    """Heads that ignore the set: no noise, equal logits, and births from N(0.5, 2^2)."""

    def apply(self, params, state, time, mask):
        zeros = jnp.zeros(len(state))
        return JumpOutput(0 * state, zeros, jnp.where(mask, 0.0, -1e9), 0 * state + 0.5, 0 * state + 2)


def test_the_published_loss_has_its_expected_value():
    slots, clean_size, time = 8, 6, 0.4
    method = dataclasses.replace(run_for("tddm,paper", [slots] * 8).method, network=Fixed())
    clean = PointSets(jnp.full((slots, 1), 3.0), jnp.arange(slots) < clean_size)
    losses = many(lambda key: method.loss(None, key, clean, jnp.asarray((time - 0.001) / 0.999)), 40_000)

    fast = (0.35 + np.sqrt(slots - 1 + 0.35**2)) ** 2 / 0.9
    rate, mean, alpha = 0.1 + fast, 0.1 * time + fast * (time - 0.1), np.exp(-0.05 * time - 4.975 * time**2)

    def chance(n, m):
        return stats.poisson.sf(m - 2, mean) if n == 1 else stats.poisson.pmf(m - n, mean)

    def birth_rate(n):
        return rate * np.mean([chance(n + 1, m) / chance(n, m) for m in range(n, slots + 1)])

    def total(n):
        birth = np.log(2) + ((3 * alpha - 0.5) ** 2 + 1 - alpha**2) / 8
        growth = rate * (birth - np.log(birth_rate(n - 1))) + np.log(n - 1) if n > 1 else 0
        return n / 2 + birth_rate(n) + np.log(slots) + growth

    expected = sum(chance(n, clean_size) * total(n) for n in range(1, clean_size + 1)) / slots
    assert float(losses.mean()) == pytest.approx(expected, abs=4 * float(losses.std()) / 200)


@dataclasses.dataclass
class ConditionalSampler:
    """Exact for sets of independent N(2, 0.5^2) points."""

    deletion: jumps.Deletion
    law: np.ndarray

    def apply(self, params, *inputs):
        if len(inputs) == 2:  # the default recipe's heads speak of clean points, and correct a known posterior
            view = inputs[0]
            x, ones = view.x.T, jnp.ones_like(view.x.T)
            clean = 2 + view.gain / 4 * (x - 2 * view.gain) / (view.gain**2 / 4 + view.blur**2)
            return JumpOutput(clean, 0 * view.weight, jnp.where(view.weight > 0, 0.0, -1e9), 2 * ones, ones / 2)
        x, time, mask = inputs[0], inputs[1] / 1000, inputs[2]
        alpha, sigma = scales(jumps.log_snr_at(time))
        variance, ones = alpha**2 / 4 + sigma**2, jnp.ones_like(x)
        logits = jnp.log(self.law + 1e-20) + self.deletion.log_likelihood(mask.sum(), time)
        noise = sigma * (x - 2 * alpha) / variance
        return JumpOutput(noise, logits, jnp.where(mask, 0.0, -1e9), 2 * alpha * ones, variance**0.5 * ones)


@pytest.mark.slow
@pytest.mark.parametrize(("options", "steps"), [("tddm,paper", 500), ("tddmv", 64)])
def test_jump_samplers_draw_a_known_process(rng, options, steps):
    sizes = rng.choice([0, 1, 4, 12], 1000, p=[0.2, 0.1, 0.3, 0.4])
    method = run_for(options, sizes).method
    # A quarter of the sets of size N have several points at t = 1, and a start from one point would lose them.
    start = {"drawn_start": True} if "paper" in options else {}
    method = dataclasses.replace(
        method, network=ConditionalSampler(method.deletion, method.summary.size_law[1:]), **start
    )
    drawn, path = many(lambda key: method.sample(None, key, steps, trajectory=True), 2000)
    assert stats.wasserstein_distance(np.asarray(drawn.sizes), sizes) < 0.3
    assert np.isin(drawn.sizes, sizes).mean() > 0.97
    points = np.concatenate(drawn.to_list())
    assert (points.mean(), points.std()) == pytest.approx((2, 0.5), abs=0.015)
    counts = np.asarray(path.existence.sum(axis=-1))
    assert (np.diff(counts) >= 0).all()
    np.testing.assert_array_equal(counts[:, -1], drawn.sizes)


def test_the_forward_jump_path_thins_a_set_to_one_point():
    method = run_for("tddmv", [300] * 8).method
    clean = PointSets(jnp.arange(300.0)[:, None], jnp.arange(300) >= 100)
    path = jax.jit(method.forward)(KEY, clean, jumps.log_snr_at(jnp.array([0.0, 0.5, 1.0])))
    assert sorted(path.points[0, :200, 0].tolist()) == list(range(100, 300))
    halfway = 200 - float(method.deletion.expected(0.5, 200))
    assert path.existence.sum(axis=-1).tolist() == [200, pytest.approx(halfway, abs=30), 1]


def test_one_birth_a_step_needs_more_steps_for_more_slots(caplog):
    assert BatchSampler(run_for("tddmv,paper", [400] * 8), None).steps == 1000
    assert BatchSampler(run_for("tddm,paper", [1058] * 8), None).steps > 2 * 1058
    run = run_for("tddm,paper", [30] * 8)
    run.method = dataclasses.replace(run.method, network=Fixed())
    with caplog.at_level(logging.WARNING):
        assert max(map(len, BatchSampler(run, None).sets(KEY, 5, steps=10))) <= 11
    assert "too small" in caplog.text


@pytest.mark.slow
@pytest.mark.parametrize("method", ["fddm", "tddm", "idm"])
def test_training_links_size_and_shape_unless_points_are_independent(method):
    rng = np.random.default_rng(0)
    sizes = rng.choice([0, 1, 5, 14], 900, p=[0.15, 0.05, 0.45, 0.35])
    sets = [rng.normal(-2 if size < 10 else 2, 0.7, (size, 1)) for size in sizes]
    small = {} if method == "idm" else {"network.latents": 4, "network.depth": 1}
    drawn = efdm_jax.fit(sets, steps=600, config=f"events:{method}", overrides=small).sample(KEY, 600).to_list()
    assert stats.wasserstein_distance(list(map(len, drawn)), sizes) < 0.8
    groups = [np.concatenate([points for points in drawn if (len(points) < 10) == low]) for low in (True, False)]
    pooled = np.concatenate(sets)
    expected = [(pooled.mean(), pooled.std())] * 2 if method == "idm" else [(-2, 0.7), (2, 0.7)]
    np.testing.assert_allclose([(points.mean(), points.std()) for points in groups], expected, atol=0.25)
