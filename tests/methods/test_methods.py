import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

from efdm_jax.configs import find_config
from efdm_jax.configs.settings import check, override
from efdm_jax.data.collection import from_sets
from efdm_jax.data.split import split_sets
from efdm_jax.field.process import scales
from efdm_jax.runs.planning import plan_run
from efdm_jax.sets import PointSets

KEY = jax.random.key(0)
RECIPES = {
    "default": ("events", {}),
    "joint": ("events", {"method.existence": "joint"}),
    "copy": ("events", {"method.padding": "copy"}),
    "paper": ("events:paper", {"network.width": 16, "network.hidden": 16, "network.depth": 2}),
}


def method_for(recipe, sizes, dim=2):
    name, overrides = RECIPES[recipe]
    config, rng = find_config(name), np.random.default_rng(0)
    override(config, overrides)
    check(config)
    sets = [rng.normal(size=(size, dim)) for size in sizes]
    return plan_run(config, from_sets(sets), split_sets(sets, 1.0, 0.01, 0.01, 0)).method


def random_params(method):
    """Fresh weights end in zeros, which would hide most faults."""
    rng = np.random.default_rng(1)
    return jax.tree.map(lambda leaf: np.float32(rng.normal(0, 0.1, leaf.shape)), jax.eval_shape(method.init, KEY))


@pytest.mark.parametrize("recipe", ["joint", "paper"])
def test_permuting_slots_permutes_the_estimate(rng, recipe):
    method = method_for(recipe, [3, 12] * 20, dim=3)
    params, denoise = random_params(method), jax.jit(method.denoise)
    state, order = rng.normal(size=(12, 4)).astype(np.float32), rng.permutation(12)
    for log_snr in (-7.0, 1.0):
        estimate = denoise(params, state, log_snr)
        np.testing.assert_allclose(denoise(params, state[order], log_snr), estimate[order], rtol=1e-3, atol=1e-3)
    # The slots do see each other, so the above is no accident.
    moved = state.copy()
    moved[1:, :3] += 1
    state[0, 3] = moved[0, 3] = 5.0
    assert np.abs(denoise(params, moved, 1.0)[0] - denoise(params, state, 1.0)[0]).max() > 1e-4


@pytest.mark.parametrize("recipe", RECIPES)
def test_loss_ignores_padding_and_has_a_gradient_for_any_size(rng, recipe):
    method = method_for(recipe, [0, 1, 6] * 10, dim=1)
    loss = jax.jit(jax.value_and_grad(method.loss), compiler_options={"xla_backend_optimization_level": 0})
    params, points = random_params(method), rng.normal(size=(6, 1)).astype(np.float32)
    for size in (0, 1, 6):
        mask = np.arange(6) < size
        for time in (0.0, 0.5, 1.0):
            value, gradient = loss(params, KEY, PointSets(points, mask), time)
            assert all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(gradient))
            assert loss(params, KEY, PointSets(np.where(mask[:, None], points, 99), mask), time)[0] == value


def test_cost_is_linear_in_the_slots():
    def flops(slots):
        method = method_for("joint", [slots] * 8)
        state = jnp.zeros((slots, 3))
        return jax.jit(method.denoise).lower(jax.eval_shape(method.init, KEY), state, 0.0).cost_analysis()["flops"]

    assert flops(20_000) <= 10.1 * flops(2000)


@pytest.mark.parametrize("recipe", ["default", "joint"])
@pytest.mark.parametrize("sharp", [pytest.param(False, marks=pytest.mark.slow), True])
def test_sizes_come_out_of_the_diffusion_of_existence(rng, sharp, recipe):
    """Before any training the denoiser of u is the reference's, which knows the law of sizes."""
    small = rng.random(3000) < 0.3
    sizes = np.where(small, 12, 30) if sharp else rng.binomial(30, np.where(small, 0.1, 0.7))
    method = method_for(recipe, sizes)
    params = jax.tree.map(np.zeros_like, random_params(method))
    keys = jax.random.split(KEY, 1000)
    drawn, path = jax.jit(jax.vmap(lambda key: method.sample(params, key, 32, trajectory=True)))(keys)
    assert stats.wasserstein_distance(np.asarray(drawn.sizes), sizes) < 0.7
    assert np.isin(drawn.sizes, sizes).mean() > 0.9
    np.testing.assert_array_equal(path.existence[:, -1] > 0.5, drawn.mask)
    assert np.mean(np.abs(path.existence[:, 0] - 0.5) < 0.49) > 0.9  # at the start the slots are undecided


def test_the_papers_loss_is_zero_for_the_true_noise():
    """With every slot at one known place, the noise follows from the state and t."""
    clean = np.array([1.5, np.log((1 - 1e-5) / 1e-5)])
    alpha_bar = jnp.asarray(np.cumprod(1 - np.linspace(1e-4, 0.03, 1000)))

    class TrueNoise:
        def apply(self, params, state, t):
            signal = alpha_bar[t.astype(int) - 1]
            return (state - jnp.sqrt(signal) * clean) / jnp.sqrt(1 - signal)

    method = dataclasses.replace(method_for("paper", [4] * 8, dim=1), network=TrueNoise())
    full = PointSets(jnp.full((4, 1), 1.5), jnp.ones(4, bool))
    for time in (0.01, 0.4, 0.999):
        assert method.loss(None, KEY, full, jnp.asarray(time)) < 1e-6
    drawn = method.sample(None, KEY, 1000).set
    assert drawn.mask.all()
    np.testing.assert_allclose(drawn.points, 1.5, atol=1e-3)


def test_forward_path_runs_from_the_set_to_noise():
    method = method_for("default", [500] * 8)
    clean = PointSets(jnp.full((500, 2), 2.0), jnp.arange(500) < 400)
    path = method.forward(KEY, clean, jnp.array([jnp.inf, 0.0, -25.0]))
    np.testing.assert_allclose(path.existence[0], clean.mask, atol=1e-6)
    expected = 2 * np.asarray(scales(path.log_snrs)[0])
    np.testing.assert_allclose(path.points[:, :400].mean(axis=(1, 2)), expected, atol=0.1)
