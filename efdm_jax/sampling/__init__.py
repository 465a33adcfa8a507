"""Many sets from a trained run, under what the user has fixed."""

from efdm_jax.aliases import former_names

__getattr__ = former_names(__name__)
