"""Typed existence, apart from chemistry."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats
from scipy.spatial.distance import pdist, squareform
from scipy.special import softmax

from efdm_jax.diffusion.typed import Typing, class_evidence, trait_codes
from efdm_jax.field.process import logistic_log_snr, scales
from efdm_jax.methods.typed import TypedEfdm
from efdm_jax.networks.pairwise import Pairwise

KEY = jax.random.key(0)
TYPING = Typing(
    np.array([[0, 0], [0, 1], [1, 1]]), np.array([0.3, 0.6, 0.08, 0.02]), np.array([0, 0.5, 0, 0, 0.5]), np.array(1.0)
)
OPTIONS = {"presence_gap": 6.0, "lowest_log_snr": -8.0, "highest_log_snr": 10.0, "focus": 1.0, "focus_width": 2.0}
OPTIONS |= {"sampling_width": 2.0, "class_weight": 0.5, "rarity": 0.0}


def test_codes_lie_their_gaps_apart_around_zero():
    codes = np.asarray(trait_codes(TYPING, 6.0, (0.4, 0.3)))
    np.testing.assert_allclose(squareform(pdist(codes))[1], [np.hypot(6, 0.5 / 2**0.5), 0, 0.3, 0.5], atol=1e-6)
    np.testing.assert_allclose(TYPING.law @ codes, 0, atol=1e-6)


def test_evidence_is_the_gaussian_likelihood(rng):
    codes, u = rng.normal(size=(4, 3)), rng.normal(size=(5, 3))
    alpha, sigma = map(float, scales(0.7))
    exact = np.array([stats.multivariate_normal.logpdf(u, alpha * code, sigma**2) for code in codes]).T
    np.testing.assert_allclose(np.exp(class_evidence(u, codes, 0.7)), softmax(exact, axis=-1), atol=1e-5)


def test_noise_levels_are_logistic_quantiles():
    fractions, law = np.linspace(0, 1, 9), stats.logistic(3, 2)
    exact = law.ppf(law.cdf(-8) + fractions * (law.cdf(11) - law.cdf(-8)))
    np.testing.assert_allclose(logistic_log_snr(fractions, -8, 11, 3, 2), exact, atol=1e-3)


class Unchanged:
    """The exact network for independent slots with standard normal points."""

    def apply(self, params, points, beliefs, log_snr, stride):
        return points, jnp.zeros_like(beliefs)


@pytest.mark.parametrize("given_size", [False, True])
def test_few_steps_keep_the_law_of_the_classes(given_size):
    method = TypedEfdm(Unchanged(), TYPING, 2, gaps=(0.4, 0.1), given_size=given_size, **OPTIONS)
    sets = jax.jit(jax.vmap(lambda key: method.sample(None, key, 6).set))(jax.random.split(KEY, 4000))
    types = np.bincount(sets.types[sets.mask]) / sets.mask.sum()
    np.testing.assert_allclose(types, TYPING.law[1:] / 0.7, atol=0.01)
    sizes = TYPING.size_law if given_size else stats.binom.pmf(range(5), 4, 0.7)
    np.testing.assert_allclose(np.bincount(sets.sizes, minlength=5) / 4000, sizes, atol=0.025)


def test_rarity_lifts_the_rare_types():
    method = TypedEfdm(Unchanged(), TYPING, 2, gaps=(0.4, 0.1), **OPTIONS | {"rarity": 0.5})
    sets = jax.jit(jax.vmap(lambda key: method.sample(None, key, 1).set))(jax.random.split(KEY, 4000))
    lifted = np.sqrt(TYPING.law[1:])
    np.testing.assert_allclose(np.bincount(sets.types[sets.mask]) / sets.mask.sum(), lifted / lifted.sum(), atol=0.015)


def test_the_network_commutes_with_turns_and_permutations_and_ignores_absent_slots(rng):
    network = Pairwise(width=8, hidden=8, pair_width=8, vectors=2, distances=4, depth=2)
    points, beliefs = rng.normal(size=(5, 3)), rng.dirichlet(np.ones(3), 5)
    beliefs[4] = 1, 0, 0
    shapes = jax.eval_shape(network.init, KEY, points, beliefs, np.zeros(()), 0.5)
    params = jax.tree.map(lambda leaf: rng.normal(0, 0.4, leaf.shape), shapes)
    apply = jax.jit(lambda points, beliefs: network.apply(params, points, beliefs, np.zeros(()), 0.5))
    moved, logits = map(np.asarray, apply(points, beliefs))
    assert np.abs(moved - points).max() > 0.01

    turn, order = stats.ortho_group.rvs(3, random_state=rng), rng.permutation(5)
    turned, same = apply(points[order] @ turn, beliefs[order])
    np.testing.assert_allclose(turned, moved[order] @ turn, atol=1e-4)
    np.testing.assert_allclose(same, logits[order], atol=1e-3)
    points[4] += 1
    np.testing.assert_allclose(apply(points, beliefs)[0][:4], moved[:4], atol=1e-5)
