"""Generative methods: each is `init`, `loss` and `sample` behind `protocol.Method`."""

from collections.abc import Callable
from functools import partial

from efdm_jax.methods.efdm import Efdm
from efdm_jax.methods.fddm import Fddm, idm
from efdm_jax.methods.paper.efdm import PaperEfdm
from efdm_jax.methods.paper.fddm import PaperFddm
from efdm_jax.methods.paper.tddm import PaperTddm
from efdm_jax.methods.paper.typed import PaperTypedEfdm, one_hot
from efdm_jax.methods.protocol import Method
from efdm_jax.methods.tddm import Tddm
from efdm_jax.methods.typed import typed_efdm
from efdm_jax.molecules.method import molecular

# Called with the network, the summary, and the other keys of `config.method`.
METHODS: dict[str, Callable[..., Method]] = {
    "efdm": Efdm,
    "efdm_paper": PaperEfdm,
    "fddm": Fddm,
    "fddm_paper": PaperFddm,
    "idm": idm,
    "idm_paper": PaperFddm,
    "tddm": Tddm,
    "tddm_paper": PaperTddm,
    "tddmv": partial(Tddm, per_size=True),
    "tddmv_paper": partial(PaperTddm, per_size=True),
    "efdm_typed": typed_efdm,
    "efdm_typed_paper": PaperTypedEfdm,
    "efdm_molecular": molecular,
    "fddm_molecular": partial(molecular, given_size=True),
}
METHODS |= {
    f"{name}_typed{recipe}": partial(one_hot, METHODS[f"{name}_paper"])
    for name in ("fddm", "idm", "tddm", "tddmv")
    for recipe in ("", "_paper")
}
