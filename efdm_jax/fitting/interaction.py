"""How near the points of a set lie, and whether they depend on each other."""

import numpy as np
from scipy.spatial import KDTree

from efdm_jax.classifier.features import Features
from efdm_jax.classifier.forest import FEWEST_ROWS, separate
from efdm_jax.sets import SetList, sizes_of

_MOST_SETS, _MOST_POINTS = 300, 200_000
_DONORS = 24
_BEYOND_CHANCE = 0.55  # for the lower end of the AUC's interval


def spacing_of(sets: SetList) -> float:
    """The median distance from a point to its nearest neighbour, ties aside."""
    gaps = np.concatenate([np.ones(1), *(KDTree(one).query(one, k=2)[0][:, 1] for one in sets if len(one) > 1)])
    return float(np.median(gaps[gaps > 0]))


def dependence_of(rng: np.random.Generator, sets: SetList) -> float:
    """The AUC of a classifier that tells these standardised sets from sets of independent points, or 0.5 for chance.

    Those points come from other sets of like size, as they lie or moved to the set's own centre, whichever is harder.
    """
    sets = [sets[row] for row in rng.permutation(len(sets)) if len(sets[row]) > 1]
    mapped, sets = sets[: len(sets) // 5], sets[len(sets) // 5 :]
    if len(sets) < 4 * FEWEST_ROWS:
        return 0.5
    sizes, features = sizes_of(sets), Features(mapped)
    count = int(np.clip(_MOST_POINTS / sizes.mean(), 2 * FEWEST_ROWS, min(_MOST_SETS, len(sets) // 2)))
    # The two sides share no set: a forest would take a twin of the same size and centre for a sign of the other side.
    real, aucs = features(sets[-count:]), []
    donors = [np.argsort(np.abs(np.log(sizes[:-count] / size)), kind="stable")[:_DONORS] for size in sizes[:count]]
    for centred in (True, False):
        mixed = [_mixed(rng, sets[row], [sets[one] for one in donors[row]], centred) for row in range(count)]
        found = separate(features(mixed), real)
        if found.low <= _BEYOND_CHANCE:
            return 0.5
        aucs.append(found.auc)
    return min(aucs)


def _mixed(rng: np.random.Generator, points: np.ndarray, donors: SetList, centred: bool) -> np.ndarray:
    pool = np.concatenate([one - centred * one.mean(axis=0) for one in donors])
    drawn = rng.choice(pool, len(points), replace=len(pool) < len(points))
    return drawn + centred * (points.mean(axis=0) - drawn.mean(axis=0))
