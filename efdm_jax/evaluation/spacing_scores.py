"""Ripley's L and the nearest-neighbour distribution of generated and real sets, as written to metrics.json."""

from typing import Any

import numpy as np

from efdm_jax.evaluation.chance import LEVEL
from efdm_jax.evaluation.spacing import count_neighbours, envelopes, in_metres
from efdm_jax.fitting.interaction import spacing_of
from efdm_jax.libraries import shapely
from efdm_jax.runs.run import Run
from efdm_jax.sets import SetList

_RADII, _MOST_SETS = 40, 1000
_CORE = (0.005, 0.995)
_REACH, _SPACINGS = 0.2, 4  # L goes to this share of the window's side, and G to so many usual spacings
_WIDEST_METRES = 4.5e6  # from the centre; lengths there err by 7%


def spacing_scores(run: Run, generated: SetList, train: SetList, test: SetList) -> dict[str, Any]:
    """For L and for G: radii, the curves, the model's envelope and how far the real curve leaves it.

    Or, under "skipped", why there are none.
    """
    if len(run.coords) != 2:
        return {"skipped": "These curves are for points in a plane."}
    axes, pooled = list(run.degrees or (run.window.axes if run.window else (0, 1))), np.concatenate(train)
    centre = np.median(pooled[:, axes], axis=0)

    def flat(points: np.ndarray) -> np.ndarray:
        return in_metres(points, centre) if run.degrees else points

    sides = [[flat(points[:, axes]) for points in sets[:_MOST_SETS]] for sets in (generated, train, test)]
    pooled = flat(pooled[:, axes])
    if run.window:
        outline = shapely.segmentize(run.window.shape, np.sqrt(run.window.shape.area) / 50)
        window = shapely.make_valid(shapely.transform(outline, flat), method="structure")
    else:
        window = shapely.box(*np.quantile(pooled, _CORE, axis=0).ravel())
    if not window.area:
        return {"skipped": "The points lie on a line, and these curves need an area."}
    if run.degrees and np.quantile(np.linalg.norm(pooled, axis=1), _CORE[1]) > _WIDEST_METRES:
        return {"skipped": "The points cover too much of the globe for one map to keep their distances."}

    reach = _REACH * 4 * window.area / window.length
    ends = {"L": reach, "G": min(_SPACINGS * spacing_of(sides[1]), reach)}
    own = {name: np.linspace(0, end, _RADII + 1)[1:] for name, end in ends.items()}
    radii = np.union1d(*own.values())
    ours, trained_on, held_out = (count_neighbours(sets, window, radii) for sets in sides)
    low_high = envelopes(ours, held_out, LEVEL)
    scores: dict[str, Any] = {"unit": "m" if run.degrees else "", "window": "given" if run.window else "box"}
    scores["outside"] = {}
    for name, chosen in own.items():
        curves = {"model": ours, "train": trained_on, "test": held_out}
        lines = {side: counts.curves()[name] for side, counts in curves.items()}
        lines |= dict(zip(("low", "high"), low_high[name], strict=True)) | {"radii": radii}
        scores[name] = {
            side: [None if np.isnan(value) else float(value) for value in line[np.isin(radii, chosen)]]
            for side, line in lines.items()
        }
        beyond = np.maximum(lines["low"] - lines["test"], lines["test"] - lines["high"])
        beyond = np.nan_to_num(beyond / (np.fmax(lines["test"], radii) if name == "L" else 1)).clip(0)
        scores["outside"][name] = {"share": float(np.mean(beyond > 0)), "by": float(beyond.max())}
        scores["outside"][name] |= {"radius": float(radii[beyond.argmax()])}
        scores["outside"][name] |= {"real_is_higher": bool((lines["test"] > lines["model"])[beyond.argmax()])}
    return scores
