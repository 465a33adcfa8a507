"""What is fitted to typed sets before training: which classes of slot there are, and how common each is."""

import numpy as np

from efdm_jax.diffusion.typed import Typing
from efdm_jax.fitting.interaction import spacing_of
from efdm_jax.sets import SetList, sizes_of

_UNSEEN = 0.1  # the count given to a class that no training set has


def fit_typing(sets: SetList, traits: np.ndarray, slots: int) -> Typing:
    """The sets are standardised, and their last column is a row of `traits`."""
    sizes = sizes_of(sets)
    counts = np.bincount(np.concatenate(sets)[:, -1].astype(int), minlength=len(traits))
    sizes = sizes.clip(max=slots)
    law = np.append(slots * len(sizes) - sizes.sum(), counts) + _UNSEEN
    spacing = spacing_of([rows[:, :-1] for rows in sets[:500]])
    fitted = law / law.sum(), np.bincount(sizes, minlength=slots + 1) / len(sizes), spacing
    return Typing(traits, *(np.asarray(array, np.float32) for array in fitted))
