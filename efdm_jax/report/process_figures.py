"""The report's figures on the classifier, on spacing, on counts from place to place, and on marks and covariates."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import PowerNorm
from matplotlib.figure import Figure

from efdm_jax.report.figures import GENERATED, REAL, TRAINING, Extent, draw_examples, text_height, wrapped
from efdm_jax.sets import SetList
from efdm_jax.tables.attributes import Column

CELLS = 24
_SIDES = ("Real (training)", TRAINING), ("Real (test)", REAL), ("Generated", GENERATED)
_COVARIATE_BINS = 6
_ACROSS, _TALLEST = 40, 60  # the letters that fit under a panel; inches


def clues(found: dict[str, Any], generated: SetList, real: SetList, extent: Extent) -> Figure:
    height = 2.7 + text_height((clue["name"] for clue in found["clues"]), 42)
    figure = Figure(figsize=(11, height + 1.9), layout="constrained")
    above, below = figure.subfigures(2, 1, height_ratios=(height, 1.9), squeeze=False).flat
    for axes, clue in zip(above.subplots(1, len(found["clues"]), squeeze=False).flat, found["clues"], strict=True):
        for side, (legend, color) in zip(("real", "generated"), _SIDES[1:], strict=True):
            axes.stairs(100 * np.array(clue[side]), clue["edges"], color=color, linewidth=1.6, label=legend)
        axes.set_xlabel(wrapped(clue["name"].removeprefix("the "), 42), parse_math=False)
        axes.set(title=clue["family"].capitalize(), ylabel="% of sets")
        axes.locator_params(nbins=5)
        axes.spines[["top", "right"]].set_visible(False)
    above.legend(*axes.get_legend_handles_labels(), frameon=False, ncols=2, loc="outside upper center")
    suspects, spare = [generated[row] for row in found["suspects"]], list(real)
    alike = [spare.pop(int(np.argmin([abs(len(one) - len(points)) for one in spare]))) for points in suspects]
    rows = ("The most suspect generated sets", suspects, GENERATED), ("Real sets of like size", alike, REAL)
    for panel, (title, sets, color) in zip(below.subfigures(1, 2, wspace=0.04, squeeze=False).flat, rows, strict=True):
        panel.suptitle(title, fontsize=11, color=color)
        draw_examples(panel.subplots(1, len(sets)), sets, extent, color)
    return figure


def spacing_curves(scores: dict[str, Any]) -> Figure:
    figure = Figure(figsize=(11, 3.7), layout="constrained")
    unit = f" ({scores['unit']})" if scores["unit"] else ""
    titles = {"L": ("Ripley's L", f"L(r) - r{unit}"), "G": ("Nearest neighbours", "Share with a neighbour within r")}
    for axes, (name, (title, label)) in zip(figure.subplots(1, 2), titles.items(), strict=True):
        lines = {side: np.array(values, float) for side, values in scores[name].items()}
        radii = lines.pop("radii")
        lines = {side: line - radii * (name == "L") for side, line in lines.items()}
        axes.fill_between(
            radii, lines["low"], lines["high"], color=GENERATED, alpha=0.2, lw=0, label="99% global envelope"
        )
        for side, (legend, color) in zip(("train", "test", "model"), _SIDES, strict=True):
            axes.plot(radii, lines[side], color=color, label=legend)
        axes.axhline(0, color="black", linewidth=0.6)
        axes.set(title=title, xlabel=f"r{unit}", ylabel=label, xlim=(0, radii[-1]))
        axes.spines[["top", "right"]].set_visible(False)
    figure.legend(*axes.get_legend_handles_labels(), frameon=False, ncols=4, loc="outside upper center")
    return figure


def count_maps(generated: Sequence[np.ndarray], train: Sequence[np.ndarray], extent: Extent) -> Figure:
    """The mean and the standard deviation, over sets, of the number of points in each cell."""
    dim, edges = len(extent.coords), [np.linspace(low, high, CELLS + 1) for low, high in extent.limits]
    counts = [np.array([np.histogramdd(points[:, :dim], edges)[0] for points in sets]) for sets in (train, generated)]
    figure = Figure(figsize=(11, 2.9 + extent.room(22)), layout="constrained")
    measures: dict[str, Any] = {"Expected count": np.mean, "Standard deviation": np.std}
    for panel, (title, measure) in zip(figure.subfigures(1, 2, squeeze=False).flat, measures.items(), strict=True):
        panel.suptitle(title, fontsize=11)
        maps, grid = [measure(one, axis=0) for one in counts], panel.subplots(1, 2, sharex=True, sharey=True)
        for axes, cells, (name, color) in zip(grid, maps, _SIDES[::2], strict=True):
            if dim == 1:
                axes.stairs(cells, edges[0], fill=True, color=color)
            else:
                mesh = axes.pcolormesh(*edges, cells.T, cmap="magma_r", norm=PowerNorm(0.5, 0, np.max(maps)))
            axes.set_title(name, fontsize=10)
            extent.label(axes, 22)
            axes.locator_params(nbins=3)
            axes.label_outer()
        if dim > 1:
            panel.colorbar(mesh, ax=grid)
    return figure


def mark_laws(columns: Sequence[Column], sides: Sequence[np.ndarray]) -> Figure:
    """`sides` are (points, marks) of the training, the test and the generated sets."""
    figure, grid = _panels(columns)
    for at, (axes, column) in enumerate(zip(grid, columns, strict=True)):
        values = [side[~np.isnan(side[:, at]), at] for side in sides]
        distinct, low, high = np.unique(values[0]), *np.quantile(values[0], [0, 0.999])
        if column.levels:
            edges: np.ndarray = np.arange(len(column.levels) + 1) - 0.5
        elif column.days:
            edges = np.arange(0, 24 * column.days + 1, 1 + 5 * (column.days > 1))
        elif len(distinct) <= 60:
            edges = np.concatenate([distinct[:1], (distinct[1:] + distinct[:-1]) / 2, distinct[-1:]])
        else:
            edges = np.linspace(low, high, 41)
        for cells, (name, color) in zip(values, _SIDES, strict=True):
            shares = 100 * np.histogram(cells, edges)[0] / max(len(cells), 1)
            style: dict[str, Any] = {"fill": True, "alpha": 0.4} if color == TRAINING else {}
            style["orientation"] = "horizontal" if _is_listed(column) else "vertical"
            axes.stairs(shares, edges, color=color, label=name, **style)
        (axes.set_xlabel if _is_listed(column) else axes.set_ylabel)("% of points")
    figure.legend(*grid[0].get_legend_handles_labels(), frameon=False, ncols=3, loc="outside upper center")
    return figure


def sizes_by_covariate(columns: Sequence[Column], sides: Sequence[tuple[np.ndarray, np.ndarray]]) -> Figure:
    """`sides` are the (covariates, sizes) of the training, the test and the generated sets."""
    figure, grid = _panels(columns)
    for at, (axes, column) in enumerate(zip(grid, columns, strict=True)):
        places = np.arange(len(column.levels), dtype=float)
        if not column.levels:
            ranks = (np.arange(_COVARIATE_BINS) + 0.5) / _COVARIATE_BINS
            places = np.unique(np.nanquantile(sides[0][0][:, at], ranks, method="nearest"))
        for (values, sizes), (name, color) in zip(sides, _SIDES, strict=True):
            nearest = np.where(np.isnan(values[:, at]), -1, np.abs(values[:, at, None] - places).argmin(axis=1))
            groups = [sizes[nearest == index] for index in range(len(places))]
            medians = np.array([np.median(one) if len(one) else np.nan for one in groups])
            axes.plot(*((medians, places) if _is_listed(column) else (places, medians)), "o-", color=color, label=name)
        axis = "x" if _is_listed(column) else "y"
        axes.set(**{f"{axis}label": "Median size", f"{axis}lim": (0, None)})
    figure.legend(*grid[0].get_legend_handles_labels(), frameon=False, ncols=3, loc="outside upper center")
    return figure


def _is_listed(column: Column) -> bool:
    """Labels that would not fit side by side stand one below the other."""
    return any("\n" in wrapped(level, _ACROSS // len(column.levels)) for level in column.levels)


def _panels(columns: Sequence[Column]) -> tuple[Figure, list[Axes]]:
    across = min(len(columns), 2)
    needed = [
        text_height([one.name], _ACROSS)
        + max(2.6, _is_listed(one) * min(0.7 + len(one.levels) * (text_height(one.levels, 30) + 0.04), _TALLEST))
        for one in columns
    ]
    heights = [max(needed[at : at + across]) for at in range(0, len(columns), across)]
    figure = Figure(figsize=(11, 0.4 + sum(heights)), layout="constrained")
    panels = figure.subfigures(len(heights), across, squeeze=False, height_ratios=heights).flat
    grid = [panel.subplots() for panel, _ in zip(panels, columns, strict=False)]
    for axes, column in zip(grid, columns, strict=True):
        axes.spines[["top", "right"]].set_visible(False)
        labels = [wrapped(level, 30) or "(blank)" for level in column.levels]
        (axes.set_title if _is_listed(column) else axes.set_xlabel)(
            wrapped(column.name, _ACROSS), fontsize=10, parse_math=False
        )
        if _is_listed(column):
            axes.set_yticks(range(len(labels)), labels, parse_math=False)
            axes.set_ylim(len(labels) - 0.4, -0.6)
        elif labels:
            axes.set_xticks(range(len(labels)), labels, parse_math=False)
    return figure, grid
