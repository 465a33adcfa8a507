"""The five methods, each `init`, `loss` and `sample` behind `protocol.Method`. A recipe says how one is built."""

import dataclasses
from collections.abc import Callable
from functools import partial
from typing import Any, Literal

from efdm_jax.methods.efdm import Efdm
from efdm_jax.methods.one_hot import one_hot
from efdm_jax.methods.paper import Paper
from efdm_jax.methods.protocol import Method
from efdm_jax.methods.published_tddm import PublishedTddm
from efdm_jax.methods.tddm import Tddm
from efdm_jax.methods.typed_paper import TypedPaper
from efdm_jax.registry import Registry

Maker = Callable[..., Method]  # called with the network, the `DataSummary`, and the other keys of `config.method`


@dataclasses.dataclass(frozen=True)
class Entry:
    """One of the five methods, and what is known of it before it is made."""

    title: str
    sizes: Literal["existence", "drawn", "independent", "jumps", ""] = ""  # how a set comes by its size
    per_size: bool = False  # whether deletions go at a rate that suits each set's own size

    def __call__(self, *arguments: Any, recipe: str = "default", **options: Any) -> Method:
        return RECIPES.find(recipe)(self)(*arguments, **options)


def _default(entry: Entry) -> Maker:
    if entry.sizes == "jumps":
        return partial(Tddm, per_size=entry.per_size)
    return partial(Efdm, seen_sizes=entry.sizes != "existence")


def _paper(entry: Entry) -> Maker:
    return partial(one_hot, partial(PublishedTddm, per_size=entry.per_size) if entry.sizes == "jumps" else Paper)


RECIPES: Registry[Callable[[Entry], Maker]] = Registry(
    "recipe", {"default": _default, "paper": _paper, "typed_paper": lambda entry: TypedPaper}
)
METHODS: Registry[Maker] = Registry(
    "method",
    {
        "efdm": Entry("EFDM", "existence"),
        "fddm": Entry("FDDM", "drawn"),
        "idm": Entry("IDM", "independent"),
        "tddm": Entry("TDDM", "jumps"),
        "tddmv": Entry("TDDMv", "jumps", per_size=True),
    },
)


def method_entry(section: Any) -> Entry:
    """From `config.method`."""
    maker = METHODS.find(section.name)
    entry = maker if isinstance(maker, Entry) else Entry(section.name)
    return dataclasses.replace(entry, title=entry.title + ", paper recipe" * ("paper" in section.get("recipe", "")))
