"""Fine detail of the pooled density, and classes of sites."""

import jax
import numpy as np
import pytest
from scipy.special import softmax

import efdm_jax
from efdm_jax.diffusion.reference import Reference, component_lines, detail, responsibilities
from efdm_jax.fitting.latent_classes import fit_latent_classes


def test_detail_is_the_exact_posterior_of_the_parts(rng):
    parts = np.concatenate(
        [np.full((2, 4, 1), 1 / 8), rng.normal(size=(2, 4, 2)), rng.uniform(0.1, 0.3, (2, 4, 2))], -1
    )
    reference = Reference(None, None, None, np.full(2, 0.5), np.eye(2), np.ones((2, 2)), parts.astype(np.float32))
    x, alpha, sigma = rng.normal(size=(2, 9)).astype(np.float32), 0.8, 0.6
    affinity, log_density = responsibilities(reference, x, alpha, sigma)
    change = detail(reference, x, alpha, sigma, affinity, log_density)[0]
    lines = component_lines(reference, alpha, sigma) @ affinity + change

    _, means, variances = np.split(parts.reshape(8, 5, 1), [1, 3], axis=1)
    blurred, offsets = alpha**2 * variances + sigma**2, x - alpha * means
    share = softmax(-0.5 * (offsets**2 / blurred + np.log(blurred)).sum(axis=1, keepdims=True), axis=0)
    exact = (share * (means + alpha * variances * offsets / blurred)).sum(axis=0)
    np.testing.assert_allclose(lines[:2] + lines[2:4] * x, exact, atol=1e-4)


def test_sites_that_are_never_open_together_get_classes(rng):
    moved = rng.poisson(3 * np.repeat([[1] * 10 + [0] * 4, [0] * 4 + [1] * 10], 100, axis=0))
    weights, _ = fit_latent_classes(rng, moved, moved.sum(axis=1))
    assert len(weights) >= 2
    assert np.minimum(weights[:, 0], weights[:, -1]).max() < 0.005
    steady = rng.poisson(3, (200, 14))
    assert not len(fit_latent_classes(rng, steady, steady.sum(axis=1))[0])


@pytest.mark.slow
def test_a_site_that_was_moved_a_little_keeps_its_weights_and_is_not_in_two_places(rng):
    sites = rng.normal(size=(12, 2))
    moved = np.vstack([sites[:4] + 5e-4, sites[4:]])
    sets = [rng.choice(moved if at % 5 == 0 else sites, 40) for at in range(300)]
    setup = efdm_jax.prepare(sets, overrides={"network.depth": 1})
    drawn = setup.model(setup.init(jax.random.key(0))).sample(jax.random.key(1), 200, steps=8).points[:, :40, None]
    old, new = ((np.abs(drawn - places[:4]).max(axis=-1) < 1e-6).sum(axis=(1, 2)) for places in (sites, moved))
    assert 0.1 < new.sum() / (old + new).sum() < 0.3
    assert np.mean((old > 0) & (new > 0)) < 0.1
