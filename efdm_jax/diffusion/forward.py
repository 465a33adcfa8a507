"""The variance-preserving forward process, indexed by log-SNR = ln(alpha^2 / sigma^2)."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from efdm_jax.shapes import Array, Float


class Noised(NamedTuple):
    state: Float[Array, "slots channels"]
    noise: Float[Array, "slots channels"]


def scales(log_snr: Array) -> tuple[Array, Array]:
    """The signal and noise scales (alpha, sigma), with alpha^2 + sigma^2 = 1."""
    return jnp.sqrt(jax.nn.sigmoid(log_snr)), jnp.sqrt(jax.nn.sigmoid(-log_snr))


def diffuse(key: Array, clean: Float[Array, "slots channels"], log_snr: Array) -> Noised:
    """Draw y_t ~ N(alpha * y_0, sigma^2 I). The paper writes alpha^2 as alpha-bar_t."""
    alpha, sigma = scales(log_snr)
    noise = jax.random.normal(key, clean.shape)
    return Noised(alpha * clean + sigma * noise, noise)
