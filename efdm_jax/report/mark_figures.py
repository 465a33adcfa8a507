"""The report's figures on the links of marks and times, and on events along one line."""

from typing import Any

import numpy as np
from matplotlib.figure import Figure

from efdm_jax.report.figures import GENERATED, REAL, TRAINING, Extent, text_height, wrapped
from efdm_jax.sets import SetList

_LINKS, _CURVES, _RASTER = 12, 6, 25  # that are shown
_AXES = {
    "Mark correlation": "Of pairs within r",
    "Cross-type L": "L of unlike pairs, less L",
    "Space and time": "Knox's ratio",
}


def links(rows: list[dict[str, Any]]) -> Figure:
    """The worst, and then the strongest."""
    wrong = [row for row in rows if row["grade"] != "good"]
    rows = (wrong + sorted(rows[len(wrong) :], key=lambda row: -abs(row["real"])))[:_LINKS]
    names = [row["name"].removeprefix("the ") + f" ({row['grade']})" * (row["grade"] != "good") for row in rows]
    figure = Figure(figsize=(11, 1 + len(rows) * (text_height(names, 70) + 0.1)), layout="constrained")
    axes, at = figure.subplots(), np.arange(len(rows))
    real, ours, errors = (np.array([row[key] for row in rows]) for key in ("real", "generated", "error"))
    axes.errorbar(real, at, xerr=2 * errors, fmt="o", color=REAL, label="Real, with two standard errors of the gap")
    axes.plot(ours, at, "D", color=GENERATED, label="Generated")
    axes.axvline(0, color="black", linewidth=0.6)
    axes.set_yticks(at, [wrapped(name, 70) for name in names], parse_math=False)
    axes.set(ylim=(len(rows) - 0.5, -0.5), xlabel="Strength, where 0 is no link")
    axes.spines[["top", "right"]].set_visible(False)
    figure.legend(frameon=False, ncols=2, loc="outside upper center")
    return figure


def curves(found: dict[str, Any]) -> Figure:
    lines = sorted(found["lines"], key=lambda line: line["kind"] == "Mark correlation")[:_CURVES]
    down, height = -(-len(lines) // 3), 2.5 + text_height((line["mark"] for line in lines), 36)
    figure = Figure(figsize=(11, 0.4 + down * height), layout="constrained")
    for at, line in enumerate(lines):
        axes = figure.add_subplot(down, min(len(lines), 3), at + 1)
        for side, color in (("real", REAL), ("generated", GENERATED)):
            axes.semilogx(found["radii"], np.array(line[side], float), color=color, label=side.capitalize())
        axes.axhline(line["kind"] == "Space and time", color="black", linewidth=0.6)
        axes.set_title(f"{line['kind']}\n{wrapped(line['mark'], 36)}", fontsize=10, parse_math=False)
        axes.set(xlabel="r, standardised", ylabel=_AXES[line["kind"]])
        axes.spines[["top", "right"]].set_visible(False)
    figure.legend(*axes.get_legend_handles_labels(), frameon=False, ncols=2, loc="outside upper center")
    return figure


def sequences(generated: SetList, train: SetList, test: SetList, extent: Extent) -> Figure:
    """For points on a line: the rate, the gaps, and the first sets of each side."""
    figure = Figure(figsize=(11, 6.2 + 2 * extent.room()), layout="constrained")
    (rate, gap), rasters = figure.subplots(2, 2)
    sides = ("Real (training)", train, TRAINING), ("Real (test)", test, REAL), ("Generated", generated, GENERATED)
    gaps = [np.concatenate([np.diff(np.sort(points[:, 0])) for points in sets]) for _, sets, _ in sides]
    usual, edges = (
        np.append(gaps[0][gaps[0] > 0], np.ptp(extent.limits[0]) / 2),
        np.linspace(extent.limits[0, 0], extent.limits[0, 1], 49),
    )
    steps = np.geomspace(np.quantile(usual, 0.002) / 2, 2 * np.quantile(usual, 0.999), 33)
    for (name, sets, color), own in zip(sides, gaps, strict=True):
        style: dict[str, Any] = {"color": color, **({"fill": True, "alpha": 0.4} if color == TRAINING else {})}
        counts = np.histogram(np.concatenate(sets)[:, 0], edges)[0]
        rate.stairs(counts / len(sets) / np.diff(edges), edges, label=name, **style)
        gap.stairs(100 * np.histogram(own.clip(*steps[[0, -1]]), steps)[0] / max(len(own), 1), steps, **style)
    rate.set(title="Rate", ylabel="Points in a unit")
    gap.set(title="Gaps", xscale="log", xlabel="To the next point", ylabel="% of gaps")
    for axes, (name, sets, color) in zip(rasters, sides[1:], strict=True):
        axes.eventplot([points[:, 0] for points in sets[:_RASTER]], colors=color, linelengths=0.7, linewidths=0.6)
        axes.set(title=name, xlim=extent.limits[0], yticks=[], ylabel="Sets")
    for axes in (rate, *rasters):
        extent.label(axes)
    for axes in figure.axes:
        axes.spines[["top", "right"]].set_visible(False)
    figure.legend(frameon=False, ncols=3, loc="outside upper center")
    return figure
