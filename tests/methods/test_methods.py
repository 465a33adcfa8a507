import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

from efdm_jax import field
from efdm_jax.configs import find_config
from efdm_jax.configs.settings import check, override
from efdm_jax.data.collection import from_sets
from efdm_jax.data.split import split_sets
from efdm_jax.field.process import SURE, scales
from efdm_jax.runs.planning import plan_run
from efdm_jax.sets import PointSets

KEY = jax.random.key(0)
RECIPES = {
    "default": ("events", {}),
    "joint": ("events", {"method.existence": "joint"}),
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


def given_size(method):
    """The estimate of the points, from (params, x, mask, log_snr)."""

    def denoise(params, x, mask, log_snr):
        bound = method.denoiser(params) if hasattr(method, "denoiser") else method.joint(params)[0]
        return bound(x, jnp.where(mask, SURE, -SURE), log_snr)[0]

    return denoise


@pytest.mark.parametrize("recipe", ["joint", "paper"])
def test_permuting_slots_permutes_the_estimate(rng, recipe):
    method = method_for(recipe, [3, 12] * 20, dim=3)
    joint, state, order = (
        method.joint(random_params(method))[0],
        np.float32(rng.normal(size=(12, 4))),
        rng.permutation(12),
    )
    denoise = jax.jit(lambda state, log_snr: jnp.column_stack(joint(state[:, :3], state[:, 3], log_snr)))
    for log_snr in (-7.0, 1.0):
        np.testing.assert_allclose(denoise(state[order], log_snr), denoise(state, log_snr)[order], rtol=1e-3, atol=1e-3)
    # The slots do see each other, so the above is no accident.
    moved = state + (np.arange(12) > 0)[:, None] * np.float32([1, 1, 1, 0])
    assert np.abs(denoise(moved, 1.0)[0] - denoise(state, 1.0)[0]).max() > 1e-4


@pytest.mark.parametrize("recipe", ["joint", "paper"])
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
        denoise = jax.jit(lambda params, x: method.joint(params)[0](x, x[:, 0], 0.0))
        return denoise.lower(jax.eval_shape(method.init, KEY), jnp.zeros((slots, 2))).cost_analysis()["flops"]

    assert flops(20_000) <= 10.1 * flops(2000)


@pytest.mark.parametrize("sharp", [pytest.param(False, marks=pytest.mark.slow), True])
@pytest.mark.slow
def test_sizes_come_out_of_the_diffusion_of_existence(rng, sharp):
    """Before any training the denoiser of u is the reference's, which knows the law of sizes."""
    small = rng.random(3000) < 0.3
    sizes = np.where(small, 12, 30) if sharp else rng.binomial(30, np.where(small, 0.1, 0.7))
    method = method_for("default", sizes)
    params = jax.tree.map(np.zeros_like, random_params(method))
    keys = jax.random.split(KEY, 1000)
    drawn, path = jax.jit(jax.vmap(lambda key: method.sample(params, key, 64, trajectory=True)))(keys)
    assert stats.wasserstein_distance(np.asarray(drawn.sizes), sizes) < 0.7
    assert np.isin(drawn.sizes, sizes).mean() > 0.9
    early = np.asarray(path.existence[:, 8])  # the points have begun to show, and many slots will yet go the other way
    assert np.mean(((early > 0.5) != drawn.mask).any(axis=1)[drawn.sizes < 25]) > 0.5


def test_the_papers_recipe_is_the_papers_process(rng):
    method, mask = method_for("paper", [4] * 8), np.arange(4) < 3
    params, points = random_params(method), np.float32(rng.normal(size=(4, 2)))
    expected = field.loss(method.joint(params)[0], KEY, points, mask, level=0.6, process=field.PAPER)
    assert method.loss(params, KEY, PointSets(points, mask), 0.6) == pytest.approx(float(expected), rel=1e-5)


def test_forward_path_runs_from_the_set_to_noise():
    method = method_for("default", [500] * 8)
    clean = PointSets(jnp.full((500, 2), 2.0), jnp.arange(500) < 400)
    path = method.forward(KEY, clean, jnp.array([jnp.inf, 0.0, -25.0]))
    np.testing.assert_allclose(path.existence[0], clean.mask, atol=1e-6)
    expected = 2 * np.asarray(scales(path.log_snrs)[0])
    np.testing.assert_allclose(path.points[:, :400].mean(axis=(1, 2)), expected, atol=0.1)
