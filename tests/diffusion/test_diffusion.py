import dataclasses
import itertools
import os

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

from efdm_jax import field
from efdm_jax.diffusion import reference
from efdm_jax.diffusion.room import Room
from efdm_jax.diffusion.schedules import tapered_log_snr
from efdm_jax.field import process
from efdm_jax.field.process import diffuse, linear_beta_log_snr, scales

KEY = jax.random.key(0)


def test_jaxlib_sums_squares_correctly(rng):
    """jaxlib 0.10.2 gets this wrong on CPU."""
    matrix, rows = rng.normal(size=(3, 3)).astype(np.float32), rng.normal(size=(32769, 3)).astype(np.float32)
    # As users compile it, and not with the flags of conftest.py.
    options = {"xla_backend_optimization_level": 3}
    if "fusion_emitters" in os.environ.get("XLA_FLAGS", ""):
        options["xla_cpu_use_fusion_emitters"] = True
    result = jax.jit(jax.vmap(lambda row: jnp.sum((matrix @ row) ** 2)), compiler_options=options)(rows)
    np.testing.assert_allclose(result, ((rows @ matrix.T) ** 2).sum(axis=1), rtol=1e-3, atol=1e-4)


@pytest.mark.parametrize("t", [1, 100, 1000])
def test_forward_marginal_is_that_of_the_markov_chain(rng, t):
    chain = np.full(5000, 4.0)
    for beta in np.linspace(1e-4, 0.02, 1000)[:t]:
        chain = np.sqrt(1 - beta) * chain + np.sqrt(beta) * rng.standard_normal(len(chain))
    state, _ = diffuse(KEY, jnp.full((5000, 1), 4.0), linear_beta_log_snr(1000, 1e-4, 0.02)[t - 1])
    assert stats.ks_2samp(np.ravel(state), chain).pvalue > 0.01


def test_linear_schedule_matches_the_product_of_alphas():
    alpha_bar = np.cumprod(1 - np.linspace(1e-4, 0.02, 1000))
    alpha, sigma = scales(linear_beta_log_snr(1000, 1e-4, 0.02))
    np.testing.assert_allclose(alpha**2, alpha_bar, rtol=1e-4)
    np.testing.assert_allclose(sigma**2, 1 - alpha_bar, rtol=1e-4)


def test_taper_thins_the_noise_levels_above_the_knee():
    levels = np.asarray(tapered_log_snr(jnp.linspace(0, 1, 15001), -10.0, 10.0, 0.0, 0.5))
    np.testing.assert_allclose(np.histogram(levels, 4, (-10, 10))[0], [5000, 5000, 2500, 2500], atol=2)


@pytest.mark.parametrize("padding", [process.copied_padding, process.noise_padding])
@pytest.mark.parametrize("dim", [1, 3])
@pytest.mark.parametrize("members", [[], [4], [0, 2, 5], range(6)])
def test_a_set_survives_the_trip_through_slots(rng, padding, dim, members):
    mask = np.isin(np.arange(6), members)
    points = np.where(mask[:, None], rng.normal(size=(6, dim)), np.nan).astype(np.float32)
    state = process.to_slots(points, mask, padding(KEY, jnp.asarray(points), mask), process.clean_logit(1e-9))
    assert np.isfinite(state).all()
    np.testing.assert_array_equal(state[:, -1] > 0, mask)
    np.testing.assert_array_equal(state[mask, :-1], points[mask])


def test_copied_padding_draws_evenly_from_the_observed_points():
    mask = np.isin(np.arange(3000), [7, 8, 2000])
    values, counts = np.unique(process.copied_padding(KEY, jnp.arange(3000.0)[:, None], mask), return_counts=True)
    assert values.tolist() == [7, 8, 2000]
    assert stats.chisquare(counts).pvalue > 0.01


def test_decoding_is_bernoulli_in_the_sigmoid():
    loose = dataclasses.replace(field.PAPER, logit=process.clean_logit(0.3))
    _, mask = field.sample(lambda x, *_: (x, jnp.full(len(x), -30.0)), KEY, 20000, 1, steps=2, process=loose)
    assert float(mask.mean()) == pytest.approx(0.3, abs=0.01)


REFERENCE = reference.Reference(
    fill_rates=jnp.array([0.1, 0.8]),
    fill_weights=jnp.array([0.3, 0.7]),
    size_factors=jnp.zeros(0),
    weights=jnp.array([0.25, 0.75]),
    means=jnp.array([[-1.0], [0.5]]),
    variances=jnp.array([[0.04], [0.5]]),
)


def test_presence_posterior_matches_enumeration(rng):
    alpha, sigma, logit, u = 0.3, np.sqrt(0.91), 3.0, rng.normal(size=6)
    patterns = np.array(list(itertools.product([0, 1], repeat=6)))
    prior = sum(w * np.prod(np.where(patterns, p, 1 - p), axis=1) for p, w in [(0.1, 0.3), (0.8, 0.7)])
    posterior = prior * stats.norm.pdf(u, alpha * logit * (2 * patterns - 1), sigma).prod(axis=1)
    evidence = process.presence_evidence(jnp.asarray(u), alpha, sigma, logit)
    ours = jax.nn.sigmoid(evidence + reference.presence_log_odds(REFERENCE, evidence))
    np.testing.assert_allclose(ours, posterior @ patterns / posterior.sum(), rtol=1e-4)


def test_mixture_posterior_mean_matches_quadrature():
    alpha, sigma, x, grid = 0.8, 0.6, np.array([-2.0, -0.7, 0.1, 3.0]), np.linspace(-8, 8, 8001)
    prior = 0.25 * stats.norm.pdf(grid, -1, 0.2) + 0.75 * stats.norm.pdf(grid, 0.5, 0.5**0.5)
    joint = prior * stats.norm.pdf(x[:, None], alpha * grid, sigma)
    affinity, log_density = reference.responsibilities(REFERENCE, x[None], alpha, sigma)
    offset, gain, _ = reference.component_lines(REFERENCE, alpha, sigma) @ affinity
    np.testing.assert_allclose(offset + gain * x, joint @ grid / joint.sum(axis=1), atol=1e-5)
    np.testing.assert_allclose(np.exp(log_density) / np.sqrt(2 * np.pi), np.trapezoid(joint, grid), rtol=1e-4)


def test_given_its_room_a_set_has_the_size_that_the_reference_expects(rng):
    room, sizes = Room(40, 0.3, 1.0), rng.binomial(40, rng.choice([0.1, 0.8], 100_000, p=[0.3, 0.7]))
    rooms = np.asarray(jax.jit(jax.vmap(room.draw))(jax.random.split(KEY, len(sizes)), sizes))
    assert ((sizes <= rooms) & (rooms <= room.most(sizes))).all()
    for slots in (12, 18, 33):
        evidence = jnp.full(slots, -np.log(room.opening))
        expected = jax.nn.sigmoid(evidence + reference.presence_log_odds(REFERENCE, evidence, 40 - slots)).sum()
        assert sizes[rooms == slots].mean() == pytest.approx(float(expected), abs=0.15)
