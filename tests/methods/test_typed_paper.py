"""The authors' recipe for molecules."""

from types import SimpleNamespace

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from efdm_jax import field
from efdm_jax.diffusion.jumps import log_snr_at
from efdm_jax.diffusion.typed import Typing
from efdm_jax.field.samplers import ancestral
from efdm_jax.methods.protocol import DataSummary
from efdm_jax.methods.typed_paper import PASSES, TypedPaper
from efdm_jax.networks.egnn import Egnn
from efdm_jax.sets import PointSets

KEY = jax.random.key(0)
CODES, SHARES = np.array([[-1.0, -1], [1, -1], [-1, 1]]), np.array([0.5, 0.4, 0.1])


def test_the_sampler_has_the_authors_passes():
    assert (len(np.unique(PASSES)), np.sum(np.diff(PASSES) == 0)) == (510, 485)


def test_corrections_mend_a_wrong_start():
    def denoise(state, log_snr):
        alpha, sigma = field.scales(log_snr)
        return 0.25 * alpha * state / (0.25 * alpha**2 + sigma**2)

    start, levels = jnp.full((4000, 1), 2.0) + jax.random.normal(KEY, (4000, 1)), jnp.full(800, 8.0)
    ends = [ancestral(KEY, denoise, start, levels, corrector=ratio).state for ratio in (0.0, 0.16)]
    np.testing.assert_allclose([[one.mean(), one.std()] for one in ends], [[2, 1], [0, 0.5]], atol=0.05)


def exact(params, x, logits, time):
    """For standard normal places, and slots that each draw their class."""
    alpha, sigma = field.scales(log_snr_at(time))
    chances = jax.nn.softmax(np.log(SHARES) - jnp.sum((logits[:, None] - alpha * CODES) ** 2, -1) / (2 * sigma**2))
    return jnp.hstack([0 * x, (chances @ CODES - alpha * logits) / sigma])


def method(apply):
    typing = Typing(np.arange(2)[:, None], SHARES, np.empty(0), np.ones(()))
    return TypedPaper(SimpleNamespace(apply=apply), DataSummary(3, 20, 0.01, None, None, typing=typing), 1.0, 0.3)


def test_an_exact_network_gives_the_sizes_and_the_types():
    sets = jax.jit(jax.vmap(lambda key: method(exact).sample(None, key, 995).set))(jax.random.split(KEY, 100))
    classes = np.where(sets.mask, 1 + sets.types, 0)
    np.testing.assert_allclose(np.bincount(classes.ravel()) / classes.size, SHARES, atol=0.035)
    np.testing.assert_allclose(sets.points.mean(axis=1), 0, atol=1e-4)


def test_the_loss_is_least_for_the_exact_network(rng):
    classes = rng.choice(3, (200, 20), p=SHARES)
    sets = PointSets(rng.normal(size=(200, 20, 3)), classes > 0, np.maximum(classes - 1, 0))
    keys, times = jax.random.split(KEY, 200), jnp.linspace(0, 1, 200)

    def loss(share):
        scaled = method(lambda *inputs: share * exact(*inputs))
        return jax.vmap(scaled.loss, (None, 0, 0, 0))(None, keys, sets, times).mean()

    assert jax.jit(jax.vmap(loss))(jnp.array([0.7, 1.0, 1.3])).argmin() == 1


def test_the_network_turns_with_the_set_and_ignores_shifts_and_order(rng):
    network, x, logits = Egnn(8, 8, 1, 2, 2), rng.normal(size=(5, 3)), rng.normal(size=(5, 2))
    shapes = jax.eval_shape(network.init, KEY, x, logits, 0.5)
    params, turn = jax.tree.map(lambda leaf: rng.normal(0, 0.3, leaf.shape), shapes), Rotation.random(rng=0).as_matrix()
    plain, moved = (
        jax.jit(network.apply)(params, *one, 0.5) for one in ((x, logits), (x[::-1] @ turn + 2, logits[::-1]))
    )
    assert np.abs(plain[:, :3]).max() > 0.01
    assert np.asarray(moved[::-1]) == pytest.approx(np.hstack([plain[:, :3] @ turn, plain[:, 3:]]), abs=1e-4)


def test_nine_layers_on_many_slots_stay_tame_after_a_first_step(rng):
    network, x, logits = Egnn(16, 16, 1, 2, 9), rng.normal(size=(29, 3)), rng.normal(size=(29, 5))
    params = jax.jit(network.init, compiler_options={"xla_backend_optimization_level": 0})(KEY, x, logits, 0.5)
    stepped = jax.tree.map(lambda leaf: leaf + rng.choice([-2e-3, 2e-3], leaf.shape), jax.device_get(params))
    assert 0 < np.abs(jax.jit(network.apply)(stepped, x, logits, 0.5)[:, :3]).max() < 0.1
