"""Forecasts of the test periods, each from the events before it, beside simple rules."""

import itertools
from collections.abc import Iterable, Iterator
from typing import Any

import jax
import numpy as np

from efdm_jax.data.collection import SPLITS
from efdm_jax.data.dataset import Dataset
from efdm_jax.evaluation.skill import GRIDS, Grids, crps, randomised_rank, resampled_periods, with_interval
from efdm_jax.runs.run import Run
from efdm_jax.sampling.batches import BatchSampler
from efdm_jax.sampling.forecasts import Forecaster
from efdm_jax.sets import SetList
from efdm_jax.tables.periods import PER_YEAR, first_day

RULES = {"training": "resampled training periods", "recent": "recent periods", "weekday": "the same weekday"}
BANDS = (0.05, 0.25, 0.5, 0.75, 0.95)
_MOST_PERIODS, _STRETCH = 600, 30
_SETS, _RULE_SETS = 100, 200


class Backtest:
    """Of a run's test periods, in order of time. Where there are more than `most`, evenly spread stretches count."""

    def __init__(self, run: Run, dataset: Dataset, most: int = _MOST_PERIODS, split: str = "test") -> None:
        self._every, sets = run.config.data.every, [one for name in SPLITS for one in run.places(dataset.thinned(name))]
        periods = np.concatenate([dataset.periods[name] for name in SPLITS])
        self._grids, order = Grids(np.concatenate(sets)), np.argsort(periods)
        self._periods, self._counts = periods[order], self._grids.counts(sets)[order]
        self._training, tested = len(dataset.train), np.sort(dataset.periods[split])
        starts = np.linspace(0, len(tested) - _STRETCH, max(most // _STRETCH, 1)).astype(int)
        self.tested = tested if len(tested) <= most else tested[(starts[:, None] + np.arange(_STRETCH)).ravel()]
        self._available = len(tested)

    def _rules(self, rng: np.random.Generator, row: int) -> Iterator[tuple[str, np.ndarray]]:
        """A recent period is at a lag that is log-uniform up to a year."""
        yield "training", rng.integers(self._training, size=_RULE_SETS)
        lags = self._periods[row] - self._periods[:row]
        for name, step in {"recent": 1, **({"weekday": 7} if self._every == "day" else {})}.items():
            odds = np.log1p(step / lags) * np.where((lags % step == 0) & (lags <= PER_YEAR[self._every]), 1, 1e-9)
            yield name, rng.choice(row, _RULE_SETS, p=odds / odds.sum())

    def scores(self, forecasts: dict[str, Iterable[SetList]]) -> dict[str, Any]:
        """Each of `forecasts` gives the places of two or more sets for each tested period. One is named "model"."""
        rng, errors = np.random.default_rng(0), {}  # type: ignore[var-annotated]
        ranks, bands, rows = {}, [], np.searchsorted(self._periods, self.tested)  # type: ignore[var-annotated]
        for row, *drawn in zip(rows, *forecasts.values(), strict=True):
            sides = dict(zip(forecasts, map(self._grids.counts, drawn), strict=True))
            for name, counts in (sides | {name: self._counts[at] for name, at in self._rules(rng, row)}).items():
                errors.setdefault(name, []).append(crps(counts, self._counts[row]))
                ranks.setdefault(name, []).append(
                    randomised_rank(rng, counts.sum(axis=(1, 2)), self._counts[row].sum())
                )
            bands.append(np.quantile(sides["model"].sum(axis=(1, 2)), BANDS))

        weights = resampled_periods(rng, len(rows))
        yardstick = weights @ errors.pop("training") + 1e-12
        skills = {name: 1 - (weights @ values + 1e-12) / yardstick for name, values in errors.items()}
        means = {"training": 0 * yardstick[:, 0]} | {name: skill.mean(axis=1) for name, skill in skills.items()}
        best = max((name for name in means if name in RULES), key=lambda name: means[name][0])
        inside = {name: np.abs(np.array(values) - 0.5) <= 0.45 for name, values in ranks.items()}
        return {
            "periods": {"tested": len(rows), "available": self._available, "sets": len(drawn[0])},
            "grids": list(GRIDS),
            "skill": {name: list(map(with_interval, (*skill.T, means[name]))) for name, skill in skills.items()},
            "best_rule": best,
            "lead": {name: with_interval(means["model"] - mean) for name, mean in means.items() if name != "model"},
            "coverage": {name: with_interval(weights @ one / weights.sum(axis=1)) for name, one in inside.items()},
            "ranks": np.histogram(ranks["model"], 10, (0, 1))[0].tolist(),
            "dates": first_day(self.tested, self._every).astype(str).tolist(),
            "counts": self._counts[rows].sum(axis=(1, 2)).tolist(),
            "bands": np.round(bands, 2).tolist(),
        }


def model_forecasts(
    sampler: BatchSampler, dataset: Dataset, periods: Any, num: int, marks: bool = False
) -> Iterator[SetList]:
    assert dataset.timeline is not None
    forecasts = Forecaster(sampler, jax.random.key(0))(dataset.timeline, periods.tolist(), num)
    for _, parts in itertools.groupby(forecasts, key=lambda one: one.period):
        sets = [points for part in parts for points in part.sets]
        yield sets if marks else sampler.run.places(sets)


def backtest(sampler: BatchSampler, dataset: Dataset, num: int) -> dict[str, Any]:
    test = Backtest(sampler.run, dataset)
    return test.scores({"model": model_forecasts(sampler, dataset, test.tested, int(np.clip(num, 2, _SETS)))})
