"""The paper's statistics of one set."""

import numpy as np
from scipy.spatial import KDTree

from efdm_jax.sets import SetList

STATISTICS = ("mean", "var", "skew", "kurt", "nn1")


def set_statistics(sets: SetList) -> dict[str, np.ndarray]:
    """For each statistic an array (sets, dim), or (sets, 1) for NN1. NaN marks a set too small to have it.

    Moments are those of the points themselves, with no small-sample correction. The mean needs one point, variance
    and NN1 two, skew three and kurtosis four; the last two also need points that differ along the axis.
    """
    dim = sets[0].shape[1]
    table = {name: np.full((len(sets), 1 if name == "nn1" else dim), np.nan) for name in STATISTICS}
    for row, points in enumerate(sets):
        if len(points) < 1:
            continue
        table["mean"][row] = points.mean(axis=0)
        if len(points) < 2:
            continue
        offsets = points - table["mean"][row]
        table["var"][row] = variance = np.mean(offsets**2, axis=0)
        table["nn1"][row] = KDTree(points).query(points, k=2)[0][:, 1].mean()
        scores = offsets / np.sqrt(np.where(np.ptp(points, axis=0) > 0, variance, np.nan))
        if len(points) >= 3:
            table["skew"][row] = np.mean(scores * scores * scores, axis=0)
        if len(points) >= 4:
            table["kurt"][row] = np.mean((scores * scores) ** 2, axis=0) - 3
    return table
