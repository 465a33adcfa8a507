"""What is fixed for each set before it is generated: its covariates and, on request, its size."""

import logging
import re
from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Array

from efdm_jax.diffusion.reference import rates_given_size, size_law, tilted_weights
from efdm_jax.errors import EfdmError
from efdm_jax.runs.run import Run

log = logging.getLogger(__name__)

Size = int | tuple[int, int] | str


class SetValues(NamedTuple):
    """Of a batch of sets."""

    values: np.ndarray  # (sets, covariates)
    features: np.ndarray
    sizes: np.ndarray  # which mean nothing unless a size was asked for


def generator_of(key: Array, index: int) -> np.random.Generator:
    """For the choices that the host makes for one set."""
    return np.random.default_rng([*np.asarray(jax.random.key_data(key)).tolist(), index])


class Conditions:
    """Covariates that are not given are those of a training set, drawn by how well it suits what is given."""

    def __init__(self, run: Run, size: Size | None = None, given: Mapping[str, Any] | None = None) -> None:
        self.sizes = None if size is None else _size_range(size, run)
        self._rows = run.covariates.matching(given or {})
        self._features = run.covariates.features(self._rows)
        self._odds = np.ones(len(self._rows))
        if self.sizes is not None:
            reference, slots = run.summary.reference, run.summary.slots
            self._by_rate = size_law(reference, slots)[:, None] * rates_given_size(reference, slots)
            weights = np.array(tilted_weights(reference, run.tilts, self._features), float)
            self._lifts = weights / reference.fill_weights
            self._odds = self._lifts @ self._by_rate[self.sizes].sum(axis=0) / (self._lifts @ self._by_rate.sum(axis=0))
            if self._odds.mean() < 0.02 * min(len(self.sizes) / slots, 0.5):
                log.warning("Sets of this size were rare or absent in training, so their shape is a guess.")
        self._cumulative = np.cumsum(self._odds / self._odds.sum())

    @property
    def identity(self) -> tuple[Any, ...]:
        return self.sizes, self._rows.tobytes()

    def draw(self, key: Array, indices: range) -> SetValues:
        rows, sizes = np.zeros(len(indices), int), np.zeros(len(indices), np.int32)
        for at, index in enumerate(indices if self.sizes or len(self._rows) > 1 else ()):
            rng = generator_of(key, index)
            rows[at] = np.searchsorted(self._cumulative[:-1], rng.random(), side="right")
            if self.sizes:
                law = self._by_rate[self.sizes.start : self.sizes.stop] @ self._lifts[rows[at]]
                sizes[at] = self.sizes.start + rng.choice(len(law), p=law / law.sum())
        return SetValues(self._rows[rows], self._features[rows], sizes)


def _size_range(size: Size, run: Run) -> range:
    run.check_conditionable("A given size")
    text = "..".join(map(str, size)) if isinstance(size, tuple | list) else str(size)
    match = re.fullmatch(r"([0-9]+)(?:\.\.([0-9]+))?", text.replace(" ", ""))
    if not match or int(match[1]) > int(match[2] or match[1]):
        raise EfdmError(f"The size must be a whole number, or a rising range such as 100..150, but is {size!r}.")
    if int(match[1]) > run.summary.slots:
        raise EfdmError(f"This model makes sets of at most {run.summary.slots:,} points. Ask for a smaller size.")
    return range(int(match[1]), min(int(match[2] or match[1]), run.summary.slots) + 1)
