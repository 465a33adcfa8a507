"""Muon with a state for each matrix, as older checkpoints hold it."""

import functools
from typing import Any

import optax

from efdm_jax.training.optimizers import muon_on_tree


def _plain(path: Any, leaf: Any) -> optax.contrib.MuonDimensionNumbers | None:
    hidden = leaf.ndim == 2 and min(leaf.shape) >= 16 and not path[-2].key.endswith(("_in", "_out"))
    return optax.contrib.MuonDimensionNumbers() if hidden else None


def _or_in_a_block(path: Any, leaf: Any) -> optax.contrib.MuonDimensionNumbers | None:
    if path[-1].key != "kernel" or not any("block" in part.key for part in path):
        return _plain(path, leaf)
    inputs = leaf.ndim - 1 if path[-2].key == "out" else 1
    return optax.contrib.MuonDimensionNumbers(tuple(range(inputs)), tuple(range(inputs, leaf.ndim)))


OPTIMIZERS = {
    "muon-1": functools.partial(muon_on_tree, hidden=_plain),
    "muon-blocks-3": functools.partial(muon_on_tree, hidden=_or_in_a_block),
}
