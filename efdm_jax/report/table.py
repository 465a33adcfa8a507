"""The table of a comparison, as cells for a page, as CSV, as LaTeX and as plain text."""

import csv
import io
import re
from typing import Any, NamedTuple

from efdm_jax.evaluation.statistics import STATISTICS
from efdm_jax.tables.table import as_text

HEADINGS = ("Mean", "Var", "Skew", "Kurt.", "NN1")
COLUMNS = ("size_w1", *(f"{kind}_{name}" for kind in ("conditional", "unconditional") for name in STATISTICS))
_COSTS = ("parameters", "training_steps", "training_seconds", "passes", "sets_per_second")
_LATEX = {"\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}"}
_LATEX |= {"<": r"\textless{}", ">": r"\textgreater{}", "|": r"\textbar{}", "[": "{[}", "*": "{*}"}


class Cell(NamedTuple):
    value: float | None
    spread: float | None = None
    best: bool = False

    def texts(self, column: int) -> tuple[str, str]:
        """The value, and the spread or nothing. Sizes count points, and need fewer digits."""
        digits = 1 if column == 0 or (self.value or 0) >= 100 else 4
        value = "n/a" if self.value is None else f"{self.value:.{digits}f}"
        return value, "" if self.spread is None else f"{self.spread:.{digits}f}"


class Line(NamedTuple):
    label: str
    cells: list[Cell]
    empty_bins: bool = False  # a range of sizes has no set, so there are no conditional figures
    auc: float | None = None  # of the classifier, on the first draw
    interval: str = ""

    @property
    def auc_text(self) -> str:
        return "n/a" if self.auc is None else f"{self.auc:.2f}"


def sections(scores: dict[str, Any]) -> list[list[Line]]:
    """The runs and the classical models, the noise floor and, if there are any, the paper's rows."""
    ours = [_line(row["label"], row) for row in (*scores["rows"], *scores.get("classical", ()))]
    floor = _line("Noise floor", scores["floor"])
    if len(ours) > 1:
        _mark_best(ours, floor)
    published = [Line(f"{row['label']}, as published", list(map(Cell, _figures(row)))) for row in scores["published"]]
    return [section for section in (ours, [floor], published) if section]


def _figures(side: dict[str, Any]) -> list[float | None]:
    return [
        side.get("size_w1"),
        *(side[kind][name] for kind in ("conditional", "unconditional") for name in STATISTICS),
    ]


def _line(label: str, row: dict[str, Any]) -> Line:
    cells = [Cell(*pair) for pair in zip(_figures(row["mean"]), _figures(row["spread"]), strict=True)]
    if empty_bins := any(draw["empty_bins"] for draw in row["draws"]):  # a mean over the other ranges would flatter
        cells = [
            Cell(None) if name.startswith("conditional") else cell for name, cell in zip(COLUMNS, cells, strict=True)
        ]
    found = row.get("classifier", {"auc": None})
    interval = "" if found["auc"] is None else f"{found['low']:.2f} to {found['high']:.2f}"
    return Line(label, cells, empty_bins, found["auc"], interval)


def _mark_best(lines: list[Line], floor: Line) -> None:
    """The lowest figure of each column, and all that are behind it by no more than chance explains."""
    for column in range(len(COLUMNS)):
        rivals = [
            (cell.value, cell.spread or 0.0, line) for line in lines if (cell := line.cells[column]).value is not None
        ]
        for value, spread, line in rivals:
            lowest, its_spread, _ = min(rivals, key=lambda rival: rival[0])
            tied = value - lowest <= max(spread, its_spread, floor.cells[column].spread or 0.0)
            line.cells[column] = line.cells[column]._replace(best=tied)


def as_csv(scores: dict[str, Any]) -> str:
    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    writer.writerow(["method", *COLUMNS, *(f"{name}_sd" for name in COLUMNS), "empty_bins", "runs", *_COSTS, "auc"])
    lines = [line for section in sections(scores) for line in section]
    costs = [[len(row["runs"]), *(row["cost"][name] for name in _COSTS)] for row in scores["rows"]]
    costs += [[None] * (1 + len(_COSTS))] * (len(lines) - len(costs))
    for line, cost in zip(lines, costs, strict=True):
        figures = [*(cell.value for cell in line.cells), *(cell.spread for cell in line.cells)]
        writer.writerow([as_text(line.label), *figures, line.empty_bins, *cost, line.auc])
    return text.getvalue()


def as_latex(scores: dict[str, Any]) -> str:
    rows = [
        "% Needs \\usepackage{booktabs}. W1 distances; subscripts are standard deviations over seeds.",
        "% Bold: the lowest, or within chance of it. A dagger: no set fell into one of the size bins.",
        r"\begin{tabular}{lc ccccc ccccc c}",
        r"\toprule",
        r"& & \multicolumn{5}{c}{Conditional (binned)} & \multicolumn{5}{c}{Unconditional} & \\",
        r"\cmidrule(lr){3-7} \cmidrule(lr){8-12}",
        " & ".join(["Method", "Size", *HEADINGS, *HEADINGS, "AUC"]) + r" \\",
    ]
    for section in sections(scores):
        rows.append(r"\midrule")
        for line in section:
            label = latex_text(line.label)
            cells = [_latex_cell(cell, column) for column, cell in enumerate(line.cells)]
            rows.append(
                " & ".join([label + (r"$^\dagger$" if line.empty_bins else ""), *cells, line.auc_text]) + r" \\"
            )
    return "\n".join([*rows, r"\bottomrule", r"\end{tabular}", ""])


def latex_text(text: str) -> str:
    return re.sub(r"[\\~^<>|[*&%$#_{}]", lambda match: _LATEX.get(match[0], "\\" + match[0]), text)


def _latex_cell(cell: Cell, column: int) -> str:
    value, spread = cell.texts(column)
    return (rf"\textbf{{{value}}}" if cell.best else value) + (rf"$_{{\pm{spread}}}$" if spread else "")


def as_plain_text(scores: dict[str, Any]) -> str:
    """The size W1, the conditional figures and the classifier's AUC, for a terminal."""
    rows = [["Conditional W1", "Size", *HEADINGS, "AUC"]] + [
        [
            line.label + " (empty bin)" * line.empty_bins,
            *(line.cells[column].texts(column)[0] for column in range(6)),
            line.auc_text,
        ]
        for section in sections(scores)
        for line in section
    ]
    width = max(len(row[0]) for row in rows)
    lines = [row[0].ljust(width) + "".join(f" {text:>8}" for text in row[1:]) for row in rows]
    told = "{}: log-likelihood of a test set {model:,.1f}; under a Poisson fit, {poisson:,.1f}"
    return "\n".join(
        lines + [told.format(one["label"], **one["likelihood"]) for one in scores["rows"] if one.get("likelihood")]
    )
