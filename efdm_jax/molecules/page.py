"""The page on the molecules of one run or of several, and its two tables as CSV, LaTeX and plain text."""

import csv
import io
from typing import Any

from efdm_jax.molecules import figures as drawing
from efdm_jax.molecules.outside import CHECKED
from efdm_jax.molecules.scores import BY_BOTH_RULES, RULES
from efdm_jax.report import figures, html
from efdm_jax.report.table import latex_text
from efdm_jax.sets import SetList
from efdm_jax.tables.table import as_text

_SHARES = {
    "atom_stability": "Stable atoms",
    "molecule_stability": "Stable molecules",
    "validity": "Valid",
    "uniqueness": "Unique",
    "novelty": "Novel",
    "connected": "In one piece",
    "neutral": "Neutral",
}
_OUTSIDE = {"posebusters": "Pass PoseBusters", "relaxation": "Gain by relaxing, kcal/mol"}
_SPATIAL = {"var_w1": "Var", "skew_w1": "Skew", "kurt_w1": "Kurt.", "nn1_w1": "NN1"}


def _columns(scores: dict[str, Any]) -> tuple[dict[str, str], dict[str, str]]:
    shares = {key: title for key, title in _SHARES.items() if key != "neutral" or scores["bond_rule"] == "valence"}
    return shares | _SPATIAL, {"size_w1": "All atoms"} | {f"count_{name}_w1": name for name in scores["elements"]}


def _sections(scores: dict[str, Any]) -> list[list[dict[str, Any]]]:
    published = [
        {"label": f"{row['label']}, as published", "mean": row["mean"], "spread": {}} for row in scores["published"]
    ]
    return [
        section for section in (scores["rows"], [scores["real"] | {"label": "Real molecules"}], published) if section
    ]


def _figure(value: float | None) -> str:
    return "n/a" if value is None else f"{value:.3f}"


def render_page(
    title: str, scores: dict[str, Any], real: SetList, generated: dict[str, SetList], history: list[Any] | None = None
) -> str:
    elements = tuple(scores["elements"])
    pictures = {draw.__name__: draw(real, generated, elements) for draw in (drawing.atom_counts, drawing.bond_lengths)}
    pictures["drawn"] = drawing.drawn(real, generated, elements, RULES[scores["bond_rule"]])
    either = {f"{rule}_{key}": _SHARES[key] for rule in RULES for key in BY_BOTH_RULES}
    if history:
        pictures["loss"] = figures.loss_curve(history)
    return html.render(
        "molecules/molecules.html",
        title=title,
        scores=scores,
        tables=_columns(scores),
        sections=_sections(scores),
        outside={key: title for key, title in _OUTSIDE.items() if key in scores["real"]["mean"]},
        checked=min(CHECKED, scores["sets"]["generated"]),
        text=_figure,
        other_rule={key: title for key, title in either.items() if key in scores["real"]["mean"]},
        pictures={name: html.picture(figure).url for name, figure in pictures.items()},
    )


def as_csv(scores: dict[str, Any]) -> str:
    keys, text = [key for columns in _columns(scores) for key in columns], io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    writer.writerow(["method", *keys, *(f"{key}_sd" for key in keys)])
    for section in _sections(scores):
        for row in section:
            writer.writerow(
                [as_text(row["label"]), *(row[side].get(key) for side in ("mean", "spread") for key in keys)]
            )
    return text.getvalue()


def as_latex(scores: dict[str, Any]) -> str:
    lines = ["% Needs \\usepackage{booktabs}. Shares and spatial W1 distances; then W1 distances of atom counts."]
    for columns in _columns(scores):
        lines += [
            rf"\begin{{tabular}}{{l{'c' * len(columns)}}}",
            r"\toprule",
            " & ".join(["Method", *columns.values()]) + r" \\",
        ]
        for section in _sections(scores):
            lines.append(r"\midrule")
            lines += [
                " & ".join([latex_text(row["label"]), *(_figure(row["mean"].get(key)) for key in columns)]) + r" \\"
                for row in section
            ]
        lines += [r"\bottomrule", r"\end{tabular}", ""]
    return "\n".join(lines)


def as_plain_text(scores: dict[str, Any]) -> str:
    columns = {key: _SHARES[key] for key in list(_SHARES)[:5]} | {"size_w1": "Size W1"}
    rows = [["", *columns.values()]] + [
        [row["label"], *(_figure(row["mean"].get(key)) for key in columns)]
        for section in _sections(scores)
        for row in section
    ]
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return "\n".join("  ".join([row[0].ljust(widths[0]), *map(str.rjust, row[1:], widths[1:])]) for row in rows)
