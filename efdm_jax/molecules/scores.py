"""The scores of generated molecules beside those of real ones: the paper's two tables for QM9, and a few more."""

from typing import Any

import numpy as np
from scipy.spatial.transform import Rotation
from scipy.stats import wasserstein_distance

from efdm_jax.data.dataset import Dataset
from efdm_jax.evaluation.distances import mean_of_defined, w1
from efdm_jax.evaluation.published import published_molecule_rows
from efdm_jax.evaluation.scores import deviation
from efdm_jax.evaluation.statistics import set_statistics
from efdm_jax.molecules.chemistry import chemistry, element_counts, known_smiles
from efdm_jax.runs.run import Run
from efdm_jax.sets import SetList

_SPATIAL = ("var", "skew", "kurt", "nn1")


class Scorer:
    """Holds what is needed of the real molecules, which takes a while to work out."""

    def __init__(self, run: Run, dataset: Dataset) -> None:
        self.elements, self._scale = run.types, run.space.scale
        self._train, self._test = dataset.train, dataset.test
        self._known = known_smiles(dataset.train, self.elements)
        self._statistics = self._spatial(dataset.test, seed=0)
        self._counts = element_counts(dataset.test, self.elements)

    def _spatial(self, molecules: SetList, seed: int) -> dict[str, np.ndarray]:
        """Moments along an axis depend on how a molecule lies, so each is first turned at random."""
        turns = Rotation.random(len(molecules), np.random.default_rng(seed)).as_matrix()
        return set_statistics([atoms[:, :3] @ turn / self._scale for atoms, turn in zip(molecules, turns, strict=True)])

    def _distances(self, molecules: SetList) -> dict[str, float | None]:
        statistics, counts = self._spatial(molecules, seed=1), element_counts(molecules, self.elements)
        pairs = zip(self.elements, counts.T, self._counts.T, strict=True)
        return {
            **{f"{name}_w1": w1(statistics[name], self._statistics[name]) for name in _SPATIAL},
            "size_w1": float(wasserstein_distance(counts.sum(axis=1), self._counts.sum(axis=1))),
            **{f"count_{element}_w1": float(wasserstein_distance(ours, real)) for element, ours, real in pairs},
        }

    def scores(self, draws: list[SetList]) -> dict[str, Any]:
        """Mean and standard deviation of each figure over the draws."""
        each = [chemistry(molecules, self.elements, self._known) | self._distances(molecules) for molecules in draws]
        mean, spread = (
            {key: reduce([one[key] for one in each]) for key in each[0]} for reduce in (mean_of_defined, deviation)
        )
        return {"mean": mean, "spread": spread, "draws": each}

    def real(self, count: int) -> dict[str, Any]:
        """The chemistry of `count` test molecules, and how far as many training ones are from all test molecules."""
        shares = chemistry(self._test[:count], self.elements, self._known)
        return {"mean": shares | self._distances(self._train[:count]), "spread": {}}


def summary(run: Run, dataset: Dataset, scorer: Scorer, count: int, rows: list[dict[str, Any]]) -> dict[str, Any]:
    """What metrics.json and comparison.json hold. Each row has a label and what `Scorer.scores` gives."""
    return {
        "sets": {"generated": count, "train": len(dataset.train), "test": len(dataset.test)},
        "elements": list(scorer.elements),
        "rows": rows,
        "real": scorer.real(count),
        "published": published_molecule_rows() if run.config.data.source == "qm9" else [],
    }
