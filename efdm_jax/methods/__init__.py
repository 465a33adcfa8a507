"""Generative methods: each is `init`, `loss` and `sample` behind `protocol.Method`."""

from collections.abc import Callable
from functools import partial

from efdm_jax.methods.efdm import Efdm
from efdm_jax.methods.efdm_paper import PaperEfdm
from efdm_jax.methods.fddm import Fddm, idm
from efdm_jax.methods.fddm_paper import PaperFddm
from efdm_jax.methods.protocol import Method
from efdm_jax.methods.tddm import Tddm
from efdm_jax.methods.tddm_paper import PaperTddm

# Called with the network, the problem, and the other keys of `config.method`.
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
}
