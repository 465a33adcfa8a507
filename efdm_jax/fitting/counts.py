"""A small network from features to the law of a count. It corrects a first guess, as far as validation supports."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Float
from scipy.linalg import block_diag

from efdm_jax.diffusion.counts import PARTS, CountLaw, around, log_chance

_BATCH, _ROUND, _RATE, _DECAY = 128, 50, 6e-3, 0.02
_MOST_VALIDATION, _PATIENCE = 4096, 20


class Examples(NamedTuple):
    """The first two features are the guess: the mean of ln(1 + count), and the log of its deviation."""

    features: Float[Any, "examples features"]
    counts: Float[Any, " examples"]


def _unit(low: Any, high: Any) -> Any:
    """In which the network measures a feature with this range."""
    return 0.2 * (high - low) + 1e-6


class CountNetwork(NamedTuple):
    """The last row of each matrix is its bias."""

    scaling: Any  # (3, features): the mean, and the least and the most, which is as far as it extrapolates
    first: Any
    second: Any
    last: Any

    def __call__(self, features: Any) -> CountLaw:
        """Host arrays stay on the host."""
        xp = jnp if isinstance(self.last, jax.Array) else np
        mean, low, high = self.scaling
        hidden = inputs = (features.clip(low, high) - mean) / _unit(low, high)
        for layer in (self.first, self.second):
            hidden = xp.maximum(hidden @ layer[:-1] + layer[-1], 0)
        change = (xp.concatenate([hidden, inputs], axis=-1) @ self.last[:-1] + self.last[-1]).reshape(-1, 3, PARTS + 1)
        return around(features[:, 0], features[:, 1], change[..., 1:] + change[..., :1])


def _whitening(features: np.ndarray, scaling: np.ndarray) -> np.ndarray:
    """The matrix that takes the network's inputs to nearly uncorrelated ones."""
    covariance = np.cov(features / _unit(*scaling[1:]), rowvar=False, bias=True)
    deviations = np.sqrt(np.diag(covariance) + 1e-3)
    values, vectors = np.linalg.eigh(covariance / deviations / deviations[:, None])
    return ((vectors / np.sqrt(values + 0.03)) @ vectors.T / deviations[:, None]).astype(np.float32)


def fit_counts(
    rng: np.random.Generator, train: Examples, held_out: Examples, steps: int, width: int, whitened: bool = False
) -> CountNetwork:
    """`whitened` features are learned from sooner, which helps where examples are plentiful."""
    train, held_out = jax.tree.map(np.float32, (train, held_out))
    scaling = np.stack([summary(train.features, axis=0) for summary in (np.mean, np.min, np.max)])
    sizes = scaling.shape[1], width
    first, second = (np.vstack([rng.normal(0, size**-0.5, (size, width)), np.zeros(width)]) for size in sizes)
    weights = jax.tree.map(np.float32, (first, second, np.zeros((sum(sizes) + 1, 3 * (PARTS + 1)))))
    if (rounds := steps // _ROUND) < 2:
        return CountNetwork(scaling, *weights)
    inputs = _whitening(train.features, scaling) if whitened else np.eye(sizes[0], dtype=np.float32)
    turns = jax.tree.map(np.float32, (block_diag(inputs, 1), block_diag(np.eye(width), inputs, 1)))
    optimizer = optax.chain(optax.clip_by_global_norm(1.0), optax.scale_by_adam(b2=0.99))

    def network(weights: Any, scaling: Any, turns: Any) -> CountNetwork:
        return CountNetwork(scaling, turns[0] @ weights[0], weights[1], turns[1] @ weights[2])

    def loss(weights: Any, fixed: Any, examples: Examples) -> Any:
        return -log_chance(network(weights, *fixed)(examples.features), examples.counts).mean()

    @jax.jit
    def some_steps(state: Any, rate: Any, batches: Examples, fixed: Any, held_out: Examples) -> tuple[Any, Any]:
        def step(state: Any, batch: Examples) -> tuple[Any, None]:
            weights, average, moments = state
            direction, moments = optimizer.update(jax.grad(loss)(weights, fixed, batch), moments)
            weights = jax.tree.map(lambda old, way: old - rate * (way + _DECAY * old), weights, direction)
            return (weights, optax.incremental_update(weights, average, 2 / _ROUND), moments), None

        state = jax.lax.scan(step, state, batches)[0]
        return state, loss(state[1], fixed, held_out)

    held_out = Examples(*(part[:: len(part) // _MOST_VALIDATION + 1] for part in held_out))
    state = (
        weights,
        weights,
        jax.tree.map(lambda leaf: np.zeros(leaf.shape, leaf.dtype), jax.eval_shape(optimizer.init, weights)),
    )
    best = np.inf, 0, weights
    for index in range(rounds):  # the first has no rate, and so scores the guess
        rows = rng.integers(len(train.counts), size=(_ROUND, _BATCH))
        rate = np.float32(_RATE * min(index / 8, 1 - index / rounds))
        state, score = some_steps(state, rate, Examples(*(part[rows] for part in train)), (scaling, turns), held_out)
        if score < best[0]:
            best = float(score), index, state[1]
        if index > best[1] + _PATIENCE:
            break
    return network(jax.device_get(best[2]), scaling, turns)
