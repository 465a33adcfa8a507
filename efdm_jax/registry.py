"""The parts that a config can name, by kind. A saved run holds these names, and never code."""

import importlib
import re
from collections.abc import Mapping
from typing import TypeVar

from efdm_jax.errors import EfdmError, unknown

Part = TypeVar("Part")

_BUILT_IN = "efdm_jax.molecules.domain", "efdm_jax.legacy"  # each adds its own parts when it is imported


class Registry(dict[str, Part]):
    def __init__(self, kind: str, parts: Mapping[str, Part]) -> None:
        super().__init__(parts)
        self.kind = kind
        self._from_outside: set[str] = set()

    def has(self, name: str) -> bool:
        for module in _BUILT_IN:
            if name not in self:
                importlib.import_module(module)
        return name in self

    def find(self, name: str) -> Part:
        if not self.has(name):
            current = (one for one in self if not re.search(r"-\d$", one))  # the others are for runs of that format
            raise EfdmError(
                f"{unknown(self.kind, name, current)} One of your own must first be given to efdm_jax.register; "
                "on the command line, do that in a file, and add --plugin=FILE.py."
            )
        return self[name]

    def add(self, name: str, part: Part) -> None:
        if self.has(name) and name not in self._from_outside:
            raise EfdmError(f"efdm_jax has a {self.kind} {name!r}, and saved runs rely on it. Choose another name.")
        self._from_outside.add(name)
        self[name] = part
