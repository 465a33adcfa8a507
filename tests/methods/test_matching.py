import itertools

import jax
import numpy as np
import pytest
from scipy.special import softmax

from efdm_jax.field.process import scales
from efdm_jax.methods.matching import matched_points

KEY = jax.random.key(0)
matched = jax.jit(matched_points, static_argnums=5)


@pytest.mark.parametrize("log_snr", [-2.0, 1.0])
def test_the_target_has_the_posterior_mean_and_less_noise(rng, log_snr):
    (clean, state), free = rng.normal(size=(2, 5, 2)).astype(np.float32), np.ones(5, bool)
    (alpha, sigma), matchings = np.array(scales(log_snr), float), clean[list(itertools.permutations(range(5)))]
    chances = softmax(-((state - alpha * matchings) ** 2).sum(axis=(1, 2)) / (2 * sigma**2))
    plain = rng.choice(matchings, 20_000, p=chances)
    targets = jax.vmap(lambda key, one: matched(key, one, state, free, log_snr, 24))(
        jax.random.split(KEY, len(plain)), plain
    )
    np.testing.assert_allclose(targets.mean(axis=0), np.tensordot(chances, matchings, 1), atol=0.015)
    assert targets.var(axis=0).sum() < plain.var(axis=0).sum() / 3


@pytest.mark.parametrize("count", [0, 1, 7])
def test_only_free_slots_swap_and_further_slots_change_nothing(rng, count):
    (clean, state), free = rng.normal(size=(2, 20, 3)).astype(np.float32), np.zeros(20, bool)
    free[rng.permutation(10)[:count]] = True
    target = matched(KEY, clean, state, free, -2.0, 24)
    assert np.array_equal(np.abs(target - clean).max(axis=1) > 1e-4, free & (count > 1))
    np.testing.assert_allclose(target.sum(axis=0), clean.sum(axis=0), atol=1e-4)
    np.testing.assert_allclose(matched(KEY, clean[:10], state[:10], free[:10], -2.0, 24), target[:10], atol=1e-6)
