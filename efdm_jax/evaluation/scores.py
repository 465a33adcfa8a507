"""The scores of generated sets beside their noise floor, as written to metrics.json."""

from typing import Any

import numpy as np
from scipy.stats import wasserstein_distance

from efdm_jax.evaluation.chance import density_p_value, shape_p_value, size_p_value
from efdm_jax.evaluation.copies import copy_check
from efdm_jax.evaluation.distances import distances_of_each, mean_of_defined
from efdm_jax.evaluation.statistics import STATISTICS
from efdm_jax.fitting.space import Space
from efdm_jax.sets import SetList, sizes_of

_GOOD_RATIO, _GOOD_SIZE_SHARE = 1.5, 0.15
_FLOOR_DRAWS = 5


def evaluate(draws: list[SetList], train: SetList, test: SetList, space: Space) -> dict[str, Any]:
    """`draws` holds one collection of generated sets per sampling seed. All sets are in the data's units."""
    train, test, *draws = ([space.standardise(points) for points in sets] for sets in (train, test, *draws))
    count = len(draws[0])
    model = over_draws(distances_of_each(draws, test))
    floor, floor_sets = noise_floor(train, test, count)
    sizes = sizes_of(train)
    size_w1 = float(np.mean([wasserstein_distance(sizes_of(sets), sizes) for sets in draws]))
    conditional = [
        _ratio(model["mean"]["conditional"][name], floor["mean"]["conditional"][name]) for name in STATISTICS
    ]
    summary: dict[str, Any] = {
        "size_w1_to_train": size_w1,
        "size_w1_share": size_w1 / float(sizes.mean()),
        "size_ratio": _ratio(model["mean"]["size_w1"], floor["mean"]["size_w1"]),
        "density_ratio": _ratio(model["mean"]["density"], floor["mean"]["density"]),
        "conditional_ratio": mean_of_defined(conditional),
    }
    doubts = [
        ("size_w1_share", _GOOD_SIZE_SHARE, size_p_value, train),
        ("density_ratio", _GOOD_RATIO, density_p_value, test),
        ("conditional_ratio", _GOOD_RATIO, shape_p_value, test),
    ]
    return {
        "sets": {"generated": count, "floor": floor_sets, "train": len(train), "test": len(test)},
        "summary": summary,
        # Only where the figure is not good as it stands, since these tests take a while.
        "p_values": {key: p(draws[0], real) for key, good, p, real in doubts if (summary[key] or 0) > good},
        "copy_check": copy_check(draws[0], test, train),
        "model": model,
        "floor": floor,
    }


def noise_floor(train: SetList, test: SetList, count: int) -> tuple[dict[str, Any], int]:
    """What real sets score in the place of `count` generated ones, and how many of them took that place.

    They are separate parts of the training sets, or all of those if they are too few.
    """
    starts = range(min(max(len(train) // count, 1), _FLOOR_DRAWS))
    parts = [train[index * count : (index + 1) * count] for index in starts]
    return over_draws(distances_of_each(parts, test)), len(parts[0])


def over_draws(draws: list[dict[str, Any]]) -> dict[str, Any]:
    """Mean and standard deviation of each figure, and the draws themselves. One draw has no deviation."""

    def reduce(function: Any) -> dict[str, Any]:
        scalars = {key: function([draw[key] for draw in draws]) for key in ("size_w1", "density")}
        kinds = ("conditional", "unconditional")
        return scalars | {
            kind: {name: function([draw[kind][name] for draw in draws]) for name in STATISTICS} for kind in kinds
        }

    return {"mean": reduce(mean_of_defined), "spread": reduce(deviation), "draws": draws}


def deviation(values: list[float | None]) -> float | None:
    defined = [value for value in values if value is not None]
    return float(np.std(defined, ddof=1)) if len(defined) > 1 else None


def _ratio(value: float | None, floor: float | None) -> float | None:
    return value / floor if value is not None and floor else None
