"""The page on a forecast, and the report's figure on a backtest."""

import collections
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import PowerNorm
from matplotlib.figure import Figure

from efdm_jax.data.timeline import Records, Timeline
from efdm_jax.evaluation.backtest import BANDS
from efdm_jax.report import html
from efdm_jax.report.figures import GENERATED, REAL, TRAINING, Extent
from efdm_jax.runs.run import Run
from efdm_jax.sampling.earlier import history_of
from efdm_jax.sampling.forecasts import Forecast
from efdm_jax.sets import sizes_of
from efdm_jax.tables.periods import first_day

_CELLS, _EARLIER, _LISTED, _SHOWN = 48, 30, 31, 180


def backtest_figure(scores: dict[str, Any]) -> Figure:
    """The tested periods stand side by side, whatever lies between them."""
    figure = Figure(figsize=(11, 3.8), layout="constrained")
    series, ranks = figure.subplots(1, 2, width_ratios=(3.4, 1))
    dates, bands, counts = (scores[key][-_SHOWN:] for key in ("dates", "bands", "counts"))
    _draw_bands(series, np.arange(len(dates)), np.array(bands))
    series.plot(counts, ".", color=REAL, markersize=4, label="What happened", clip_on=False)
    _finish(figure, series, dict(enumerate(dates)), max(*counts, np.max(bands)) / (np.median(counts) + 1))
    ranks.stairs(
        100 * np.array(scores["ranks"]) / sum(scores["ranks"]), np.linspace(0, 1, 11), fill=True, color=TRAINING
    )
    ranks.axhline(10, color="black", linewidth=0.8)
    ranks.set(xlabel="Rank of the true count", ylabel="% of periods", xlim=(0, 1))
    ranks.spines[["top", "right"]].set_visible(False)
    return figure


def _draw_bands(axes: Axes, at: np.ndarray, bands: np.ndarray) -> None:
    for (low, high), alpha, label in (((0, 4), 0.2, "Central 90%"), ((1, 3), 0.35, "Central 50%")):
        axes.bar(at, bands[:, high] - bands[:, low], 1, bands[:, low], color=GENERATED, alpha=alpha, label=label)
    axes.hlines(bands[:, 2], at - 0.5, at + 0.5, color=GENERATED, label="Median")


def _finish(figure: Figure, axes: Axes, dates: dict[int, str], spread: float) -> None:
    ticks = list(dates)[:: len(dates) // 6 + 1]
    axes.set_xticks(ticks, [dates[tick] for tick in ticks])
    if spread > 8:
        axes.set_yscale("symlog", linthresh=10)
        axes.yaxis.set_major_formatter("{x:,.0f}")
    axes.set(ylabel="Events")
    axes.set_ylim(bottom=0)
    axes.spines[["top", "right"]].set_visible(False)
    figure.legend(*axes.get_legend_handles_labels(), frameon=False, ncols=4, loc="outside upper center")


class ForecastPage:
    """It counts the forecasts as they pass. Of those for one period, the latest to be issued is shown."""

    def __init__(self, run: Run, timeline: Timeline, num: int) -> None:
        self._run, self._timeline, self._num = run, timeline, num
        low, high = run.space.unstandardise(history_of(run).extent)[:, :2]
        margin = np.where(high > low, 0.23 * (high - low), -1)  # the extent is twice the training area
        self._extent = Extent(run.coords[:2], np.stack([low + margin, high - margin], axis=-1))
        self._edges = [np.linspace(low, high, _CELLS + 1) for low, high in self._extent.limits]
        self._origins: dict[int, int] = {}
        self._sizes: dict[int, list[int]] = collections.defaultdict(list)
        self._cells: dict[int, Any] = collections.defaultdict(int)

    def counted(self, forecast: Forecast) -> Forecast:
        if self._origins.get(period := forecast.period) != forecast.origin:
            self._origins[period], self._sizes[period], self._cells[period] = forecast.origin, [], 0
        self._sizes[period] += sizes_of(forecast.sets).tolist()
        self._cells[period] += np.histogramdd(np.concatenate(forecast.sets)[:, : len(self._edges)], self._edges)[0]
        return forecast

    def render(self, name: str) -> str:
        every, periods = self._run.config.data.every, np.array(sorted(self._sizes))
        bands = np.quantile([self._sizes[period] for period in periods], BANDS, axis=1, method="nearest").T
        means = [np.mean(self._sizes[period]) for period in periods]
        rows = list(zip(first_day(periods, every), means, bands.tolist(), strict=True))
        figures = {"map": self._map(), "counts": self._counts(periods, bands)}
        pictures = {key: html.picture(figure).url for key, figure in figures.items()}
        values = {"name": name, "every": every, "num": self._num, "keep": self._run.config.data.keep}
        return html.render("report/forecast.html", rows=rows, listed=_LISTED, pictures=pictures, **values)

    def _map(self) -> Figure:
        figure, cells = Figure(figsize=(8, 6), layout="constrained"), sum(self._cells.values()) / self._num
        axes = figure.subplots()
        if len(self._edges) == 1:
            axes.stairs(cells, self._edges[0], fill=True, color=GENERATED)
        else:
            mesh = axes.pcolormesh(*self._edges, np.transpose(cells), cmap="magma_r", norm=PowerNorm(0.4, 0))
            figure.colorbar(mesh, label="Expected events in a cell")
        self._extent.label(axes)
        return figure

    def _counts(self, periods: np.ndarray, bands: np.ndarray) -> Figure:
        figure = Figure(figsize=(11, 3.6), layout="constrained")
        axes, moments, options = figure.subplots(), self._timeline.moments, self._run.config.data
        shown = np.arange(periods[0] - _EARLIER, periods[-1] + 1)
        known = shown[shown <= max(moments[-1], periods[0] - 1)]
        seen = known[Records(self._timeline, options).before(known[-1] + 1, len(known))[::-1]]
        counts = (np.searchsorted(moments, seen + 1) - np.searchsorted(moments, seen)) * options.keep
        _draw_bands(axes, periods, bands)
        axes.plot(seen, counts, ".", color=REAL, label="In the data", clip_on=False)
        dates = dict(zip(shown.tolist(), first_day(shown, options.every).astype(str), strict=True))
        _finish(figure, axes, dates, max(counts.max(initial=0), bands.max()) / (np.median([*counts, bands[0, 2]]) + 1))
        return figure
