"""The scores of generated molecules beside those of real ones: the paper's two tables for QM9, and a few more."""

from typing import Any

import numpy as np
from scipy.spatial.transform import Rotation
from scipy.stats import wasserstein_distance

from efdm_jax.data.dataset import Dataset
from efdm_jax.evaluation.distances import mean_of_defined, w1
from efdm_jax.evaluation.scores import deviation
from efdm_jax.evaluation.statistics import STATISTICS, set_statistics
from efdm_jax.molecules.chemistry import PROTOCOL_ELEMENTS, by_edm, by_valence, chemistry, element_counts, known_smiles
from efdm_jax.molecules.outside import CHECKED, outside_scores
from efdm_jax.runs.run import Run
from efdm_jax.sets import SetList

RULES = {"valence": by_valence, "edm": by_edm}
BY_BOTH_RULES = ("atom_stability", "molecule_stability", "validity")
_QM9_HEAVY_ATOMS, _FEW_IONS = 9, 0.02
_SPATIAL = ("var", "skew", "kurt", "nn1")
# Three shares, four spatial distances, and the distances of the counts of C, H, N, O and F.
_QM9 = {
    "EFDM": (0.968, 0.766, 0.920, 0.074, 0.031, 0.043, 0.005, 0.0465, 0.1259, 0.0383, 0.0262, 0.0058),
    "FDDM": (0.902, 0.309, 0.665, 0.075, 0.035, 0.053, 0.006, 0.0625, 0.2667, 0.0735, 0.0534, 0.0176),
    "TDDM": (0.966, 0.735, 0.867, 0.398, 0.072, 0.104, 0.009, 0.0990, 1.1771, 0.0489, 0.0456, 0.0137),
}


class Scorer:
    """Holds what is needed of the real molecules, which takes a while to work out."""

    def __init__(self, run: Run, dataset: Dataset) -> None:
        self.elements, self._scale = run.types, run.space.scale
        self._is_qm9 = run.config.data.source == "qm9"
        self._train, self._test = dataset.train, dataset.test
        # QM9 is scored as it is in the literature. Molecules like its own get the figures of the other rule too.
        self._rule, self._other = ("edm", "valence") if self._is_qm9 else ("valence", "edm")
        self._known = known_smiles(dataset.train, self.elements, RULES[self._rule])
        self._statistics = self._spatial(dataset.test, seed=0)
        self._counts = element_counts(dataset.test, self.elements)
        heavy = self._counts[:, np.not_equal(self.elements, "H")].sum(axis=1)
        self._both = set(self.elements) <= set(PROTOCOL_ELEMENTS) and heavy.max() <= _QM9_HEAVY_ATOMS
        charged = (sum(RULES[self._rule](one, self.elements).charges) != 0 for one in dataset.train[:1000])
        self._ions = bool(np.mean(list(charged)) > _FEW_IONS)

    def _chemistry(self, molecules: SetList) -> dict[str, Any]:
        shares = chemistry(molecules, self.elements, self._known, RULES[self._rule])
        other = chemistry(molecules, self.elements, set(), RULES[self._other]) if self._both else {}
        return shares | {f"{self._other}_{key}": other[key] for key in BY_BOTH_RULES if other}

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
        each = [self._chemistry(molecules) | self._distances(molecules) for molecules in draws]
        mean, spread = (
            {key: reduce([one[key] for one in each]) for key in each[0]} for reduce in (mean_of_defined, deviation)
        )
        mean |= outside_scores(draws[0][:CHECKED], self.elements, self._ions)
        return {"mean": mean, "spread": spread, "draws": each}

    def real(self, count: int) -> dict[str, Any]:
        """The chemistry of `count` test molecules, and how far as many training ones are from all test molecules."""
        shares = self._chemistry(self._test[:count])
        shares |= outside_scores(self._test[: min(count, CHECKED)], self.elements, self._ions)
        return {"mean": shares | self._distances(self._train[:count]), "spread": {}}

    def table(self, count: int, rows: list[dict[str, Any]]) -> dict[str, Any]:
        """What metrics.json and comparison.json hold. Each row has a label and what `scores` gives."""
        return {
            "sets": {"generated": count, "train": len(self._train), "test": len(self._test)},
            "elements": list(self.elements),
            "bond_rule": self._rule,
            "rows": rows,
            "real": self.real(count),
            "published": _published_rows() if self._is_qm9 else [],
        }


def _published_rows() -> list[dict[str, Any]]:
    """Its TDDM is the graph network that TDDM's authors released."""
    keys = ("atom_stability", "molecule_stability", "validity", *(f"{name}_w1" for name in STATISTICS[1:]))
    keys += tuple(f"count_{element}_w1" for element in "CHNOF")
    return [{"label": label, "mean": dict(zip(keys, figures, strict=True))} for label, figures in _QM9.items()]
