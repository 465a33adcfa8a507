"""The point transformer, and what keeps it near linear."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.spatial import KDTree
from scipy.special import softmax

import efdm_jax
from efdm_jax.fitting.invariants import fit_invariants
from efdm_jax.networks.geometry import spatial_attention
from efdm_jax.networks.invariants import restoring
from efdm_jax.networks.patches import PATCH, curve_order, nearest
from tests.methods.test_methods import KEY, given_size, random_params

SHAPE = {"points.width": 12, "points.depth": 2, "points.heads": 6, "reference.components": 2}


def method_for(dim, slots=12, overrides=None):
    sets = [np.random.default_rng(size).normal(size=(size, dim)) for size in [3, slots] * 5]
    return efdm_jax.prepare(sets, overrides=SHAPE | (overrides or {}))._run.method


@pytest.mark.parametrize(("dim", "size"), [(2, 9), (4, 2 * PATCH + 9)])
def test_the_order_of_the_slots_and_the_absent_ones_do_not_matter(rng, dim, size):
    method = method_for(dim)
    params, denoise = random_params(method), jax.jit(given_size(method))
    state, slots = rng.normal(size=(size, dim)).astype(np.float32), size + PATCH
    places, padded = rng.permutation(slots)[:size], rng.normal(size=(slots, dim)).astype(np.float32)
    padded[places] = state
    alone = denoise(params, state, np.ones(size, bool), 3.0)
    np.testing.assert_allclose(
        denoise(params, padded, np.isin(np.arange(slots), places), 3.0)[places], alone, atol=2e-4
    )
    state[0] += 0.5
    assert np.abs(denoise(params, state, np.ones(size, bool), 3.0) - alone)[1:].max() > 1e-2


def test_the_gradient_is_finite_for_the_smallest_sets_ties_and_far_points():
    method = method_for(1, overrides={"points.depth": 1})
    params, loss = random_params(method), jax.jit(jax.grad(method.loss))
    points = np.array([[0.0], [0.0], [0.0], [300.0]], np.float32)
    for size, time in [(0, 0.5), (1, 0.0), (2, 1.0), (4, 1.0)]:
        gradient = loss(params, KEY, efdm_jax.PointSets(points, np.arange(4) < size), time)
        assert all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(gradient))


def test_the_sums_of_a_symmetry_are_found_and_restored(rng):
    assert not len(fit_invariants([rng.normal(size=(12, 2)) for _ in range(400)]))
    mirrored = [np.vstack([half, half * [-1, 1]]) for half in rng.normal(size=(400, 6, 2))]
    invariants = fit_invariants(mirrored)
    assert len(invariants) == 9  # the monomials up to degree five that are odd in x
    noisy = (mirrored[0] + rng.normal(0, 0.02, (12, 2))).T
    moved = noisy + restoring(invariants, jnp.asarray(noisy), np.ones(12), np.full(12, 4e-4), 1e-9)[0]
    assert np.abs(moved - mirrored[0].T).mean() < np.abs(noisy - mirrored[0].T).mean()
    assert abs(moved[0].sum()) < 0.1 * abs(noisy[0].sum())


def test_the_sums_of_a_symmetry_speak_against_a_point_with_no_image(rng):
    invariants = fit_invariants([np.vstack([half, half * [-1, 1]]) for half in rng.normal(size=(400, 6, 2))])
    half = rng.normal(size=(6, 2))
    x = jnp.asarray(np.vstack([half, half * [-1, 1], [[1.0, 0.5]]]).T)
    lift = restoring(invariants, x, np.full(13, 0.9), np.full(13, 4e-4), 1e-9)[1]
    assert lift.argmin() == 12


def test_the_work_grows_with_the_points_and_not_their_pairs():
    method = method_for(2)

    def flops(slots):
        arguments = jax.eval_shape(method.init, KEY), jnp.zeros((slots, 2)), jnp.ones(slots, bool), 0.0
        return jax.jit(given_size(method)).lower(*arguments).cost_analysis()["flops"]

    assert flops(10_000) < 10.5 * flops(1000)


@pytest.mark.parametrize(("size", "share"), [(PATCH, 1.0), (3000, 0.98)])
def test_neighbours_are_those_of_a_kd_tree(rng, size, share):
    x, visible = rng.normal(size=(2, size)).astype(np.float32), np.ones(size, bool)
    x = x[:, curve_order(x, visible)]
    found, exact = np.asarray(jax.jit(nearest, static_argnums=2)(x, visible, 6)).T, KDTree(x.T).query(x.T, 7)[1][:, 1:]
    assert np.mean((found[:, :, None] == exact[:, None]).any(axis=1)) >= share


def test_spatial_attention_is_a_softmax_over_distances(rng):
    query, key, value, at, origin = rng.normal(size=(5, 1, 2, 5))
    gaze, weight = np.zeros((1, 4, 5)), np.array([1, 1, 0.5, 1, 0])
    result = spatial_attention(query, key, value, at, origin, gaze, weight)[0, :, 0]
    offsets = at[0, :, 1:4] - origin[0, :, :1]
    logits = query[0, :, 0] @ key[0, :, 1:4] / 8**0.5 - (offsets**2).sum(axis=0) / 2 + np.log(weight[1:4])
    share = softmax(np.append(logits, -2))[:-1]
    np.testing.assert_allclose(result[:4], np.append(offsets @ share, value[0, :, 1:4] @ share), atol=1e-5)
