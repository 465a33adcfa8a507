"""The files of `efdm compare`: a page, its figures, and the table as JSON, CSV and LaTeX."""

from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.colors import to_rgb
from matplotlib.figure import Figure

from efdm_jax.evaluation.comparison import Comparison
from efdm_jax.evaluation.distances import size_bin_starts
from efdm_jax.report import figures, html, table
from efdm_jax.sets import sizes_of
from efdm_jax.tables.files import replacing, write_json, write_text

FILES = (
    *(f"comparison.{ending}" for ending in ("json", "csv", "tex", "html")),
    *(f"comparison-{name}.{ending}" for name in ("sets", "sizes") for ending in ("png", "svg")),
)


def write_comparison(folder: Path, scores: dict[str, Any], **texts: str) -> None:
    """`texts` are by the ending of their file."""
    write_json(folder / "comparison.json", scores)
    for ending, text in texts.items():
        write_text(folder / f"comparison.{ending}", text)


def render_comparison(folder: Path, comparison: Comparison) -> str:
    """Its figures go into the folder too."""
    scores = comparison.scores
    images = {"sets": html.picture(_sets_by_size(comparison)), "sizes": html.picture(_size_histograms(comparison))}
    for name, image in images.items():
        with replacing(folder / f"comparison-{name}.{image.ending}") as scratch:
            scratch.write_bytes(image.content)
    return html.render(
        "report/comparison.html",
        scores=scores,
        sections=table.sections(scores),
        headings=table.HEADINGS,
        coords=comparison.coords,
        pictures={name: image.url for name, image in images.items()},
    )


def _sets_by_size(comparison: Comparison) -> Figure:
    extent = figures.Extent.around(comparison.train, comparison.coords)
    starts = size_bin_starts(sizes_of(comparison.test))
    rows = 1 + len(comparison.examples)
    figure = Figure(figsize=(11, 0.4 + figures.row_height(comparison.examples, 1.4) * rows), layout="constrained")
    widths = [1 + 0.15 * len(starts)] + [1] * (len(starts) - 1)  # the first has the names
    for index, panel in enumerate(figure.subfigures(1, len(starts), False, 0.04, width_ratios=widths)[0]):
        panel.suptitle(figures.size_range(starts, index), fontsize=11)
        shown = figures.first_in_range(comparison.test, starts, index)
        lines = [("Real", shown, figures.REAL)] + [
            (label, figures.nearest_in_size(sets, shown, starts, index), figures.GENERATED)
            for label, sets in comparison.examples.items()
        ]
        for row, (label, sets, color) in zip(panel.subplots(rows, figures.EXAMPLES), lines, strict=True):
            figures.draw_examples(row, sets, extent, (*to_rgb(color), 0.6))
            if index == 0:
                figures.name_row(row[0], label, color)
    return figure


def _size_histograms(comparison: Comparison) -> Figure:
    columns = min(len(comparison.examples), 3)
    rows = -(-len(comparison.examples) // columns)
    height = 2.1 + figures.text_height(comparison.examples, 36)
    figure = Figure(figsize=(11, 0.5 + height * rows), layout="constrained")
    grid = figure.subplots(rows, columns, sharey=True, squeeze=False).ravel()
    train, test = sizes_of(comparison.train), sizes_of(comparison.test)
    generated = {label: sizes_of(sets) for label, sets in comparison.examples.items()}
    everything = np.concatenate([train, test, *generated.values()])
    for axes, (label, sizes) in zip(grid, generated.items(), strict=False):
        figures.draw_sizes(axes, (train, test, sizes), everything.min(), everything.max())
        axes.set_title(figures.wrapped(label, 36), fontsize=11, parse_math=False)
    for axes in grid[len(generated) :]:
        axes.remove()
    figure.legend(*grid[0].get_legend_handles_labels(), frameon=False, ncols=3, loc="outside upper center")
    return figure
