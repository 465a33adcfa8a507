"""Generative methods: each is `init`, `loss` and `sample` behind `protocol.Method`."""

import dataclasses
from collections.abc import Callable
from functools import partial
from typing import Literal

from efdm_jax.methods.fddm import Fddm, idm
from efdm_jax.methods.paper.efdm import PaperEfdm
from efdm_jax.methods.paper.fddm import PaperFddm
from efdm_jax.methods.paper.tddm import PaperTddm
from efdm_jax.methods.paper.typed import PaperTypedEfdm, one_hot
from efdm_jax.methods.protocol import Method
from efdm_jax.methods.settled import efdm
from efdm_jax.methods.tddm import Tddm
from efdm_jax.methods.typed import typed_efdm
from efdm_jax.registry import Registry

Maker = Callable[..., Method]  # called with the network, the `DataSummary`, and the other keys of `config.method`


@dataclasses.dataclass(frozen=True)
class Entry:
    """A method's maker, and what is known of the method before it is made."""

    make: Maker
    title: str
    sizes: Literal["existence", "drawn", "independent", "jumps", ""] = ""  # how a set comes by its size
    takes_types: bool = False
    typed_twin: str = ""  # the method that takes its place for sets with types; with neither, types are a mark

    def __call__(self, *arguments: object, **options: object) -> Method:
        return self.make(*arguments, **options)


def _family(name: str, default: Entry, paper: Maker, typed_paper: Maker, typed: Maker) -> dict[str, Maker]:
    published = dataclasses.replace(default, title=f"{default.title}, paper recipe")
    return {
        name: default,
        f"{name}_typed": dataclasses.replace(default, make=typed, takes_types=True),
        f"{name}_paper": dataclasses.replace(published, make=paper, typed_twin=f"{name}_typed_paper"),
        f"{name}_typed_paper": dataclasses.replace(published, make=typed_paper, takes_types=True),
    }


def _baseline(name: str, default: Entry, paper: Maker) -> dict[str, Maker]:
    return _family(name, default, paper, partial(one_hot, paper), partial(one_hot, paper))


METHODS: Registry[Maker] = Registry(
    "method",
    _family("efdm", Entry(efdm, "EFDM", "existence"), PaperEfdm, PaperTypedEfdm, typed_efdm)
    | _baseline("fddm", Entry(Fddm, "FDDM", "drawn"), PaperFddm)
    | _baseline("idm", Entry(idm, "IDM", "independent"), PaperFddm)
    | _baseline("tddm", Entry(Tddm, "TDDM", "jumps"), PaperTddm)
    | _baseline("tddmv", Entry(partial(Tddm, per_size=True), "TDDMv", "jumps"), partial(PaperTddm, per_size=True)),
)


def method_entry(name: str) -> Entry:
    """A bare maker is handed any types as they are."""
    maker = METHODS.find(name)
    return maker if isinstance(maker, Entry) else Entry(maker, name, takes_types=True)
