"""The report's figures. Points of more than two dimensions are shown along the first two."""

import dataclasses
import re
import unicodedata
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import LogNorm, to_rgb
from matplotlib.figure import Figure

from efdm_jax.evaluation.distances import size_bin, size_bin_starts
from efdm_jax.sets import SetList, sizes_of

REAL, GENERATED, TRAINING = "#1f5fa8", "#d9640f", "#8a8f98"
EXAMPLES = 2  # per size range
_FRAMES = 7
_ROW_NAME, _LINE = 16, 0.18  # letters across; inches down


def wrapped(label: str, width: int) -> str:
    """All of a user's label, in lines of so many letters. Those of East Asia count twice."""
    words = re.findall(r"[^\s/_-]*[\s/_-]?", "".join(" " if _is_control(letter) else letter for letter in label))
    lines = [""]
    for piece in (piece for word in words for piece in ([word] if _width(word) <= width else word)):
        if _width((lines[-1] + piece).rstrip()) > width and _width(piece):
            lines.append("")
        lines[-1] += piece
    return "\n".join(line.strip() for line in lines)


def _is_control(letter: str) -> bool:
    return unicodedata.category(letter) in ("Cc", "Cs", "Cn")


def _width(text: str) -> int:
    spacing = (letter for letter in text if not unicodedata.category(letter).startswith("M"))
    return sum(1 + (unicodedata.east_asian_width(letter) in "WF") for letter in spacing)


def text_height(labels: Iterable[str], width: int) -> float:
    """In inches, of the tallest."""
    return _LINE * max((wrapped(label, width).count("\n") + 1 for label in labels), default=0)


def row_height(names: Iterable[str], least: float) -> float:
    return max(least, text_height(names, _ROW_NAME) + 0.4)


def name_row(axes: Axes, name: str, color: str = "black") -> None:
    style: dict[str, Any] = {"fontsize": 10, "weight": "bold", "rotation": 0, "ha": "right", "va": "center"}
    axes.set_ylabel(wrapped(name, _ROW_NAME), color=color, parse_math=False, **style)


@dataclasses.dataclass(frozen=True)
class Extent:
    """The part of space that the pictures show."""

    coords: tuple[str, ...]
    limits: np.ndarray  # (1 or 2, 2)

    @classmethod
    def around(cls, sets: SetList, coords: tuple[str, ...]) -> "Extent":
        low, high = np.quantile(np.concatenate(sets)[:, :2], [0.001, 0.999], axis=0)
        margin = np.where(high > low, 0.08 * (high - low), 1.0)
        return cls(coords[:2], np.stack([low - margin, high + margin], axis=-1))

    def room(self, width: int = 30) -> float:
        """The inches that the names of the axes take."""
        return text_height(self.coords, width)

    def label(self, axes: Axes, width: int = 30) -> None:
        axes.set_xlabel(wrapped(self.coords[0], width), parse_math=False)
        if len(self.coords) > 1:
            axes.set_ylabel(wrapped(self.coords[1], width), parse_math=False)
        axes.ticklabel_format(useOffset=False)
        axes.locator_params(nbins=5)


def _scatter(axes: Axes, points: np.ndarray, limits: np.ndarray, color: Any) -> None:
    """Points on a line are spread out vertically, so that they can be told apart."""
    flat = points.shape[1] == 1
    height = np.random.default_rng(0).uniform(-0.5, 0.5, len(points)) if flat else points[:, 1]
    axes.scatter(points[:, 0], height, s=9, color=color, linewidths=0)
    axes.set(xlim=limits[0], ylim=(-1.5, 1.5) if flat else limits[1], xticks=[], yticks=[])
    axes.spines[:].set_color("#c8ccd2")


def size_range(starts: np.ndarray, index: int) -> str:
    end = "or more" if index == len(starts) - 1 else f"to {starts[index + 1] - 1:,}"
    return f"{starts[index]:,} {end} points"


def first_in_range(sets: SetList, starts: np.ndarray, index: int, most: int | None = EXAMPLES) -> SetList:
    return [sets[row] for row in np.flatnonzero(size_bin(sizes_of(sets), starts) == index)[:most]]


def nearest_in_size(generated: SetList, real: SetList, starts: np.ndarray, index: int) -> SetList:
    spare = first_in_range(generated, starts, index, None)
    return [spare.pop(np.abs(sizes_of(spare) - len(points)).argmin()) for points in real if spare]


def draw_examples(row: Sequence[Axes], sets: SetList, extent: Extent, color: Any) -> None:
    for column, axes in enumerate(row):
        found = column < len(sets)
        points = sets[column] if found else np.empty((0, len(extent.coords)))
        _scatter(axes, points, extent.limits, color)
        axes.set_xlabel(f"{len(points):,}" if found else "no such set", fontsize=9, labelpad=2)


def examples(generated: SetList, real: SetList, extent: Extent) -> Figure:
    """The first real sets of each size range, above the generated sets nearest in size: nothing is picked by eye."""
    starts = size_bin_starts(sizes_of(real))
    figure = Figure(figsize=(11, 3.4), layout="constrained")
    for index, panel in enumerate(figure.subfigures(1, len(starts), wspace=0.04, squeeze=False)[0]):
        panel.suptitle(size_range(starts, index), fontsize=11)
        shown = first_in_range(real, starts, index)
        lines = [("Real", shown, REAL), ("Generated", nearest_in_size(generated, shown, starts, index), GENERATED)]
        for row, (name, sets, color) in zip(panel.subplots(2, EXAMPLES), lines, strict=True):
            draw_examples(row, sets, extent, (*to_rgb(color), 0.6))
            if index == 0:
                row[0].set_ylabel(name, color=color, fontsize=11, weight="bold")
    return figure


def draw_sizes(axes: Axes, sizes: Sequence[np.ndarray], low: int, high: int) -> None:
    """`sizes` are those of the training, the test and the generated sets."""
    if high > 10 * max(np.median(sizes[0]), 5):  # a long tail would squeeze most sets into one bar
        edges: np.ndarray = np.unique(np.geomspace(low + 1, high + 2, 32).round()) - 1.5
        axes.set_xscale("symlog", linthresh=10)
        axes.xaxis.set_major_formatter("{x:,.0f}")
    else:
        width = int(np.ceil((high - low + 1) / 32))
        edges = np.arange(low, high + width + 1, width) - 0.5
    styles: list[dict[str, Any]] = [
        {"label": "Real (training)", "color": TRAINING, "fill": True, "alpha": 0.35},
        {"label": "Real (test)", "color": REAL, "linewidth": 1.2},
        {"label": "Generated", "color": GENERATED, "linewidth": 2},
    ]
    for values, style in zip(sizes, styles, strict=True):
        axes.stairs(100 * np.histogram(values, edges)[0] / len(values), edges, **style)
    axes.set(xlabel="Points in a set", ylabel="% of sets", xlim=(edges[0], edges[-1]))
    axes.spines[["top", "right"]].set_visible(False)


def size_histogram(generated: SetList, train: SetList, test: SetList) -> Figure:
    figure = Figure(figsize=(11, 3.2), layout="constrained")
    sizes = [sizes_of(sets) for sets in (train, test, generated)]
    draw_sizes(figure.subplots(), sizes, min(map(np.min, sizes)), max(map(np.max, sizes)))
    figure.legend(frameon=False, ncols=3, loc="outside upper center")
    return figure


def density_maps(generated: SetList, train: SetList, test: SetList, extent: Extent) -> Figure:
    dim = len(extent.coords)
    figure = Figure(figsize=(11, 3.5 + extent.room()), layout="constrained")
    edges = [np.linspace(low, high, 73) for low, high in extent.limits]
    shares = {}
    for name, sets in (("Real (training)", train), ("Real (test)", test), ("Generated", generated)):
        points = np.concatenate(sets)[:, :dim]
        shares[name] = 100 * np.histogramdd(points, edges)[0] / max(len(points), 1)
    top = max(share.max() for share in shares.values())
    grid = figure.subplots(1, 3, sharex=True, sharey=True)
    for axes, (name, share), color in zip(grid, shares.items(), (TRAINING, REAL, GENERATED), strict=True):
        if dim == 1:
            axes.stairs(share, edges[0], fill=True, color=color)
            axes.set_ylabel("% of points")
        else:
            mesh = axes.pcolormesh(*edges, share.T, cmap="magma_r", norm=LogNorm(top / 1000, top))
        axes.set_title(name, fontsize=11)
        extent.label(axes)
        axes.label_outer()
    if dim > 1:
        figure.colorbar(mesh, ax=grid, label="% of points per cell", format="{x:g}")
    return figure


def loss_curve(history: list[dict[str, Any]]) -> Figure:
    figure = Figure(figsize=(11, 3), layout="constrained")
    left, right = figure.subplots(1, 2, sharex=True)
    left.plot([record["step"] for record in history], [record["loss"] for record in history], ".-", color=TRAINING)
    left.set(title="Training sets", ylabel="Loss")
    checks = [(record["step"], record["validation_loss"]) for record in history if "validation_loss" in record]
    right.set(title="Validation sets")
    if checks:
        right.plot(*zip(*checks, strict=True), ".-", color=REAL)
        kept = [record for record in history if record.get("kept")][-1]
        right.plot(kept["step"], kept["validation_loss"], "o", color=GENERATED, label="The weights that were kept")
        right.legend(frameon=False)
    for axes in (left, right):
        axes.set_xlabel("Step")
        axes.spines[["top", "right"]].set_visible(False)
    return figure


def chosen_frames(log_snrs: np.ndarray) -> np.ndarray:
    """Indices of frames from noise to sample, evenly spaced over the range in which the eye sees change."""
    wanted = np.linspace(log_snrs[0], min(log_snrs[-2], 5.0), _FRAMES - 1)
    return np.append(np.abs(log_snrs[:-1, None] - wanted).argmin(axis=0), len(log_snrs) - 1)


def process(forward: Any, reverse: Any) -> Figure:
    """The paper's first figure. Both paths run from noise to data, in standardised coordinates."""
    figure = Figure(figsize=(11, 3.9), layout="constrained")
    reach = max(3.2, *(1.15 * np.quantile(np.abs(path.points[-1][..., :2]), 0.99) for path in (forward, reverse)))
    rows = [
        ("Forward: a real set dissolves into noise  →", forward, REAL, -1),
        ("Reverse: the model turns noise into a new set  →", reverse, GENERATED, 1),
    ]
    for panel, (title, path, color, order) in zip(figure.subfigures(2, 1, squeeze=False).flat, rows, strict=True):
        panel.suptitle(title, fontsize=11, color=color, weight="bold")
        frames = zip(panel.subplots(1, _FRAMES), path.points[::order], path.existence[::order], strict=True)
        for axes, points, existence in frames:
            colors = np.column_stack([np.tile(to_rgb(color), (len(points), 1)), 0.8 * existence])
            _scatter(axes, points, np.array([[-reach, reach]] * 2), colors)
            axes.set_xlabel(f"total existence {existence.sum():,.0f}", fontsize=8, labelpad=2)
    return figure
