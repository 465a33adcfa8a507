"""The laws and the links of marks and times, in generated and in real sets, as written to metrics.json."""

from typing import Any

import numpy as np
from scipy.special import gamma, ndtri

from efdm_jax.classifier.links import LAW, Links, Points
from efdm_jax.evaluation.chance import LEVEL
from efdm_jax.sets import SetList

_PAIRS, _RADII = 400_000, 12
_SOONEST = 0.1  # of the real pairs, those that count as near in time
_FAIR_LAW, _POOR_LAW = 0.15, 0.4  # Cohen's h: as 50% beside 57% and 70%, or 1% beside 3% and 9%
_FAIR_LINK, _POOR_LINK = 0.05, 0.2  # or, if it is more, a quarter and half of the real link
_TRUE_LINK = 0.08  # from which the loss of half a link is poor


def mark_scores(links: Links, generated: SetList, real: SetList, coords: tuple[str, ...]) -> dict[str, Any]:
    """Each statistic has a grade. It is good if the gap is small, or if chance explains it among so many."""
    generated, real = links.some(generated), links.some(real)
    ours, theirs = links.table(generated, coords), links.table(real, coords)
    # A few sets may well lack the rare ones that make a statistic vary, so their own variance is not to be trusted.
    expected = theirs.variances * theirs.weights.sum(axis=0) / (ours.weights.sum(axis=0) + 1e-12)
    errors = np.sqrt(np.maximum(ours.variances, expected) + theirs.variances)
    clear = np.abs(ours.means - theirs.means) > -ndtri(LEVEL / 2 / len(errors)) * errors
    scores: dict[str, Any] = {"laws": [], "links": []}
    for (family, name), *figures, sure in zip(ours.names, ours.means, theirs.means, errors, clear, strict=True):
        kind, gap, limits = ("laws", *_law(*figures[:2])) if family == LAW else ("links", *_link(*figures[:2]))
        grade = ("good", "fair", "poor")[int(sure) * int(np.searchsorted(limits, gap))]
        row = dict(zip(("generated", "real", "error"), map(float, figures), strict=True))
        scores[kind].append({"name": name, "family": family, "grade": grade, "gap": float(gap), **row})
    for rows in scores.values():
        rows.sort(key=lambda row: (("poor", "fair", "good").index(row["grade"]), -row["gap"]))
    return scores | {"curves": _curves(links, links.points(generated), links.points(real))}


def _law(ours: float, theirs: float) -> tuple[float, list[float]]:
    return 2 * abs(np.diff(np.arcsin(np.sqrt(np.clip([ours, theirs], 0, 1))))[0]), [_FAIR_LAW, _POOR_LAW]


def _link(ours: float, theirs: float) -> tuple[float, list[float]]:
    lost = abs(theirs) >= _TRUE_LINK and ours / theirs < 0.5
    poor = abs(theirs) / 2 if lost else max(_POOR_LINK, abs(theirs) / 2)
    return abs(ours - theirs), [min(max(_FAIR_LINK, abs(theirs) / 4), poor), poor]


def _pairs(points: Points) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """At random within sets, and their distances."""
    rng, sizes = np.random.default_rng(0), np.bincount(points.owners)
    able = np.flatnonzero(sizes[points.owners] > 1)
    first = rng.choice(able, _PAIRS if len(able) else 0)
    size, start = sizes[points.owners[first]], (sizes.cumsum() - sizes)[points.owners[first]]
    second = start + (first - start + rng.integers(1, size)) % size
    return first, second, np.linalg.norm(points.places[first] - points.places[second], axis=1)


def _curves(links: Links, generated: Points, real: Points) -> dict[str, Any]:
    """Against the standardised distance r: mark correlation, cross-type L, and Knox's ratio for space and time."""
    sides = {"generated": (generated, *_pairs(generated)), "real": (real, *_pairs(real))}
    if not all(np.any(side[-1] > 0) for side in sides.values()):
        return {"radii": [], "lines": []}
    _, first, second, distances = sides["real"]
    least, most = np.quantile(distances[distances > 0], [0.005, 0.7])
    radii, dim = np.geomspace(least, most, _RADII), real.places.shape[1]
    ball = np.pi ** (dim / 2) / gamma(dim / 2 + 1) / np.prod(np.ptp(np.quantile(real.places, [0.005, 0.995], 0), 0))
    lines = []
    for at, column in enumerate(links.columns):
        lags = np.abs(real.values[first, at] - real.values[second, at])
        kind = "Cross-type L" if column.levels else "Space and time" if at == links.clock else "Mark correlation"
        line: dict[str, Any] = {"mark": column.name, "kind": kind}
        for name, (points, one, other, apart) in sides.items():
            cells, within = points.values[:, at], apart <= radii[:, None]
            counts = np.where(within.any(axis=1), within.sum(axis=1), np.nan)
            if column.levels:
                unlike = cells[one] != cells[other]
                shares = (within & unlike).sum(axis=1) / max(unlike.sum(), 1), counts / len(apart)
                curve = np.subtract(*((share / ball) ** (1 / dim) for share in shares))
            elif at == links.clock:
                soon = np.abs(cells[one] - cells[other]) <= np.quantile(lags, _SOONEST)
                curve = (within & soon).sum(axis=1) / counts / max(soon.mean(), 1e-9)
            else:
                curve = within @ links.likeness(at, cells, cells)(other, one) / counts
            line[name] = [float(value) if np.isfinite(value) else None for value in curve]
        lines.append(line)
    return {"radii": radii.tolist(), "lines": lines}
