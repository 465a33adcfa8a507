"""Optimisers that turn a gradient into a direction of descent, both as flat vectors. The step supplies the rate."""

import functools
import itertools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import optax

from efdm_jax.networks.protocol import Params

_NARROWEST = 16  # of the matrices that Muon takes


def adam(options: Any, as_tree: Callable[[Any], Params]) -> optax.GradientTransformation:
    return optax.scale_by_adam(b2=options.adam_b2)


def _hidden(path: Any, leaf: Any) -> optax.contrib.MuonDimensionNumbers | None:
    """Plain matrices, but for layers named *_in or *_out."""
    if leaf.ndim != 2 or min(leaf.shape) < _NARROWEST or path[-2].key.endswith(("_in", "_out")):
        return None
    return optax.contrib.MuonDimensionNumbers()


def _hidden_or_in_a_block(path: Any, leaf: Any) -> optax.contrib.MuonDimensionNumbers | None:
    """Also every kernel of a transformer's blocks. Those of attention have an axis for the heads."""
    if path[-1].key != "kernel" or not any("block" in part.key for part in path):
        return _hidden(path, leaf)
    inputs = leaf.ndim - 1 if path[-2].key == "out" else 1
    return optax.contrib.MuonDimensionNumbers(tuple(range(inputs)), tuple(range(inputs, leaf.ndim)))


def muon(options: Any, as_tree: Callable[[Any], Params], hidden: Any = _hidden) -> optax.GradientTransformation:
    """Muon for the `hidden` matrices, at the size of Adam's steps, and Adam for the rest."""
    inner = optax.contrib.muon(
        -1.0,
        beta=0.9,
        adam_b2=options.adam_b2,
        consistent_rms=0.2,
        muon_weight_dimension_numbers=lambda tree: jax.tree.map_with_path(hidden, tree),
    )

    def update(gradient: Any, leaves: Any, params: Any = None) -> tuple[Any, Any]:
        tree = as_tree(gradient)
        state = jax.tree.unflatten(jax.tree.structure(jax.eval_shape(inner.init, tree)), leaves)
        direction, state = inner.update(tree, state, tree)  # with no weight decay the weights are not looked at
        return jnp.concatenate([leaf.ravel() for leaf in jax.tree.leaves(direction)]), jax.tree.leaves(state)

    # The state is kept as a plain list, so that a checkpoint does not depend on how optax nests it.
    return optax.GradientTransformation(jax.jit(lambda flat: jax.tree.leaves(inner.init(as_tree(flat)))), update)


def muon_stacked(options: Any, as_tree: Callable[[Any], Params]) -> optax.GradientTransformation:
    """`muon`, with the matrices of each shape in one array and all else in another, which compiles much faster."""

    def grouped(flat: Any) -> dict[str, Any]:
        groups: dict[str, list[Any]] = {}
        for path, leaf in jax.tree.leaves_with_path(as_tree(flat)):
            name, part = (str(leaf.shape), leaf[None]) if _hidden(path, leaf) else ("other", leaf.ravel())
            groups.setdefault(name, []).append(part)
        return {name: jnp.concatenate(parts) for name, parts in groups.items()}

    stacked = optax.contrib.MuonDimensionNumbers(1, 2)
    inner = muon(options, grouped, lambda _, leaf: stacked if leaf.ndim == 3 else None)

    def update(gradient: Any, state: Any, params: Any = None) -> tuple[Any, Any]:
        direction, state = inner.update(gradient, state)
        (names, groups), parts = zip(*sorted(jax.eval_shape(grouped, gradient).items()), strict=True), []
        starts = dict(zip(names, itertools.accumulate((group.size for group in groups), initial=0), strict=False))
        for path, leaf in jax.tree.leaves_with_path(jax.eval_shape(as_tree, gradient)):
            name = str(leaf.shape) if _hidden(path, leaf) else "other"
            parts.append(direction[starts[name] : starts[name] + leaf.size])
            starts[name] += leaf.size
        return jnp.concatenate(parts), state

    return optax.GradientTransformation(inner.init, update)


OPTIMIZERS: dict[str, Callable[..., optax.GradientTransformation]] = {"adam": adam, "muon": muon}
OPTIMIZERS["muon_stacked"] = muon_stacked
OPTIMIZERS["muon_blocks"] = functools.partial(muon, hidden=_hidden_or_in_a_block)
