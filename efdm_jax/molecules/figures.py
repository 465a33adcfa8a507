"""Pictures of molecules, and of how their atoms and bonds are distributed."""

from collections import Counter, defaultdict

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from efdm_jax.molecules.chemistry import Rule, atom_distances, bond_limits, element_counts, types_of
from efdm_jax.report.figures import GENERATED, REAL, name_row, row_height, text_height, wrapped
from efdm_jax.sets import SetList

_SHOWN, _PANELS, _MEASURED = 8, 6, 5000
_COLORS = {"H": "#ffffff", "C": "#555b63", "N": "#2f5fe0", "O": "#e0342b", "F": "#58c458", "S": "#e5c92e"}
_OTHER = "#b565c9"
_LINES = (GENERATED, "#2c8a4b", "#8445b5", "#b3261e", "#1c2128")


def drawn(real: SetList, generated: dict[str, SetList], elements: tuple[str, ...], rule: Rule) -> Figure:
    """The first molecules of each kind: nothing is picked by eye."""
    kinds = [("Real", real[:_SHOWN])] + [(label, molecules[:_SHOWN]) for label, molecules in generated.items()]
    if len(generated) == 1:
        kinds += [
            (label, molecules[_SHOWN : 2 * _SHOWN]) for label, molecules in generated.items() if molecules[_SHOWN:]
        ]
    figure = Figure(figsize=(11, 0.2 + row_height(generated, 1.45) * len(kinds)), layout="constrained")
    reach = 0.4 + max(np.abs(_face_on(molecule)[:, :2]).max(initial=1) for molecule in real[:_SHOWN])
    for row, (label, molecules) in zip(figure.subplots(len(kinds), _SHOWN, squeeze=False), kinds, strict=True):
        for column, axes in enumerate(row):
            axes.set(xticks=[], yticks=[], aspect="equal")
            axes.spines[:].set_visible(False)
            if column < len(molecules):
                _draw(axes, molecules[column], elements, reach, rule)
        name_row(row[0], label)
    return figure


def _face_on(molecule: np.ndarray) -> np.ndarray:
    """The positions along the principal axes, widest first."""
    if not len(molecule):
        return molecule[:, :3]
    centred = molecule[:, :3] - molecule[:, :3].mean(axis=0)
    return centred @ np.linalg.eigh(centred.T @ centred)[1][:, ::-1]


def _draw(axes: Axes, molecule: np.ndarray, elements: tuple[str, ...], reach: float, rule: Rule) -> None:
    points, (bonds, _, stable, _) = _face_on(molecule), rule(molecule, elements)
    names = [elements[type_] for type_ in types_of(molecule)]
    reach = max(reach, 0.4 + np.abs(points[:, :2]).max(initial=0))
    for first, second, order in bonds:
        ends = points[[first, second], :2]
        across = (ends[1] - ends[0])[::-1] * [1, -1]
        for shift in 0.22 * (np.arange(order) - (order - 1) / 2):
            axes.plot(
                *(ends + shift * across / (np.linalg.norm(across) + 1e-9)).T, color="#8a8f98", linewidth=1.3, zorder=1
            )
    for atom in np.argsort(points[:, 2]):
        edge = (
            {"edgecolors": "#30353b", "linewidths": 0.5} if stable[atom] else {"edgecolors": "#ff9500", "linewidths": 2}
        )
        area = (330 if names[atom] == "H" else 1000) / reach**2
        x, y = points[atom, :2]
        axes.scatter(x, y, s=area, color=_COLORS.get(names[atom], _OTHER), zorder=2, **edge)  # type: ignore[arg-type]
    counts = Counter(names)
    ordered = sorted(counts, key=lambda name: (name != "C", name != "H", name))
    formula = "".join(name + str(counts[name]) * (counts[name] > 1) for name in ordered) or "no atoms"
    axes.set(xlim=(-reach, reach), ylim=(-reach, reach))
    axes.set_xlabel(formula if all(stable) else f"{formula}, unstable", fontsize=8, labelpad=0)


def _histograms(values: dict[str, list[np.ndarray]], edges: list[np.ndarray], titles: list[str], unit: str) -> Figure:
    """The first of `values` is the real molecules'."""
    rows = -(-len(titles) // 3)
    key_height = -(-len(values) // 4) * text_height(values, 24)
    figure = Figure(figsize=(11, 0.3 + key_height + 2.1 * rows), layout="constrained")
    grid = figure.subplots(rows, 3, squeeze=False).ravel()
    for index, (axes, title) in enumerate(zip(grid, titles, strict=False)):
        for rank, (label, arrays) in enumerate(values.items()):
            shares = 100 * np.histogram(arrays[index], edges[index])[0] / max(len(arrays[index]), 1)
            if rank:
                axes.stairs(shares, edges[index], label=label, color=_LINES[(rank - 1) % len(_LINES)], linewidth=1.5)
            else:
                axes.stairs(shares, edges[index], label=label, color=REAL, fill=True, alpha=0.3)
        axes.set(xlabel=title, ylabel=f"% of {unit}")
        axes.spines[["top", "right"]].set_visible(False)
    for axes in grid[len(titles) :]:
        axes.remove()
    names = [wrapped(label, 24) for label in values]
    legend = figure.legend(grid[0].patches, names, frameon=False, ncols=4, loc="outside upper center")
    for text in legend.get_texts():
        text.set_parse_math(False)
    return figure


def atom_counts(real: SetList, generated: dict[str, SetList], elements: tuple[str, ...]) -> Figure:
    counts = {
        label: element_counts(molecules, elements) for label, molecules in ({"Real (test)": real} | generated).items()
    }
    values = {label: [table.sum(axis=1), *table.T] for label, table in counts.items()}
    edges = [np.arange(max(array.max() for array in column) + 2) - 0.5 for column in zip(*values.values(), strict=True)]
    figure = _histograms(values, edges, ["All atoms", *(f"Atoms of {name}" for name in elements)], "molecules")
    for axes in figure.axes:
        axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    return figure


def bond_lengths(real: SetList, generated: dict[str, SetList], elements: tuple[str, ...]) -> Figure:
    """The commonest bonds of the real molecules. The axis goes past the limit of a bond, so near misses show."""
    kinds = {
        label: _close_pairs(molecules, elements) for label, molecules in ({"Real (test)": real} | generated).items()
    }
    pairs = sorted(kinds["Real (test)"], key=lambda pair: -len(kinds["Real (test)"][pair]))[:_PANELS] or [(0, 0)]
    limits = [bond_limits(elements)[:, first, second] / 100 for first, second in pairs]
    edges = [np.arange(limit[limit > 0].min() - 0.25, limit[0] + 0.15, 0.01) for limit in limits]
    values = {label: [np.array(found[pair]) for pair in pairs] for label, found in kinds.items()}
    titles = [f"{elements[second]}-{elements[first]} distance (Å)" for first, second in pairs]
    figure = _histograms(values, edges, titles, "close pairs")
    for axes, limit in zip(figure.axes, limits, strict=True):
        for place in limit[limit > 0]:
            axes.axvline(place, color="#8a8f98", linestyle=":", linewidth=1)
    return figure


def _close_pairs(molecules: SetList, elements: tuple[str, ...]) -> dict[tuple[int, int], list[float]]:
    found = defaultdict(list)
    for molecule in molecules[:_MEASURED]:
        types, distances = types_of(molecule), atom_distances(molecule)
        close = distances < bond_limits(elements)[0, types[:, None], types] / 100 + 0.15
        for first, second in np.argwhere(np.triu(close, 1)):
            found[min(types[first], types[second]), max(types[first], types[second])].append(distances[first, second])
    return found
