"""The metrics in plain words."""

from typing import Any, NamedTuple

from efdm_jax.evaluation.backtest import RULES
from efdm_jax.evaluation.chance import LEVEL
from efdm_jax.evaluation.copies import COPY_THRESHOLD

_FAIR_RATIO, _FAIR_SIZE_SHARE = 2.5, 0.3
_GOOD_AUC, _FAIR_AUC = 0.6, 0.75
_FAIR_EXCURSION = 0.2  # beyond the envelope: as a share of L, or in G
_FEW_TEST_SETS, _FEW_TEST_PERIODS = 40, 20
_OF_MARKS = {"laws": "The law of each mark", "links": "Links of marks and times"}
_HEADLINES = {
    "good": "On every check, the generated sets are close to real ones.",
    "fair": "The generated sets resemble real ones, with differences that can be measured.",
    "unknown": "Some checks could not be made, so judge by the pictures too.",
    "poor": "Do not rely on this model yet: it fails at least one check.",
}


class Finding(NamedTuple):
    title: str
    grade: str  # a key of _HEADLINES
    detail: str


class Verdict(NamedTuple):
    grade: str
    headline: str
    findings: list[Finding]
    cautions: list[str]


def judge(metrics: dict[str, Any]) -> Verdict:
    shape = _against_floor("Shape for a given size", metrics, "conditional_ratio", "Centre, spread and spacing are")
    if empty_bins := sorted({start for draw in metrics["model"]["draws"] for start in draw["empty_bins"]}):
        starts = " or ".join(f"{start:,}" for start in empty_bins)
        detail = f"No set was generated in the size range that starts at {starts}, so the scores leave that range out."
        shape = Finding(shape.title, "poor", detail)
    share = metrics["summary"]["size_w1_share"]
    sizes = f"Sizes differ from those of the training sets by {share:.0%} of the mean size."
    findings = [
        *([_skill(metrics["backtest"]), _ranges(metrics["backtest"])] if "backtest" in metrics else []),
        _beyond_chance("How many points", metrics, "size_w1_share", _FAIR_SIZE_SHARE, sizes),
        _against_floor("Where points fall", metrics, "density_ratio", "The map of all points is"),
        shape,
        *([_spacing(metrics["spacing"])] if "outside" in metrics["spacing"] else []),
        *(_marks(title, metrics["marks"][kind]) for kind, title in _OF_MARKS.items() if "marks" in metrics),
        _classifier(metrics["classifier"]),
        _copies(metrics["copy_check"]["ratio"]),
    ]
    grade = max((finding.grade for finding in findings), key=list(_HEADLINES).index)

    cautions, counts = [], metrics["sets"]
    if counts["test"] < _FEW_TEST_SETS:
        cautions.append(f"With only {counts['test']} test sets, these checks can miss all but large faults.")
    if counts["generated"] < 200:
        cautions.append(f"With only {counts['generated']} generated sets, chance has a large part in the scores.")
    if grade in ("fair", "poor"):
        cautions.append("If the validation loss below was still falling, train for more --minutes.")
    return Verdict(grade, _HEADLINES[grade], findings, cautions)


def _beyond_chance(title: str, metrics: dict[str, Any], key: str, fair: float, detail: str) -> Finding:
    """A figure has a p-value only if it is not good as it stands."""
    if (p_value := metrics["p_values"].get(key)) is None:
        return Finding(title, "good", detail)
    if p_value > LEVEL:
        return Finding(title, "good", f"{detail} With sets so few or so varied, chance explains that.")
    return Finding(title, "fair" if metrics["summary"][key] <= fair else "poor", detail)


def _against_floor(title: str, metrics: dict[str, Any], key: str, subject: str) -> Finding:
    if (ratio := metrics["summary"][key]) is None:
        return Finding(title, "unknown", "The sets have too few points, or too little variety, to measure this.")
    detail = f"{subject} {ratio:.2f} times as far from the test sets as other real sets are."
    return _beyond_chance(title, metrics, key, _FAIR_RATIO, detail)


def _skill(scores: dict[str, Any]) -> Finding:
    title, rule, lead = "Forecast skill", RULES[scores["best_rule"]], scores["lead"][scores["best_rule"]]
    detail = (
        f"Its skill is {scores['skill']['model'][-1]['value']:.3f} over {scores['periods']['tested']:,} periods, and "
        f"differs from that of the best simple rule, {rule}, by {lead['value']:+.3f} ({lead['low']:+.3f} to "
        f"{lead['high']:+.3f})."
    )
    if scores["periods"]["tested"] < _FEW_TEST_PERIODS:
        return Finding(title, "unknown", f"There are too few test periods to tell. {detail}")
    if lead["low"] > 0:
        return Finding(title, "good", f"The model beats the simple rules. {detail}")
    grade, by = ("fair", " by more than chance") if lead["high"] >= 0 else ("poor", "")
    return Finding(title, grade, f"The model does not beat the simple rules{by}. {detail}")


def _ranges(scores: dict[str, Any]) -> Finding:
    title, inside, count = "Forecast ranges", scores["coverage"]["model"], scores["periods"]["tested"]
    detail = f"The true count lay in the central 90% of the forecasts in {inside['value']:.0%} of the periods."
    if count < _FEW_TEST_PERIODS:
        return Finding(title, "unknown", f"{detail} There are too few to tell.")
    miss = abs(inside["value"] - 0.9)
    return Finding(title, "good" if miss <= max(0.05, 0.6 / count**0.5) else "fair" if miss <= 0.15 else "poor", detail)


def _spacing(scores: dict[str, Any]) -> Finding:
    title = "Clustering and spacing"
    name, worst = max(scores["outside"].items(), key=lambda item: item[1]["by"])
    if not worst["by"]:
        return Finding(title, "good", "The test sets' L function and neighbour distances stay in the model's envelope.")
    curve = {"L": "L function leaves", "G": "neighbour distances leave"}[name]
    radius = f"{worst['radius']:,.0f}" if worst["radius"] >= 100 else f"{worst['radius']:.2g}"
    detail = (
        f"The test sets' {curve} the model's envelope at {worst['share']:.0%} of the radii. Real points have "
        f"{'more' if worst['real_is_higher'] else 'fewer'} neighbours within {radius} {scores['unit']}".rstrip()
    )
    return Finding(title, "fair" if worst["by"] <= _FAIR_EXCURSION else "poor", detail + ".")


def _marks(title: str, rows: list[dict[str, Any]]) -> Finding:
    """The rows come worst first."""
    if not (wrong := [row for row in rows if row["grade"] != "good"]):
        return Finding(title, "good", f"All {len(rows)} statistics are near those of the real sets, or within chance.")
    worst = "; ".join("{name} is {generated:.2f}, for {real:.2f}".format(**row) for row in wrong[:2])
    return Finding(
        title, wrong[0]["grade"], f"{len(wrong)} of {len(rows)} statistics are off. In generated sets, {worst}."
    )


def _classifier(scores: dict[str, Any]) -> Finding:
    """Where real training and test sets differ, as after a split by time, only the excess over that counts."""
    title, ours, real = "Telling generated from real", scores["model"], scores["real"]
    if ours["auc"] is None:
        return Finding(title, "unknown", "There are too few sets to train a classifier on.")
    detail = (
        f"A classifier reaches an AUC of {ours['auc']:.2f} ({ours['low']:.2f} to {ours['high']:.2f}); 0.5 is chance"
    )
    detail += "." if real["auc"] is None else f", and real against real gives {real['auc']:.2f}."
    drift = real["auc"] - 0.5 if real["auc"] is not None and real["low"] > _GOOD_AUC else 0.0
    auc, low = (0.5 + (ours[key] - 0.5 - drift) / max(1 - 2 * drift, 0.2) for key in ("auc", "low"))
    if auc > _GOOD_AUC and low > (0.5 + _GOOD_AUC) / 2:
        clues = "; ".join(f"{clue['name']} {clue['how']} ({clue['family']})" for clue in ours["clues"][:2])
        return Finding(title, "poor" if auc > _FAIR_AUC else "fair", f"{detail} In generated sets, {clues}.")
    if ours["high"] - ours["low"] > _FAIR_AUC - 0.5:
        return Finding(title, "unknown", f"{detail} There are too few sets to tell.")
    if 0.5 + drift > _FAIR_AUC:
        return Finding(title, "unknown", f"{detail} The test sets are too unlike the training sets to tell.")
    return Finding(title, "good", detail)


def _copies(ratio: float | None) -> Finding:
    title = "New sets, not copies"
    if ratio is None:
        return Finding(title, "unknown", "The sets are empty, or real sets repeat each other, so this cannot be told.")
    detail = f"Generated sets lie {ratio:.2f} times as far from their nearest training set as test sets do."
    return Finding(title, "good" if ratio >= COPY_THRESHOLD else "poor", detail)
