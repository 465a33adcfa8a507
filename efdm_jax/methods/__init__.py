"""Generative methods: each is `init`, `loss` and `sample` behind `protocol.Method`."""

from collections.abc import Callable

from efdm_jax.methods.efdm import Efdm
from efdm_jax.methods.efdm_paper import PaperEfdm
from efdm_jax.methods.protocol import Method

# Called with the network, the problem, and the other keys of `config.method`.
METHODS: dict[str, Callable[..., Method]] = {"efdm": Efdm, "efdm_paper": PaperEfdm}
