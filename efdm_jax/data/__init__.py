"""From rows to sets: the collection, cleaning, the window, the split, and the synthetic process."""

from efdm_jax.aliases import former_names

__getattr__ = former_names(__name__)
