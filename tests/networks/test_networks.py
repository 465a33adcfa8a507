import jax
import numpy as np
from scipy import stats

from efdm_jax.networks.latent import Blobs, attend, blob_estimates
from efdm_jax.networks.protocol import NetworkInput
from efdm_jax.networks.transformer import Transformer


def test_attention_is_the_posterior_of_a_gaussian_mixture(rng):
    gain, blur, x = 0.8, 0.6, rng.normal(size=(3, 7))
    blobs = Blobs(*rng.normal(0, 0.5, size=(3, 3, 2)), logit=np.array([0.3, -1.0]))
    inputs = NetworkInput(x, gain, blur, None, None, None, None)
    seen = attend(inputs, blobs, background=np.full(7, -np.inf))

    joint, estimates = [], []
    for k in range(2):
        covariance = np.diag(np.exp(2 * blobs.log_deviation[:, k])) + np.outer(blobs.tilt[:, k], blobs.tilt[:, k])
        blurred, mean = gain**2 * covariance + blur**2 * np.eye(3), blobs.mean[:, k, None]
        joint.append(np.exp(blobs.logit[k]) * stats.multivariate_normal.pdf(x.T, gain * mean[:, 0], blurred))
        estimates.append(mean + gain * covariance @ np.linalg.solve(blurred, x - gain * mean))
    np.testing.assert_allclose(seen.share, joint / np.sum(joint, axis=0), atol=1e-5)
    np.testing.assert_allclose(np.stack(blob_estimates(inputs, blobs, seen)), np.stack(estimates, axis=1), atol=1e-5)


def test_the_papers_network_has_the_size_that_its_widths_imply():
    network = Transformer(width=128, hidden=256, heads=4, depth=4)
    shapes = jax.eval_shape(network.init, jax.random.key(0), np.zeros((400, 3)), np.ones(()))["params"]
    per_block = 4 * (128 * 128 + 128) + (128 * 256 + 256) + (256 * 128 + 128) + 4 * 128
    blocks = [tree for name, tree in shapes.items() if name.startswith("block")]
    assert [sum(leaf.size for leaf in jax.tree.leaves(tree)) for tree in blocks] == [per_block] * 4


def test_attention_is_exact_along_a_thin_far_blob():
    """Unused blobs end up like this one. Its squared residuals are 1e9, and the true distance is 36."""
    tilt, x = np.array([[7.0], [7.1]], np.float32), np.array([[0.0], [0.0]], np.float32)
    blobs = Blobs(-6 * tilt, np.full((2, 1), -8, np.float32), tilt, np.zeros(1, np.float32))
    inputs = NetworkInput(x, np.float32(1), np.float32(1.5e-3), None, None, None, None)
    covariance = (np.exp(-16) + 1.5e-3**2) * np.eye(2) + np.outer(*[tilt.astype(float)] * 2)
    exact = stats.multivariate_normal.logpdf([0, 0], -6 * tilt[:, 0], covariance) + np.log(2 * np.pi) - np.log(2)
    np.testing.assert_allclose(attend(inputs, blobs, np.full(1, -np.inf, np.float32)).log_density, exact, atol=0.01)
