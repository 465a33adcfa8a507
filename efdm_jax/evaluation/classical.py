"""Two classical models to compare with: independent points from a kernel estimate of the density."""

import numpy as np
from scipy.spatial.distance import cdist
from scipy.special import logsumexp

from efdm_jax.data.collection import split_rows
from efdm_jax.runs.run import Run
from efdm_jax.sets import SetList, sizes_of

_BANDWIDTHS = np.geomspace(1e-3, 1, 19)  # in standard deviations
_KERNELS, _HELD_OUT = 10_000, 500
_STRAY_SHARE = 0.01  # of the held-out points, the least likely have no say; one far point would widen every kernel


class KernelEstimate:
    """Gaussian kernels on training points, of the width under which validation points are most likely."""

    def __init__(self, run: Run, train: SetList, validation: SetList) -> None:
        rng, self._run, self._sizes = np.random.default_rng(0), run, sizes_of(train)
        self._centres = rng.permutation(run.space.encode(rng, np.concatenate(train)))[:_KERNELS]
        held_out = rng.permutation(run.space.encode(rng, np.concatenate(validation)))[:_HELD_OUT]
        squares = cdist(held_out, self._centres, "sqeuclidean")

        def fit(width: float) -> float:
            densities = logsumexp(-squares / (2 * width**2), axis=1) - held_out.shape[1] * np.log(width)
            return float(np.sort(densities)[int(_STRAY_SHARE * len(densities)) :].sum())

        self.bandwidth = float(max(_BANDWIDTHS[::-1], key=fit))

    def sets(self, seed: int, num: int, poisson: bool) -> SetList:
        """Sizes are Poisson, or else those of training sets. Points are rounded and confined as the run's are."""
        rng = np.random.default_rng([seed, poisson])
        sizes = rng.poisson(self._sizes.mean(), num) if poisson else rng.choice(self._sizes, num)
        return split_rows(self._run.decode(rng.normal(rng.choice(self._centres, sizes.sum()), self.bandwidth)), sizes)


CLASSICAL = {"Poisson, kernel density": True, "Real sizes, kernel density": False}  # label -> Poisson sizes
