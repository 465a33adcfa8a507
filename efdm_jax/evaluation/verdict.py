"""The metrics in plain words."""

from typing import Any, NamedTuple

from efdm_jax.evaluation.copies import COPY_THRESHOLD

_GOOD_RATIO, _FAIR_RATIO = 1.5, 2.5
_GOOD_SIZE_SHARE, _FAIR_SIZE_SHARE = 0.15, 0.3
_FEW_TEST_SETS = 40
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
    summary = metrics["summary"]
    share = summary["size_w1_share"]
    empty_bins = sorted({start for draw in metrics["model"]["draws"] for start in draw["empty_bins"]})
    shape = _against_floor("Shape for a given size", summary["conditional_ratio"], "Centre, spread and spacing are")
    if empty_bins:
        starts = " or ".join(f"{start:,}" for start in empty_bins)
        detail = f"No set was generated in the size range that starts at {starts}, so the scores leave that range out."
        shape = Finding(shape.title, "poor", detail)
    findings = [
        Finding(
            "How many points",
            _grade(share, _GOOD_SIZE_SHARE, _FAIR_SIZE_SHARE),
            f"Sizes differ from those of the training sets by {share:.0%} of the mean size.",
        ),
        _against_floor("Where points fall", summary["density_ratio"], "The map of all points is"),
        shape,
        _copies(metrics["copy_check"]["ratio"]),
    ]
    grade = max((finding.grade for finding in findings), key=list(_HEADLINES).index)

    cautions, counts = [], metrics["sets"]
    if counts["test"] < _FEW_TEST_SETS:
        cautions.append(f"With only {counts['test']} test sets, these checks can miss all but large faults.")
    if counts["generated"] < 200:
        cautions.append(f"With only {counts['generated']} generated sets, chance has a large part in the scores.")
    if grade in ("fair", "poor"):
        cautions.append("If the validation loss below was still falling, train a new run with more --minutes.")
    return Verdict(grade, _HEADLINES[grade], findings, cautions)


def _grade(value: float, good: float, fair: float) -> str:
    return "good" if value <= good else "fair" if value <= fair else "poor"


def _against_floor(title: str, ratio: float | None, subject: str) -> Finding:
    if ratio is None:
        return Finding(title, "unknown", "The sets have too few points, or too little variety, to measure this.")
    detail = f"{subject} {ratio:.2f} times as far from the test sets as other real sets are."
    return Finding(title, _grade(ratio, _GOOD_RATIO, _FAIR_RATIO), detail)


def _copies(ratio: float | None) -> Finding:
    title = "New sets, not copies"
    if ratio is None:
        return Finding(title, "unknown", "The sets are empty, or real sets repeat each other, so this cannot be told.")
    detail = f"Generated sets lie {ratio:.2f} times as far from their nearest training set as test sets do."
    return Finding(title, "good" if ratio >= COPY_THRESHOLD else "poor", detail)
