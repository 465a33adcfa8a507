"""The core against closed forms, and against the paper's equations."""

import dataclasses
import subprocess
import sys
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.special import expit

from efdm_jax import EfdmError, FieldTransformer, field
from efdm_jax.diffusion.samplers import SAMPLERS
from tests import ROOT
from tests.field.exact import SIZES, SLOTS, denoise, expected, log_janossy

KEY = jax.random.key(0)


def many(function, num):
    return jax.device_get(jax.jit(jax.vmap(function))(jax.random.split(KEY, num)))


def draw(num, **options):
    return many(lambda key: field.sample(denoise, key, SLOTS, 1, **options), num)


def assert_follows(points, mask, law):
    """Within four standard errors."""
    sizes, sums, (size, deviation, total) = mask.sum(axis=1), (points[..., 0] * mask).sum(axis=1), law
    errors = np.array([deviation, deviation, sums.std()]) / len(mask) ** 0.5
    np.testing.assert_array_less(
        np.abs([sizes.mean() - size, sizes.std() - deviation, sums.mean() - total]), 4 * errors + 1e-6
    )


def of_size(size):
    return np.where(size == SIZES, 0, -np.inf)


@pytest.mark.parametrize("name", ["stochastic", "multistep", "angular", "ancestral", "ancestral_beta"])
def test_each_sampler_draws_the_exact_law(name):
    process = dataclasses.replace(field.DEFAULT, sampler=SAMPLERS[name], steps=400 if "ancestral" in name else 64)
    points, mask = draw(1500, process=process)
    assert_follows(points, mask, expected())
    assert points[mask].std() == pytest.approx((0.7**2 + 0.2**2 - (0.24 / 8.4) ** 2) ** 0.5, rel=0.025)


def test_a_size_is_kept_and_bears_on_the_places():
    def of_each_size(key):
        return jax.vmap(lambda size: field.sample(denoise, key, SLOTS, 1, size=size))(jnp.array([0, 5, 15]))

    points, mask = many(of_each_size, 500)
    for at, size in enumerate([0, 5, 15]):
        assert_follows(points[:, at], mask[:, at], expected(of_size=of_size(size)))


def test_known_points_stay_and_the_others_follow_the_palm_distribution():
    known = np.float32([[1.0], [0.8], [1.5]])
    points, mask = draw(1000, known=known)
    np.testing.assert_allclose(points[:, :3], np.broadcast_to(known, (1000, 3, 1)), rtol=1e-6)
    assert mask[:, :3].all()
    assert_follows(points[:, 3:], mask[:, 3:], expected(known=known))


def test_known_points_in_any_slots_count_towards_the_size():
    held, places = np.arange(SLOTS) % 7 == 3, np.linspace(-1, 1, SLOTS, dtype=np.float32)[:, None]
    points, mask = field.sample(denoise, KEY, SLOTS, 1, steps=4, size=5, known=(places, held))
    assert (mask.sum(), mask[held].all()) == (5, True)
    np.testing.assert_allclose(points[held], places[held], rtol=1e-6)


@pytest.mark.parametrize(
    ("everywhere", "right"),
    [(0.45, 0), (0, -6), pytest.param(-0.6, 0, marks=pytest.mark.slow), pytest.param(0, 0.6, marks=pytest.mark.slow)],
)
def test_a_reward_tilts_the_law_and_the_size_with_it(everywhere, right):
    def gain(x):
        return everywhere + right * jax.nn.sigmoid(8 * x)

    law = expected(gain)
    assert abs(law[0] - expected()[0]) > 4
    assert_follows(*draw(200, reward=lambda points, presence: presence @ gain(points[:, 0])), law)


@pytest.mark.slow
def test_a_reward_with_a_peak_is_not_overshot_by_much():
    _, mask = draw(300, reward=lambda _, presence: -((presence.sum() - 16) ** 2) / 2)
    assert mask.sum(axis=1).mean() == pytest.approx(expected(of_size=-((SIZES - 16) ** 2) / 2)[0], rel=0.03)


def test_edits_keep_the_law_and_change_more_the_stronger_they_are():
    def edited(key):
        points, mask = field.sample(denoise, jax.random.fold_in(key, 1), SLOTS, 1)
        return points, mask, *jax.vmap(partial(field.edit, denoise, key, points, mask))(jnp.array([0.0, 0.4, 1.0]))

    points, mask, new_points, new_mask = many(edited, 600)
    np.testing.assert_array_equal(new_points[:, 0], points)
    np.testing.assert_array_equal(new_mask[:, 0], mask)
    for at in (1, 2):
        assert_follows(new_points[:, at], new_mask[:, at], expected())
    links = [np.corrcoef(mask.sum(axis=1), new_mask[:, at].sum(axis=1))[0, 1] for at in (1, 2)]
    assert (links[0] > 0.8, abs(links[1]) < 0.15) == (True, True)
    assert np.mean(new_mask[:, 1].sum(axis=1) != mask.sum(axis=1)) > 0.3


def test_log_prob_is_the_janossy_density(rng):
    points, masks = rng.normal(0.1, 0.7, (SLOTS, 1)), [rng.permutation(SLOTS) < size for size in (0, 3, 10, SLOTS)]
    found = many(lambda key: jax.vmap(partial(field.log_prob, denoise, key, points))(np.array(masks)), 32)
    errors = np.abs(found.mean(axis=0) - [log_janossy(points[mask]) for mask in masks])
    np.testing.assert_array_less(errors, 4 * found.std(axis=0) / 32**0.5)
    np.testing.assert_array_less(found.std(axis=0), 1)


@pytest.mark.parametrize("shares", [(0.0, 0.0), (1.0, 0.0), (0.0, 1.0)], ids=["plain", "sized", "known"])
def test_the_exact_denoiser_is_where_the_loss_is_flat(shares, rng):
    """So training for `size` and `known` teaches the very laws that sampling asks for."""
    process = dataclasses.replace(field.DEFAULT, sized_share=shares[0], known_share=shares[1])
    kinds = rng.random((40_000, 1)) < 0.4
    masks, points = (
        rng.random((len(kinds), SLOTS)) < 0.25 + 0.25 * kinds,
        rng.normal(0.4 * kinds - 0.2, 0.7, (len(kinds), SLOTS)),
    )

    def loss(nudge, key, points, mask):
        def nudged(x, evidence, log_snr):
            places, log_odds = denoise(x, evidence, log_snr)
            return places + nudge[0] * field.scales(log_snr)[1] * places, log_odds + nudge[1]

        return field.loss(nudged, key, points[:, None], mask, process=process)

    slopes = jax.jit(jax.vmap(jax.grad(loss), (None, 0, 0, 0)))(
        jnp.zeros(2), jax.random.split(KEY, len(kinds)), points, masks
    )
    assert np.all(np.abs(slopes.mean(axis=0)) <= 4 * slopes.std(axis=0) / len(kinds) ** 0.5)
    assert slopes[:, 0].std() > 0


BETAS, L = np.linspace(1e-4, 0.02, 1000), np.log((1 - 0.003) / 0.003)
ALPHA_BARS = np.cumprod(1 - BETAS)


def spied_on(seen):
    """Some denoiser, which notes what it is given."""

    def some(x, evidence, log_snr):
        seen.append((np.array(x, float), np.array(evidence, float)))
        return jnp.sin(x) + 0.3, 0.5 * evidence - 0.2

    return some


def papers_state_and_noise(x, evidence, t):
    """y_t, and the noise that `spied_on` predicts in it."""
    signal, variance = np.sqrt(ALPHA_BARS[t - 1]), 1 - ALPHA_BARS[t - 1]
    assert np.abs(evidence).max() < field.SURE
    state = np.column_stack([x, evidence * variance / (2 * signal * L)])
    clean = np.column_stack([np.sin(x) + 0.3, L * (2 * expit(0.5 * evidence - 0.2) - 1)])
    return state, (state - signal * clean) / np.sqrt(variance)


def test_the_papers_loss():
    t, seen, mask = 601, [], np.arange(6) == 2
    points = np.where(mask[:, None], [0.5, -1.0], np.nan)
    loss = field.loss(spied_on(seen), KEY, points, mask, level=(1000.5 - t) / 1000, process=field.PAPER)
    state, predicted = papers_state_and_noise(*seen[0], t)
    clean = np.column_stack([np.tile(points[2], (6, 1)), np.where(mask, L, -L)])  # absent slots copy the one point
    squares = ((state - np.sqrt(ALPHA_BARS[t - 1]) * clean) / np.sqrt(1 - ALPHA_BARS[t - 1]) - predicted) ** 2
    assert loss == pytest.approx(np.mean(expit(state[:, 2:]) * squares[:, :2]) + squares[:, 2].mean(), rel=1e-3)


def test_the_papers_reverse_steps():
    class Enough(Exception):
        pass

    def two_passes(*inputs):
        result = spied_on(seen)(*inputs)
        if len(seen) == 2:
            raise Enough
        return result

    seen, slots = [], 20_000
    with jax.disable_jit(), pytest.raises(Enough):
        field.sample(two_passes, KEY, slots, 2, process=field.PAPER)
    (state, predicted), (after, _) = papers_state_and_noise(*seen[0], 1000), papers_state_and_noise(*seen[1], 999)
    mean = (state - BETAS[-1] / np.sqrt(1 - ALPHA_BARS[-1]) * predicted) / np.sqrt(1 - BETAS[-1])
    noise = jax.random.normal(jax.random.split(jax.random.split(KEY, 3)[2], 1000)[0], (slots, 3))
    np.testing.assert_allclose(after, mean + np.sqrt(BETAS[-1]) * noise, atol=1e-3)
    assert (state.mean(), state.std()) == pytest.approx((0, 1), abs=0.02)


def test_the_transformer_starts_at_zero_and_commutes_with_permutations(rng):
    network, order = FieldTransformer(16, 2, 2, dropout=0.5), rng.permutation(5)
    x, evidence = rng.normal(size=(5, 3)), np.array([field.KNOWN, field.SURE, -field.SURE, 0.3, -1])
    params, apply = jax.jit(network.init)(KEY, x, evidence, -8.0, np.ones(4)), jax.jit(network.apply)
    assert not apply(params, x, evidence, -8.0, np.ones(4)).any()
    params = jax.tree.map(lambda leaf: leaf + np.float32(rng.normal(0, 0.1, leaf.shape)), params)
    change = apply(params, x, evidence, 2.0, np.ones(4))
    np.testing.assert_allclose(apply(params, x[order], evidence[order], 2.0, np.ones(4)), change[order], atol=1e-4)
    assert np.abs(apply(params, x, evidence, 2.0, np.zeros(4)) - change).max() > 1e-3
    assert np.abs(apply(params, x, evidence, 2.0, np.ones(4), rngs={"dropout": KEY}) - change).max() > 1e-3


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: field.loss(denoise, KEY, np.zeros((2, 3, 1)), np.ones((2, 3))), "jax.vmap"),
        (lambda: field.sample(field.denoiser(lambda x, *_: x), KEY, 3, 2), r"\(slots, dim \+ 1\) = \(3, 3\)"),
        (lambda: field.sample(denoise, KEY, 3, 1, size=4), "up to the 3 slots"),
        (lambda: field.sample(denoise, KEY, 3, 1, size=1, known=np.zeros((2, 1))), "number of known points"),
        (lambda: field.sample(denoise, KEY, 3, 1, known=np.zeros((2, 2))), r"must be \(n, 1\)"),
        (lambda: field.edit(denoise, KEY, np.zeros((3, 1)), np.ones(3), 30), "from 0 to 1"),
        (lambda: field.log_prob(denoise, KEY, np.zeros((3, 1)), np.ones(3), process=field.PAPER), "noise for padding"),
    ],
)
def test_mistakes_are_named(call, message):
    with pytest.raises(EfdmError, match=message):
        call()


def test_it_imports_nothing_heavier_than_jax():
    code = "import sys, jax; had = set(sys.modules); from efdm_jax import field; print(*set(sys.modules) - had)"
    added = subprocess.check_output([sys.executable, "-c", code], cwd=ROOT, text=True).split()
    assert {name.partition(".")[0] for name in added} <= {"efdm_jax", *sys.stdlib_module_names}
    assert len([name for name in added if name.startswith("efdm_jax")]) <= 8
