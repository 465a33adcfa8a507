"""Statistics of sets, the scores made from them, and comparisons of runs."""

from efdm_jax.aliases import former_names

__getattr__ = former_names(__name__)
