"""The samplers under denoisers that are known exactly."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special, stats

from efdm_jax.diffusion.samplers import from_noise
from efdm_jax.field.process import linear_beta_log_snr, scales
from efdm_jax.field.samplers import ancestral, angular, multistep

KEY = jax.random.key(0)
CHAIN = linear_beta_log_snr(1000, 1e-4, 0.02)[::-1]


def mixture_denoiser(weights, means, deviation):
    def denoise(state, log_snr):
        alpha, sigma = scales(log_snr)
        variance = (alpha * deviation) ** 2 + sigma**2
        offsets = state[..., None] - alpha * jnp.array(means)
        share = jax.nn.softmax(jnp.log(jnp.array(weights)) - offsets**2 / (2 * variance))
        return (share * (jnp.array(means) + alpha * deviation**2 / variance * offsets)).sum(axis=-1)

    return denoise


@pytest.mark.parametrize(("sampler", "grid"), [(ancestral, CHAIN), (multistep, jnp.linspace(-14, 10, 32))])
def test_samples_follow_the_data(sampler, grid):
    start = jax.random.normal(jax.random.key(1), (5000, 1))
    state = sampler(KEY, mixture_denoiser([0.2, 0.8], [-2.0, 1.0], 0.3), start, grid).state
    truth = lambda x: 0.2 * stats.norm.cdf(x, -2, 0.3) + 0.8 * stats.norm.cdf(x, 1, 0.3)  # noqa: E731
    assert stats.kstest(np.ravel(state), truth).pvalue > 0.01


def test_an_ancestral_step_has_the_papers_mean():
    """mu = (y - beta / sqrt(1 - alpha_bar) * epsilon) / sqrt(1 - beta), at t = 500."""
    betas = np.linspace(1e-4, 0.02, 1000)[:500]
    beta, alpha_bar, y, epsilon = betas[-1], np.prod(1 - betas), 0.7, 3.0
    estimate = (y - np.sqrt(1 - alpha_bar) * epsilon) / np.sqrt(alpha_bar)
    start = jnp.full((200_000, 1), y)
    moved = ancestral(KEY, lambda state, _: 0 * state + estimate, start, CHAIN[500:502], trajectory=True).trajectory[1]
    assert moved.mean() == pytest.approx((y - beta / np.sqrt(1 - alpha_bar) * epsilon) / np.sqrt(1 - beta), abs=1e-3)
    assert moved.var() == pytest.approx(beta * (1 - alpha_bar / (1 - beta)) / (1 - alpha_bar), rel=0.02)


@pytest.mark.parametrize("warp", [1.0, 1.5])
def test_multistep_is_of_third_order(warp):
    """For Gaussian data the ODE only rescales the state, by the ratio of the marginals' deviations."""
    deviation = lambda log_snr: np.sqrt(0.25 * special.expit(log_snr) + special.expit(-log_snr))  # noqa: E731
    errors = []
    with jax.enable_x64(True):
        for steps in (100, 200, 400):
            grid = -20 + 22 * jnp.linspace(0, 1, steps + 1) ** warp
            path = multistep(KEY, mixture_denoiser([1.0], [0.0], 0.5), jnp.ones((1, 1)), grid, trajectory=True)
            errors.append(abs(float(path.trajectory[-2, 0, 0]) - deviation(2) / deviation(-20)))
    np.testing.assert_allclose(-np.diff(np.log2(errors)), 3, atol=0.25)


def test_angular_is_of_at_least_third_order():
    deviation = lambda log_snr: np.sqrt(0.25 * special.expit(log_snr) + special.expit(-log_snr))  # noqa: E731
    errors = []
    with jax.enable_x64(True):
        for steps in (40, 80, 160):
            grid = -2 * jnp.log(jnp.tan(jnp.linspace(1.5, 0.3, steps + 1)))
            path = angular(KEY, mixture_denoiser([1.0], [0.0], 0.5), jnp.ones((1, 1)), grid, trajectory=True)
            errors.append(abs(float(path.trajectory[-2, 0, 0]) - deviation(grid[-1]) / deviation(grid[0])))
    assert (-np.diff(np.log2(errors)) > 2.75).all()


def test_ten_angular_passes_come_near_the_exact_flow_and_more_come_nearer():
    """In one dimension the flow maps each quantile of the noise to that of the data."""
    shares, denoise = np.linspace(0.01, 0.99, 99)[:, None], mixture_denoiser([0.3, 0.7], [-1.4, 0.6], 0.4)

    def error(name, steps):
        sampler, schedule = from_noise(name, 1, steps, (-9.0, 7.0))
        x = sampler(KEY, denoise, jnp.asarray(stats.norm.ppf(shares)), schedule(jnp.linspace(0, 1, steps))).state
        return np.abs(0.3 * stats.norm.cdf(x, -1.4, 0.4) + 0.7 * stats.norm.cdf(x, 0.6, 0.4) - shares).mean()

    assert 2 * error("angular", 40) < error("angular", 10) < min(0.005, error("multistep", 10) / 3)


@pytest.mark.parametrize("sampler", [ancestral, angular, multistep])
@pytest.mark.parametrize("steps", [1, 9])
def test_samplers_work_under_jit_and_vmap_and_give_trajectories(sampler, steps):
    denoise, grid = mixture_denoiser([0.5, 0.5], [-1.0, 1.0], 0.2), jnp.linspace(-8, 8, steps)
    keys, starts = jax.random.split(KEY, 3), jax.random.normal(KEY, (3, 5, 2))
    batch = jax.jit(jax.vmap(lambda key, start: sampler(key, denoise, start, grid, trajectory=True)))(keys, starts)
    alone = sampler(keys[1], denoise, starts[1], grid)
    assert alone.trajectory is None
    assert batch.trajectory.shape == (3, steps + 1, 5, 2)
    np.testing.assert_allclose(batch.state[1], alone.state, atol=1e-4)
    np.testing.assert_array_equal(batch.trajectory[:, 0], starts)
    np.testing.assert_array_equal(batch.trajectory[:, -1], batch.state)
