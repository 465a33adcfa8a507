"""The synthetic process against moments worked out from the paper's appendix."""

import numpy as np
import pytest

from efdm_jax.data.synthetic import bent_sets, synthetic_set, synthetic_sets


def expected_moments(size):
    noise = 0.55**2 * (80 / size) ** 0.3 * np.eye(2)
    if size < 80:
        nodes, weights = np.polynomial.hermite_e.hermegauss(30)
        z, weights = 1.6 + 0.85**0.5 * nodes, weights / weights.sum()
        curve = np.stack([z, 1.6 + 0.2 / 0.85 * (z - 1.6) + 0.35 * np.sin(0.7 * z)])
        return curve @ weights, np.cov(curve, aweights=weights, ddof=0) + np.diag([0, 0.85 - 0.2**2 / 0.85])
    if size < 160:
        long, short = np.array([np.cos(0.8), np.sin(0.8)]), np.array([-np.sin(0.8), np.cos(0.8)])
        return [-1.6, 1.6], 1.25**2 * np.outer(long, long) + 0.55**2 * np.outer(short, short) + noise
    if size < 280:
        return [-1.4, -1.4], (1.8**2 + 0.35**2) / 2 * np.eye(2) + noise
    shear, gap = np.array([[1, 0.25], [0, 1]]), np.array([1.0, -0.8])
    within = 0.55 * np.array([[0.45, 0.15], [0.15, 0.25]]) + 0.45 * np.array([[0.25, -0.05], [-0.05, 0.55]])
    return shear @ ([1.2, -1.2] + 0.45 * gap), shear @ (within + 0.55 * 0.45 * np.outer(gap, gap)) @ shear.T + noise


@pytest.mark.parametrize("size", [20, 79, 80, 159, 160, 279, 280, 400])
def test_moments_of_each_regime(rng, size):
    sets = [synthetic_set(rng, size) for _ in range(2000)]
    mean, covariance = expected_moments(size)
    centres = np.array([points.mean(axis=0) for points in sets])
    np.testing.assert_allclose(centres.mean(axis=0), mean, atol=0.03)
    np.testing.assert_allclose(np.mean([np.cov(points.T) for points in sets], axis=0), covariance, atol=0.02)
    np.testing.assert_allclose(centres.var(axis=0), 0.3**2 + np.diag(covariance) / size, rtol=0.12)


def test_sizes_cover_the_papers_range(rng):
    assert {len(points) for points in synthetic_sets(rng, 5000)} == set(range(20, 401))


def test_bent_sets_lie_on_a_parabola_and_grow_as_they_part(rng):
    sets = bent_sets(rng, 2000)
    (x, y), sizes = np.concatenate(sets).T, np.array(list(map(len, sets)))
    np.testing.assert_allclose([sizes.mean(), sizes.std()], [70, 40 / 6**0.5], rtol=0.04)
    np.testing.assert_allclose([np.mean(y - x**2), np.std(y - x**2)], [0, 0.2], atol=0.005)
    assert np.corrcoef(sizes, [np.abs(one[:, 0]).mean() for one in sets])[0, 1] == pytest.approx(0.5**0.5, abs=0.05)
