"""A forest that tells the rows of two tables apart, and how well it does."""

from typing import NamedTuple

import numpy as np
import scipy  # it loads `stats` on first use, which spares sampling the wait

FEWEST_ROWS = 8  # on each side
_TREES, _FOLDS = 60, 5
_INFLATION = 1.4  # of the standard error: each row also trains the forests that score the others


class Separation(NamedTuple):
    auc: float  # 0.5 is chance, and 1 is never a mistake
    low: float  # of its 95% interval
    high: float
    suspicion: np.ndarray  # for each row of the first table: how sure a forest that never saw it is of its side
    importance: np.ndarray  # for each column


def separate(first: np.ndarray, second: np.ndarray) -> Separation:
    from sklearn.ensemble import ExtraTreesClassifier  # slow to import, and not needed for sampling
    from sklearn.model_selection import StratifiedKFold

    table, side = np.concatenate([first, second]), np.arange(len(first) + len(second)) < len(first)
    scores, importance = np.empty(len(table)), np.zeros(table.shape[1])
    for fold, (seen, unseen) in enumerate(StratifiedKFold(_FOLDS, shuffle=True, random_state=0).split(table, side)):
        forest = ExtraTreesClassifier(_TREES, min_samples_leaf=3, class_weight="balanced", random_state=fold)
        scores[unseen] = forest.fit(table[seen], side[seen]).predict_proba(table[unseen])[:, 1]
        importance += forest.feature_importances_
    return Separation(*auc_with_interval(scores[side], scores[~side]), scores[side], importance)


def auc_with_interval(first: np.ndarray, second: np.ndarray) -> tuple[float, float, float]:
    """The chance that a score of the first side is the higher of a pair, and Wilson's interval for it."""
    auc = scipy.stats.mannwhitneyu(first, second).statistic / (len(first) * len(second))
    # The trials for which a binomial share has the variance that the AUC has at chance.
    trials = 3 * len(first) * len(second) / (len(first) + len(second) + 1) / _INFLATION**2
    pull = 1.96**2 / trials
    centre, half = auc + pull / 2, np.sqrt(pull * auc * (1 - auc) + pull**2 / 4)
    return float(auc), float((centre - half) / (1 + pull)), float((centre + half) / (1 + pull))
