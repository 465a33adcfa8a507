"""Many weighted points as a few Gaussians, by splitting in rounds. Each round is a few passes over the points."""

from collections.abc import Iterator

import numpy as np

_ROUNDS = (2, 4, 8, 16, 32, 48, 64, 96, 128, 160)  # the number of clusters after each


def clusters(places: np.ndarray, weights: np.ndarray, finest: float) -> Iterator[tuple[np.ndarray, ...]]:
    """Weights, means and variances, ever finer. A cluster narrower than `finest` stays whole, and some are empty."""
    owner, count, axes = np.zeros(len(places), np.intp), 1, places.T.copy()
    moments = np.vstack([weights, weights * axes, weights * axes**2])
    for then in (*_ROUNDS, None):
        mass, *sums = (np.bincount(owner, row, count) for row in moments)
        means, squares = np.split(np.array(sums) / (mass + 1e-300), 2)
        variances = (squares - means**2).clip(0)
        yield mass, means.T, variances.T
        if then is None:
            return
        widest, spread = variances.argmax(axis=0), np.sqrt(variances.max(axis=0))
        chosen = np.argsort(-mass * (spread - finest).clip(0), kind="stable")[: then - count]
        cuts, twins = np.full(count, np.inf), np.arange(count)
        cuts[chosen] = np.where(spread > finest, means[widest, np.arange(count)], np.inf)[chosen]
        twins[chosen] = np.arange(count, then)
        owner, count = np.where(axes[widest[owner], np.arange(len(owner))] > cuts[owner], twins[owner], owner), then
