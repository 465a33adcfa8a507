"""Optimisers that turn a gradient into a direction of descent, both as flat vectors. The step supplies the rate."""

import itertools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import optax

from efdm_jax.networks.protocol import Params
from efdm_jax.registry import Registry

_NARROWEST = 16  # of the matrices that Muon takes


def adam(options: Any, as_tree: Callable[[Any], Params]) -> optax.GradientTransformation:
    return optax.scale_by_adam(b2=options.adam_b2)


def _matrix(path: Any, leaf: Any) -> tuple[int, int] | None:
    """The shape of a hidden matrix, with any heads of attention merged. Other layers are named *_in or *_out."""
    *_, outer, layer, _ = "", "", *jax.tree_util.keystr(path, simple=True, separator="/").split("/")
    if outer == "attention" and leaf.ndim == 3:
        return (leaf.size // leaf.shape[-1], leaf.shape[-1]) if layer == "out" else (len(leaf), leaf.size // len(leaf))
    outermost = layer.endswith(("_in", "_out")) and not layer.startswith("mlp")
    return leaf.shape if leaf.ndim == 2 and min(leaf.shape) >= _NARROWEST and not outermost else None


def muon_on_tree(options: Any, as_tree: Callable[[Any], Params], hidden: Any) -> optax.GradientTransformation:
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


def muon(options: Any, as_tree: Callable[[Any], Params]) -> optax.GradientTransformation:
    """With the matrices of each shape in one array and all else in another, which compiles much faster."""

    def grouped(flat: Any) -> dict[str, Any]:
        groups: dict[str, list[Any]] = {}
        for path, leaf in jax.tree.leaves_with_path(as_tree(flat)):
            shape = _matrix(path, leaf)
            groups.setdefault(str(shape or "other"), []).append(leaf.reshape((1, *shape) if shape else -1))
        return {name: jnp.concatenate(parts) for name, parts in groups.items()}

    stacked = optax.contrib.MuonDimensionNumbers(1, 2)
    inner = muon_on_tree(options, grouped, lambda _, leaf: stacked if leaf.ndim == 3 else None)

    def update(gradient: Any, state: Any, params: Any = None) -> tuple[Any, Any]:
        direction, state = inner.update(gradient, state)
        (names, groups), parts = zip(*sorted(jax.eval_shape(grouped, gradient).items()), strict=True), []
        starts = dict(zip(names, itertools.accumulate((group.size for group in groups), initial=0), strict=False))
        for path, leaf in jax.tree.leaves_with_path(jax.eval_shape(as_tree, gradient)):
            name = str(_matrix(path, leaf) or "other")
            parts.append(direction[starts[name] : starts[name] + leaf.size])
            starts[name] += leaf.size
        return jnp.concatenate(parts), state

    return optax.GradientTransformation(inner.init, update)


OPTIMIZERS: Registry[Callable[..., optax.GradientTransformation]] = Registry("optimizer", {"adam": adam, "muon": muon})
