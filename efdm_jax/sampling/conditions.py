"""What is fixed for each set before it is generated: its covariates and, on request, its size."""

import logging
import re
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from efdm_jax.diffusion.reference import rates_given_size, size_law, tilted_weights
from efdm_jax.errors import EfdmError
from efdm_jax.runs.run import Run
from efdm_jax.sampling.programs import in_even_calls
from efdm_jax.shapes import Array

log = logging.getLogger(__name__)

_CONDITIONS = 2**20 + 1  # folded into a set's key
Size = int | tuple[int, int] | str


class SetValues(NamedTuple):
    """Of a batch of sets."""

    values: np.ndarray  # (sets, covariates)
    features: np.ndarray
    sizes: np.ndarray  # which mean nothing unless a size was asked for


def generators(key: Array) -> Callable[[int], np.random.Generator]:
    """From a set's number, the generator of the choices that the host makes for it."""
    words = np.asarray(jax.random.key_data(key)).tolist()
    return lambda index: np.random.default_rng([*words, index])


class Conditions:
    """Covariates that are not given are those of a training set, drawn by how well it suits what is given."""

    def __init__(self, run: Run, size: Size | None = None, given: Mapping[str, Any] | None = None) -> None:
        self.sizes = None if size is None else _size_range(size, run)
        self.rows, which = run.covariates.matching(
            given or {}, run.history.example_rows if run.history else slice(None)
        )
        self.features = run.covariates.features(self.rows)
        if run.history:
            self.features = np.hstack([self.features, run.history.examples[which]])
        self.odds = np.ones(len(self.rows))
        if self.sizes is not None:
            reference, slots = run.summary.reference, run.summary.slots
            self._by_rate = size_law(reference, slots)[:, None] * rates_given_size(reference, slots)
            weights = np.array(tilted_weights(reference, run.tilts, self.features), float)
            self._lifts = weights / reference.fill_weights
            self.odds = self._lifts @ self._by_rate[self.sizes].sum(axis=0) / (self._lifts @ self._by_rate.sum(axis=0))
            if self.odds.mean() < 0.02 * min(len(self.sizes) / slots, 0.5):
                log.warning("Sets of this size were rare or absent in training, so their shape is a guess.")
        self._cumulative = np.cumsum(self.odds / self.odds.sum())[:-1]
        self._draw_many = jax.jit(jax.vmap(lambda key, index: self.draw_one(jax.random.fold_in(key, index)), (None, 0)))

    def draw_one(self, key: Array) -> tuple[Array, Array]:
        """From a set's own key: which of the `rows` it has, and its size."""
        first, second = jax.random.uniform(jax.random.fold_in(key, _CONDITIONS), (2,))
        row = jnp.searchsorted(jnp.asarray(self._cumulative), first, side="right")
        if not self.sizes:
            return row, jnp.zeros_like(row)
        law = jnp.cumsum(jnp.dot(self._by_rate[self.sizes], jnp.asarray(self._lifts)[row], precision="highest"))
        return row, self.sizes.start + jnp.sum(law[:-1] <= second * law[-1])

    def draw(self, key: Array, indices: range) -> SetValues:
        rows, sizes = np.zeros((2, len(indices)), np.int32)
        if self.sizes or len(self.rows) > 1:
            rows, sizes = np.array(in_even_calls(self._draw_many, key, np.array(indices)), np.int32)
        return SetValues(self.rows[rows], self.features[rows], sizes)


def _size_range(size: Size, run: Run) -> range:
    run.check_conditionable("A given size")
    text = "..".join(map(str, size)) if isinstance(size, tuple | list) else str(size)
    match = re.fullmatch(r"([0-9]+)(?:\.\.([0-9]+))?", text.replace(" ", ""))
    if not match or int(match[1]) > int(match[2] or match[1]):
        raise EfdmError(f"The size must be a whole number, or a rising range such as 100..150, but is {size!r}.")
    if int(match[1]) > run.summary.slots:
        raise EfdmError(f"This model makes sets of at most {run.summary.slots:,} points. Ask for a smaller size.")
    return range(int(match[1]), min(int(match[2] or match[1]), run.summary.slots) + 1)
