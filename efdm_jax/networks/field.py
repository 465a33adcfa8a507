"""A transformer for `efdm_jax.field`. Of the data, only the number of coordinates bears on its weights."""

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np

from efdm_jax.field.process import SURE, scales
from efdm_jax.networks.precision import dense, exact
from efdm_jax.shapes import Array, Float

_ZEROS = nn.initializers.zeros
_RATES = np.array([1.0, 2.0, 4.0, 8.0], np.float32)  # of the waves that encode a number
_REACHES = 0.2, 4.0  # of the first and the last head, before training


def _waves(values: Array, blur: Array | float = 0.0) -> Array:
    """Each fades as far as the blur hides it."""
    angles, contrast = values[..., None] * _RATES, jnp.exp(-0.25 * (_RATES * blur) ** 2)
    waves = jnp.concatenate([contrast * jnp.sin(angles), contrast * jnp.cos(angles)], axis=-1)
    return jnp.concatenate([values, waves.reshape(*values.shape[:-1], -1)], axis=-1)


class _Block(nn.Module):
    heads: int
    dropout: float
    dtype: str

    @nn.compact
    def __call__(self, hidden: Array, context: Array, x: Array, log_presence: Array, reach: Array) -> Array:
        """A slot attends to the others by their content, their nearness and their chance of being present."""
        (slots, width), drop = hidden.shape, nn.Dropout(self.dropout, deterministic=not self.has_rng("dropout"))
        film = nn.Dense(3 * width + self.heads, kernel_init=_ZEROS, name="film_out")(context)
        gain, shift, later_gain, stretch = jnp.split(film, [width, 2 * width, 3 * width])
        seen = nn.RMSNorm(name="norm")(hidden) * (1 + gain) + shift
        parts = dense(seen, 3 * width, self.dtype, "qkv").reshape(slots, 3, self.heads, -1)
        query, key, value = parts.transpose(1, 2, 0, 3)

        reach = (reach * jnp.exp(3 * jnp.tanh(stretch / 3)))[:, None, None]
        squares = sum((axis[:, None] - axis) ** 2 for axis in x.T) + 1e6 * np.eye(slots, dtype=np.float32)
        scores = query @ key.swapaxes(1, 2) * (width // self.heads) ** -0.5 - squares / (2 * reach**2) + log_presence
        log_count = jnp.logaddexp(jax.nn.logsumexp(scores, axis=-1, keepdims=True), -2.0)  # it may find no one
        shares = jnp.exp(scores - log_count)
        with exact():
            offsets = (shares @ x - shares.sum(axis=-1, keepdims=True) * x) / reach
        heard = jnp.concatenate([shares @ value, offsets, jnp.arcsinh(log_count)], axis=-1)
        hidden += drop(dense(heard.swapaxes(0, 1).reshape(slots, -1), width, self.dtype, "mix"))

        inner = dense(nn.RMSNorm(name="later_norm")(hidden) * (1 + later_gain), 2 * width, self.dtype, "up")
        return hidden + drop(dense(nn.silu(inner), width, self.dtype, "down"))


class FieldTransformer(nn.Module):
    """It commutes with permutations of the slots, and returns zeros until it is trained.

    `condition` is any vector that describes the set. Dropout acts where `apply` is given `rngs={"dropout": key}`.
    """

    width: int = 64
    depth: int = 4
    heads: int = 4
    dropout: float = 0.0
    dtype: str = "auto"

    @nn.compact
    def __call__(
        self, x: Float[Array, "slots dim"], evidence: Array, log_snr: Array, condition: Array | None = None
    ) -> Float[Array, "slots dim+1"]:
        (alpha, sigma), known = scales(log_snr), (evidence > SURE)[:, None]
        x, presence, sign = jnp.where(known, x / alpha, x), jax.nn.sigmoid(evidence), jnp.tanh(evidence / 2)
        # Many slots together show a set's size and centre long before any one of them shows its own part.
        count = jnp.stack([log_snr / 4, sign.mean(), sign.sum() / jnp.sqrt(jnp.sum(sign**2) + 1) / 2, known.mean()])
        centre = alpha * jnp.sum(presence[:, None] * x, axis=0) / (1 + alpha**2 * jnp.sum(presence**2))
        context = jnp.concatenate([_waves(count), centre, jnp.zeros(0) if condition is None else jnp.ravel(condition)])
        context = nn.silu(nn.Dense(self.width, name="context_in")(context))
        context += nn.silu(nn.Dense(self.width, name="context")(context))

        own = [_waves(x, sigma), sign[:, None], jnp.tanh(evidence / 8)[:, None], 2.0 * known]
        hidden = nn.Dense(self.width, name="slot_in")(jnp.concatenate(own, axis=-1))
        hidden += nn.Dense(self.width, name="set_in")(context)
        reach = jnp.sqrt(2 * sigma**2 + (alpha * np.geomspace(*_REACHES, self.heads, dtype=np.float32)) ** 2)
        for index in range(self.depth):
            block = _Block(self.heads, self.dropout, self.dtype, name=f"block_{index}")
            hidden = block(hidden, context, x, jax.nn.log_sigmoid(evidence), reach)
        return nn.Dense(x.shape[1] + 1, kernel_init=_ZEROS, name="slot_out")(nn.RMSNorm(name="norm")(hidden))
