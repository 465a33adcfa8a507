"""The slots within which a set's existence diffuses: those of its points, and some spare ones.

All N slots would make each set cost what the largest does. So each absent slot stays open only by a chance, and the
others are shown to be absent. That a slot is open then speaks for its presence, by one over that chance, and the
process is otherwise that in N slots.
"""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from efdm_jax.shapes import Array

_SPARE = 4.0  # slots, for each root of the mean size


class Room(NamedTuple):
    slots: int
    opening: float  # the chance that an absent slot stays open
    share: float  # of the training sets, those whose existence is in doubt

    @classmethod
    def of(cls, slots: int, mean_size: float, share: float) -> "Room":
        return cls(slots, min(_SPARE * math.sqrt(mean_size + 1) / max(slots - mean_size, 1), 1.0), share)

    def most(self, size: Any) -> Any:
        """No more slots than these are drawn for a set of this size."""
        mean = self.opening * np.maximum(self.slots - size, 0)
        return np.minimum(size + np.ceil(mean + 3 * np.sqrt(mean * (1 - self.opening))), self.slots).astype(int)

    def draw(self, key: Array, size: Array) -> Array:
        """The spare slots are binomial, and drawn as if normal, since that is far quicker to compile."""
        mean, noise = self.opening * (self.slots - size).clip(0), jax.scipy.special.ndtri(_chances(key)[0])
        spare = mean + jnp.sqrt(mean * (1 - self.opening)) * noise.clip(-2.9, 2.9)
        return jnp.minimum(size + jnp.rint(spare.clip(0)), self.slots).astype(jnp.int32)

    def in_training(self, key: Array, size: Array) -> Array:
        """From the key of a set's loss. It is 0 for a set whose existence is given."""
        return self.draw(key, size) * (_chances(key)[1] < self.share) * (size <= self.slots)

    def law(self, size_law: np.ndarray) -> np.ndarray:
        """Roughly that of the slots which training sets need, up to the most."""
        sizes = np.arange(len(size_law))
        usual = np.rint(sizes + self.opening * (self.slots - sizes)).astype(int)
        weights = np.append((1 - self.share) * size_law, self.share * size_law)
        return np.bincount(np.append(sizes, usual), weights, self.most(sizes).max() + 1)


def _chances(key: Array) -> Array:
    """Two uniform numbers. A key that was split or folded is random itself, and each draw takes long to compile."""
    return ((jax.random.key_data(key)[:2] >> 9) + 0.5) / 2**23
