"""A run's view of dated events: the past of each period, and the history that is fitted to those."""

import dataclasses
from typing import Any

import numpy as np

from efdm_jax.data.collection import SPLITS
from efdm_jax.data.dataset import Dataset, kept_size
from efdm_jax.data.timeline import Records, Timeline
from efdm_jax.diffusion.counts import log_chance, widened
from efdm_jax.errors import EfdmError
from efdm_jax.fitting.counts import Examples, fit_counts
from efdm_jax.fitting.history import History, period_features, size_features
from efdm_jax.fitting.influence import Bands, Past, mark_terms
from efdm_jax.fitting.kernels import fit_places, fit_rates
from efdm_jax.runs.run import Run
from efdm_jax.sets import sizes_of
from efdm_jax.training.stages import stage

_FRACTIONS, _EXAMPLES, _WIDTH = 128, 256, 32
_WIDENINGS = np.linspace(1, 1.6, 13)
_PLACE_PERIODS = (100, 1200)  # the fewest and the most to which the places' kernel is fitted


class Histories:
    def __init__(self, run: Run, timeline: Timeline) -> None:
        self.timeline, self._records, self._lags = timeline, Records(timeline, run.config.data), run.config.data.history
        self._places, self._terms = as_events(run, timeline.rows)

    def __call__(self, period: int) -> Past:
        rows, recorded = self.timeline.before(period, self._lags), self._records.before(period, self._lags)
        return Past(period - self.timeline.moments[rows], self._places[rows], self._terms[rows], recorded)


def as_events(run: Run, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The standardised places of rows, and the terms of their marks."""
    dim, marks = len(run.coords), sum(not column.days for column in run.marks.columns)
    return run.space.standardise(rows[:, :dim]), mark_terms(run.marks, rows[:, dim : dim + marks])


def features_of(run: Run, dataset: Dataset, split: str, rows: Any = slice(None)) -> np.ndarray:
    """Those of the covariates of real sets, and then any prior."""
    features = run.covariates.features(dataset.covariates_of(split)[rows])
    if run.history is None or dataset.timeline is None:
        return features
    histories, periods = Histories(run, dataset.timeline), dataset.periods[split][rows]
    priors = [run.history.priors(at, histories(at), own[None]) for at, own in zip(periods, features, strict=True)]
    return np.hstack([features, np.concatenate(priors)])


@stage("Fitting the history")
def fit_history(run: Run, dataset: Dataset, steps: int) -> History:
    """The places' kernel is fitted to the validation periods, since the pooled density has seen the others."""
    assert dataset.timeline is not None
    options, rng, count = run.config.data, np.random.default_rng(run.config.data.seed), len(dataset.train)
    sets, periods = dataset.train + dataset.validation, np.concatenate([dataset.periods[one] for one in SPLITS[:2]])
    if options.history >= (span := np.ptp(periods[:count]) + 1):
        raise EfdmError(f"The training sets span {span:,} {options.every}s, too few for --history={options.history}.")
    histories, moments = Histories(run, dataset.timeline), dataset.timeline.moments
    fractions = np.quantile(moments[moments < periods.max() + 1] % 1, (np.arange(_FRACTIONS) + 0.5) / _FRACTIONS)
    bands, usual = Bands(options.history, options.every == "day", fractions), float(sizes_of(dataset.train).mean())

    levels, doubts = map(
        np.stack, zip(*((bands.levels(past, usual), past.doubts) for past in map(histories, periods)), strict=True)
    )
    covariates = run.covariates.features(np.concatenate([dataset.covariates_of(one) for one in SPLITS[:2]]))
    features = period_features(bands, periods, covariates, doubts)
    sizes = np.array([kept_size(len(one), dataset.keep) for one in sets])
    rates = fit_rates(levels, features, sizes)
    table = size_features(rates, levels, features)
    network = fit_counts(
        rng, Examples(table[:count], sizes[:count]), Examples(table[count:], sizes[count:]), steps, _WIDTH
    )
    laws = network(table[count:])
    widening = max(_WIDENINGS, key=lambda factor: float(log_chance(widened(laws, factor), sizes[count:]).sum()))

    filled = np.argsort(periods)[sizes[np.argsort(periods)] > 0]
    latest = rng.permutation(filled[-max(int(np.sum(filled >= count)), _PLACE_PERIODS[0]) :])[: _PLACE_PERIODS[1]]
    followed = [(histories(periods[row]), as_events(run, sets[row])[0]) for row in latest]
    places, scales = fit_places(rng, bands, run.summary.reference, followed, rates.kernel.terms)

    everywhere = as_events(run, np.concatenate(sets))[0]
    extent = np.stack([everywhere.min(axis=0), everywhere.max(axis=0)]) + np.ptp(everywhere, axis=0) * [[-0.5], [0.5]]
    lull = int(np.diff(np.flatnonzero(np.r_[1, sizes[np.argsort(periods)], 1])).max()) - 1
    ranks = ((np.arange(min(_EXAMPLES, count)) + 0.5) / min(_EXAMPLES, count) * count).astype(int)
    rows = np.argsort(table[:count, 0])[ranks]
    history = History(bands, usual, lull, extent, rates, network, widening, places, scales, np.empty(0), rows)
    examples = features_of(dataclasses.replace(run, history=history), dataset, "train", rows)
    return dataclasses.replace(history, examples=examples[:, covariates.shape[1] :])
