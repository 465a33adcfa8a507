import itertools
import os

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special, stats

from efdm_jax.configs import synthetic
from efdm_jax.diffusion import reference
from efdm_jax.diffusion.schedules import tapered_log_snr
from efdm_jax.field import process
from efdm_jax.field.process import diffuse, linear_beta_log_snr, scales
from efdm_jax.methods.slots import from_slots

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
    back = from_slots(KEY, state)
    np.testing.assert_array_equal(back.mask, mask)
    np.testing.assert_array_equal(back.points[mask], points[mask])


def test_copied_padding_draws_evenly_from_the_observed_points():
    mask = np.isin(np.arange(3000), [7, 8, 2000])
    values, counts = np.unique(process.copied_padding(KEY, jnp.arange(3000.0)[:, None], mask), return_counts=True)
    assert values.tolist() == [7, 8, 2000]
    assert stats.chisquare(counts).pvalue > 0.01


def test_decoding_is_bernoulli_in_the_sigmoid():
    assert process.clean_logit(0.3) == pytest.approx(special.logit(0.7))
    state = jnp.tile(jnp.array([0.0, special.logit(0.3)]), (20000, 1))
    assert float(from_slots(KEY, state).mask.mean()) == pytest.approx(0.3, abs=0.01)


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


def test_the_last_level_of_the_papers_chain_hides_the_size():
    config = synthetic.get_config("paper")
    method, slots = config.method, config.data.slots
    last = linear_beta_log_snr(method.timesteps, method.beta_first, method.beta_last)[-1]
    clean = process.clean_logit(method.epsilon) * jnp.where(jnp.arange(slots) < jnp.array([[20], [slots]]), 1, -1)
    few, many = (diffuse(KEY, jnp.tile(u, (500, 1)), last)[0].mean(axis=1) for u in clean)
    assert 0 < many.mean() - few.mean() < 0.25 * few.std()
