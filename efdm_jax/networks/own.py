"""A caller's network, of whatever kind, as `init` and `apply`. Its dropout acts in training alone."""

import dataclasses
import inspect
import sys
from collections.abc import Callable
from typing import Any

import flax.linen as nn
import jax

from efdm_jax.errors import EfdmError
from efdm_jax.networks.protocol import Params, Traits, traits_of
from efdm_jax.shapes import Array


def is_nnx(network: Any) -> bool:
    return "flax.nnx" in sys.modules and isinstance(network, sys.modules["flax.nnx"].Module)


def is_pair(network: Any) -> bool:
    return isinstance(network, tuple) and len(network) == 2 and all(map(callable, network))


@dataclasses.dataclass(frozen=True)
class OwnNetwork:
    module: Any  # of linen or nnx; (init, apply); or an object that has those two
    key: Array | None = None  # of the dropout, in training

    @property
    def traits(self) -> Traits:
        return traits_of(self.module)

    def init(self, key: Array, /, *inputs: Any) -> Params:
        if is_nnx(self.module):
            return {_name(path): variable[...] for path, variable in _split(self.module)[1]}
        if isinstance(self.module, nn.Module):
            with nn.intercept_methods(self._dropout):
                return self.module.init(key, *inputs, **self._told(self.module.__call__))
        return (self.module[0] if is_pair(self.module) else self.module.init)(key, *inputs)

    def apply(self, params: Params, /, *inputs: Any) -> Any:
        if is_nnx(self.module):
            return self._merged(params)(*inputs, **self._told(self.module.__call__))
        if isinstance(self.module, nn.Module):
            rngs = {} if self.key is None else {"dropout": self.key}
            with nn.intercept_methods(self._dropout):
                return self.module.apply(params, *inputs, rngs=rngs, **self._told(self.module.__call__))
        apply = self.module[1] if is_pair(self.module) else self.module.apply
        return apply(params, *inputs, **self._told(apply))

    def _told(self, function: Callable[..., Any]) -> dict[str, Any]:
        """Those of the usual arguments that it has."""
        training = self.key is not None
        usual = {"train": training, "training": training, "deterministic": not training, "key": self.key}
        return {name: value for name, value in usual.items() if name in inspect.signature(function).parameters}

    def _dropout(self, call: Callable[..., Any], arguments: Any, options: Any, context: Any) -> Any:
        if isinstance(context.module, nn.Dropout) and context.method_name == "__call__":
            if self.key is None:
                return arguments[0]
            if context.module.deterministic is None and len(arguments) == 1:
                options = {"deterministic": False} | options
        return call(*arguments, **options)

    def _merged(self, params: Params) -> Any:
        from flax import nnx

        graph, weights, keys, rest = _split(self.module)
        filled = [(path, variable.replace(params[_name(path)])) for path, variable in weights]
        if self.key is not None:
            keys = [(path, one.replace(jax.random.fold_in(self.key, at))) for at, (path, one) in enumerate(keys)]
        module = nnx.merge(graph, nnx.from_flat_state([*filled, *keys, *rest]), copy=True)
        module.eval() if self.key is None else module.train()
        return module


def _split(module: Any) -> tuple[Any, ...]:
    from flax import nnx

    parts: Any = nnx.split(module, nnx.Param, nnx.RngKey, nnx.BatchStat, ...)
    graph, weights, keys, statistics, rest = parts
    if statistics:
        raise EfdmError("A network sees one set, and keeps no statistics of batches. Use LayerNorm for BatchNorm.")
    return graph, *map(nnx.to_flat_state, (weights, keys, rest))


def _name(path: tuple[Any, ...]) -> str:
    return "-".join(map(str, path))
