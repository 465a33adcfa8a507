"""The report on one run."""

from typing import Any

import jax
import numpy as np

from efdm_jax.data.dataset import Dataset, thin
from efdm_jax.evaluation.backtest import RULES
from efdm_jax.methods import method_entry
from efdm_jax.methods.protocol import Frames, SizeFirst
from efdm_jax.report import figures, html, mark_figures, process_figures
from efdm_jax.report.forecasts import backtest_figure
from efdm_jax.runs.run import Run
from efdm_jax.runs.storage import Trained
from efdm_jax.sampling.batches import BatchSampler
from efdm_jax.sampling.conditional import ConditionalSampler, Conditioning
from efdm_jax.sets import PointSets, SetList, sizes_of
from efdm_jax.tables.samples import Generated
from efdm_jax.threads import started


def render_report(
    name: str,
    trained: Trained,
    sampler: BatchSampler,
    metrics: dict[str, Any],
    sides: list[SetList],
    drawn: bool,
) -> str:
    """`sides` are the generated, the training and the test sets. The first were `drawn` here, or else were given."""
    run, sizes = trained.run, method_entry(trained.run.config.method).sizes
    generated, train, test = map(run.places, sides)
    paths = started(both_paths, run, sampler, test)  # compiles beside the drawing
    extent = figures.Extent.around(train, run.coords)
    pictures = {
        "examples": figures.examples(generated, test, extent),
        "sizes": figures.size_histogram(generated, train, test),
        "density": figures.density_maps(generated, train, test, extent),
        "counts": process_figures.count_maps(generated, train, extent),
    }
    if (found := metrics["classifier"]["model"])["clues"]:
        pictures["clues"] = process_figures.clues(found, generated, test, extent)
    if "backtest" in metrics:
        pictures["backtest"] = backtest_figure(metrics["backtest"])
    if trained.history:
        pictures["loss"] = figures.loss_curve(trained.history)
    if "skipped" not in metrics["spacing"]:
        pictures["spacing"] = process_figures.spacing_curves(metrics["spacing"])
    if len(run.coords) == 1:
        pictures["sequences"] = mark_figures.sequences(generated, train, test, extent)
    if marks := metrics.get("marks"):
        values = [np.concatenate(sets)[:, len(run.coords) :] for sets in (*sides[1:], sides[0])]
        pictures["marks"] = process_figures.mark_laws(run.point_columns, values)
        pictures["links"] = mark_figures.links(marks["links"])
        pictures |= {"curves": mark_figures.curves(marks["curves"])} if marks["curves"]["lines"] else {}
    if drawn and trained.dataset and run.covariates.columns:
        pictures["covariates"] = _by_covariate(sampler, trained.dataset, len(generated))
    urls = {key: html.picture(figure).url for key, figure in pictures.items()}
    urls["process"] = html.picture(figures.process(*paths.result())).url
    return html.render(
        "report/report.html",
        name=name,
        run=run,
        sizes_from="drawn" if isinstance(run.method, SizeFirst) and not run.room and sizes == "existence" else sizes,
        step=trained.step,
        seconds=trained.history[-1]["seconds"] if trained.history else None,
        metrics=metrics,
        rules=RULES,
        verdict=metrics["verdict"],
        pictures=urls,
    )


def _by_covariate(sampler: BatchSampler, dataset: Dataset, num: int) -> Any:
    drawn = Generated.joined(ConditionalSampler(sampler).generate(jax.random.key(0), num, None, Conditioning()))
    real = [(dataset.covariates[split], sizes_of(dataset.thinned(split))) for split in ("train", "test")]
    return process_figures.sizes_by_covariate(sampler.run.covariates.columns, [*real, (drawn.covariates, drawn.sizes)])


def both_paths(run: Run, sampler: BatchSampler, test: SetList) -> tuple[Frames, Frames]:
    """A real set of the upper quartile's size and one new set, at the same noise levels."""
    key = jax.random.key(0)
    whole = sampler.path(key, 0)
    reverse = Frames(*(array[figures.chosen_frames(np.asarray(whole.log_snrs))] for array in whole))
    real = thin(np.random.default_rng(0), sorted(test, key=len)[3 * len(test) // 4], run.summary.slots)
    padded = PointSets.from_list([run.space.standardise(real)], run.summary.slots)
    clean = PointSets(padded.points[0], padded.mask[0], np.zeros(run.summary.slots, int))
    forward = jax.jit(run.method.forward)(key, clean, reverse.log_snrs)
    return jax.device_get(forward), reverse
