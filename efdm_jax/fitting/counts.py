"""A small network from features to the law of a count. It corrects a first guess, as far as validation supports."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from scipy.linalg import block_diag

from efdm_jax.diffusion.counts import PARTS, CountLaw, around, log_chance
from efdm_jax.fitting.rounding import round_step, to_multiples
from efdm_jax.shapes import Float

_BATCH, _ROUND, _RATE, _DECAY = 128, 50, 6e-3, 0.02
_MOST_VALIDATION, _PATIENCE = 4096, 20


class Examples(NamedTuple):
    """The first two features are the guess: the mean of ln(1 + count), and the log of its deviation."""

    features: Float[Any, "examples features"]
    counts: Float[Any, " examples"]


def _span(low: Any, high: Any) -> Any:
    return 0.2 * (high - low) + 1e-6


def _scaled(features: Any, scaling: Any) -> Any:
    mean, low, high = scaling
    return (features.clip(low, high) - mean) / _span(low, high)


def _corrected(guess: Any, inputs: Any, first: Any, second: Any, last: Any) -> CountLaw:
    """Host arrays stay on the host."""
    xp, hidden = jnp if isinstance(last, jax.Array) else np, inputs
    for layer in (first, second):
        hidden = xp.maximum(hidden @ layer[:-1] + layer[-1], 0)
    change = (xp.concatenate([hidden, inputs], axis=-1) @ last[:-1] + last[-1]).reshape(-1, 3, PARTS + 1)
    return around(guess[:, 0], guess[:, 1], change[..., 1:] + change[..., :1])


class CountNetwork(NamedTuple):
    """The last row of each matrix is its bias."""

    scaling: Any  # (3, features): the mean, and the least and the most, which is as far as it extrapolates
    first: Any
    second: Any
    last: Any

    def __call__(self, features: Any) -> CountLaw:
        return _corrected(features, _scaled(features, self.scaling), self.first, self.second, self.last)

    def rounded(self) -> "CountNetwork":
        """The same function within the range, whose ends, which may be one point's coordinates, move outwards."""
        mean, low, high = self.scaling.astype(float)
        step = round_step((high - low) / 16 + 1e-9)
        ends = to_multiples(low, step, np.floor), to_multiples(high, step, np.ceil)
        scaling = np.stack([mean, *np.where(high > low, ends, low)])
        factors = (_span(*scaling[1:]) / _span(low, high))[:, None]
        first, last = self.first.copy(), self.last.copy()
        first[:-1] *= factors
        last[-1 - len(factors) : -1] *= factors
        return CountNetwork(scaling.astype(np.float32), first, self.second, last)


def _whitening(inputs: np.ndarray) -> np.ndarray:
    """The matrix that takes them to nearly uncorrelated ones."""
    covariance = np.cov(inputs, rowvar=False, bias=True)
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
    turn = _whitening(_scaled(train.features, scaling)) if whitened else np.eye(sizes[0], dtype=np.float32)
    optimizer = optax.chain(optax.clip_by_global_norm(1.0), optax.scale_by_adam(b2=0.99))

    def prepared(features: np.ndarray, counts: np.ndarray) -> tuple[np.ndarray, ...]:
        return features[:, :2], _scaled(features, scaling) @ turn, counts

    def loss(weights: Any, guess: Any, inputs: Any, counts: Any) -> Any:
        return -log_chance(_corrected(guess, inputs, *weights), counts).mean()

    @jax.jit
    def some_steps(state: Any, rate: Any, batches: Any, validation: Any) -> tuple[Any, Any]:
        def step(state: Any, batch: Any) -> tuple[Any, None]:
            weights, average, moments = state
            direction, moments = optimizer.update(jax.grad(loss)(weights, *batch), moments)
            weights = jax.tree.map(lambda old, way: old - rate * (way + _DECAY * old), weights, direction)
            return (weights, optax.incremental_update(weights, average, 2 / _ROUND), moments), None

        state = jax.lax.scan(step, state, batches)[0]
        return state, loss(state[1], *validation)

    examples = prepared(*train)
    validation = prepared(*(part[:: len(part) // _MOST_VALIDATION + 1] for part in held_out))
    state = (
        weights,
        weights,
        jax.tree.map(lambda leaf: np.zeros(leaf.shape, leaf.dtype), jax.eval_shape(optimizer.init, weights)),
    )
    best = np.inf, 0, weights
    for index in range(rounds):  # the first has no rate, and so scores the guess
        rows = rng.integers(len(train.counts), size=(_ROUND, _BATCH))
        rate = np.float32(_RATE * min(index / 8, 1 - index / rounds))
        state, score = some_steps(state, rate, [part[rows] for part in examples], validation)
        if score < best[0]:
            best = float(score), index, state[1]
        if index > best[1] + _PATIENCE:
            break
    first, second, last = jax.device_get(best[2])
    first, last = block_diag(turn, 1) @ first, block_diag(np.eye(width), turn, 1) @ last
    return CountNetwork(scaling, first.astype(np.float32), second, last.astype(np.float32))
