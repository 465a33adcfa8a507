"""The network that suits the data, the time and the device, and the settings that go with it."""

import math
from collections.abc import Mapping
from typing import Any

import jax
import numpy as np
from ml_collections import ConfigDict

from efdm_jax.classifier.links import Links
from efdm_jax.configs import find_config
from efdm_jax.configs.recipes import CHOOSABLE, SIZES
from efdm_jax.fitting.interaction import dependence_of, spacing_of
from efdm_jax.networks.patches import PATCH
from efdm_jax.runs.budget import affordable_buckets
from efdm_jax.sets import SetList, sizes_of
from efdm_jax.training.capacity import capacity

_SMALL_SET, _PATCHED_COST = 40, 3  # in a larger set a point costs more, up to that in a set of several patches
_POINTS_PER_WEIGHT = 120  # that training must see, for a size to beat the one below it
_WEIGHTS_PER_POINT = 8  # of the training sets, at most
_FEWEST_STEPS, _FEWEST_CPU_MINUTES = 1000, 1.5
_SMOOTH_STEPS, _SHARP_STEPS, _SITE_STEPS = 8, 12, 24  # in fewer, sites far from the rest are drawn too seldom
_SWAPS, _UNEVEN = 48, 8
_LEAST_SCALE, _FINE_LEVEL = 0.2, 7
_PERVASIVE = 0.9  # an AUC from which nearly every set shows its structure


def choose(
    config: ConfigDict, sets: SetList, on_sites: bool, smooth: bool, links: Links | None = None
) -> tuple[dict[str, Any], str]:
    """Settings by dotted key, and the reason in words. The sets are standardised, and `smooth` if their map is."""
    learn, size, mean_size = config.interaction.learn, config.points.size, float(sizes_of(sets).mean())
    asked = learn == "yes" or size in SIZES or any(config.points[key] for key in SIZES["small"])
    blobs = _for_blobs(config, sets, mean_size, _steps(on_sites, smooth))
    if size == "none" or (learn == "no" and size == "auto"):
        return blobs, ""
    if not asked and on_sites:
        return blobs, "The network describes a set by the weights of its sites."
    batch = _batch_size(config, mean_size)
    if not asked and not (_affordable(config, batch, mean_size) and _compiles_in_time(config, sizes_of(sets))):
        return blobs, "The network describes a set by blobs, as the time is too short for the point transformer."
    auc = dependence_of(np.random.default_rng(config.data.seed), sets)
    linked = links is not None and links.between_neighbours()
    if not asked and auc == 0.5 and not linked:
        return blobs, "No point was found to depend on another, so the network describes a set by blobs, the fastest."

    pervasive = auc >= _PERVASIVE and not config.data.history  # there the reference itself has the clusters
    if size == "auto":
        suits = [name for name in SIZES if _suits(name, config, batch, mean_size, len(sets))]
        suits = [name for name in suits if affordable_buckets(config, mean_size > PATCH, SIZES[name]["depth"]) >= 1]
        size = suits[-1] if suits and (pervasive or capacity().accelerator) else next(iter(SIZES))
    shape = {key: config.points[key] or value for key, value in SIZES[size].items()}
    wanted = {"train.batch_size": batch, "train.optimizer": "muon", "points.blobs": mean_size > PATCH}
    wanted |= {"train.learning_rate": float(f"{4e-3 * (48 / shape['width']) ** 0.5:.2g}"), "sample.steps": _SHARP_STEPS}
    wanted |= (focus := _focus(spacing_of(sets[:300]), mean_size)) | {"method.swaps": _SWAPS}
    if links is not None:
        wanted |= _mark_scales(focus["method.focus"], links)
    if sets[0].shape[1] == 1:  # gaps on a line span many scales, which a few steps of an ODE pass over
        wanted |= {"method.sampler": "stochastic", "sample.steps": 32}
    if pervasive and mean_size <= PATCH:  # in larger sets an exact rule is out of reach, whatever the passes
        wanted |= {"method.sampler": "stochastic", "sample.steps": 64}
    else:  # the gradient is mostly noise, so few large steps do as well, and cost less
        wanted["train.batch_size"] = batch * (2 if not capacity().accelerator and len(sets) >= 32 * batch else 1)
    found = f"Points depend on each other (AUC {auc:.2f} against independent ones), so the" if auc > 0.5 else "The"
    found = "Marks or times depend on those of neighbours, so the" if linked and auc == 0.5 else found
    reason = f"{found} network is the point transformer, of size {size}."
    return {"points.size": size} | {f"points.{key}": value for key, value in shape.items()} | _open(
        config, wanted
    ), reason


def choose_beside(config: ConfigDict, sets: SetList, on_sites: bool, smooth: bool) -> dict[str, Any]:
    """For a network that is not chosen here. The paper's recipe keeps its batch on any device."""
    wanted = config.method.get("sampler") == "angular" and _is_open(config, "sample.steps") and not smooth
    chosen = {"sample.steps": _steps(on_sites, smooth)} if wanted else {}
    if (
        capacity().accelerator
        and "paper" not in config.method.get("recipe", "")
        and "train.batch_size" not in config.train.fixed
    ):
        usual = find_config(config.domain).train.batch_size
        if config.train.batch_size == usual:
            chosen["train.batch_size"] = max(usual, _device_batch(float(sizes_of(sets).mean())))
    return chosen


def _focus(spacing: float, mean_size: float) -> dict[str, float]:
    """The noise levels to train on are those of the points' spacing.

    Clusters and the outline are settled under far more noise than a fine spacing, so the levels then spread out. Those
    of a large set reach further down still.
    """
    level, lower = max(1 - 2 * math.log(spacing), 1), mean_size > PATCH
    finer = float(np.clip(level - _FINE_LEVEL, 0, 8)) / 4
    focus, width = min(level, _FINE_LEVEL) + finer - 4 * lower, 4.0 if lower else 2 + finer
    return {"method.focus": round(focus, 1), "method.focus_width": round(width, 1)}


def _mark_scales(focus: float, links: Links) -> dict[str, float]:
    """Marks are settled at the levels that training dwells on. Time is scaled so that near points stay neighbours."""
    scale = float(np.clip(math.exp((3 - focus) / 2), _LEAST_SCALE, 1))
    time_scale = float(np.clip(1.5 * links.pace(), scale, 1))
    return {"marks.scale": round(scale, 2), "marks.time_scale": round(time_scale, 2)}


def _steps(on_sites: bool, smooth: bool) -> int:
    return _SITE_STEPS if on_sites else _SMOOTH_STEPS if smooth else _SHARP_STEPS


def _for_blobs(config: ConfigDict, sets: SetList, mean_size: float, steps: int) -> dict[str, Any]:
    """Small sets go in larger batches, since a step has a fixed cost."""
    batch = 2 ** int(np.log2(np.clip(min(capacity().batch_points * 4 / max(mean_size, 1), len(sets) / 16), 16, 64)))
    batch = max(batch, _device_batch(mean_size)) if capacity().accelerator else batch
    return _open(config, {"train.batch_size": batch, "sample.steps": steps})


def _open(config: ConfigDict, wanted: Mapping[str, Any]) -> dict[str, Any]:
    """Those settings that the user has left alone. Those of the method are not for the jump processes."""
    first = "focus" in config.method and _is_open(config, "method.sampler")
    return {
        key: value
        for key, value in wanted.items()
        if (first or key.startswith(("train.", "points."))) and _is_open(config, key)
    }


def _is_open(config: ConfigDict, key: str) -> bool:
    return key not in config.train.fixed and config[key] == CHOOSABLE[key]


def _batch_size(config: ConfigDict, mean_size: float) -> int:
    return _device_batch(mean_size) if _is_open(config, "train.batch_size") else config.train.batch_size


def _device_batch(mean_size: float) -> int:
    device = capacity()
    each = 2 ** round(math.log2(np.clip(device.batch_points / max(mean_size, 1), 4, device.most_batch)))
    return each * (jax.device_count() if device.accelerator or jax.process_count() > 1 else 1)


def _weights(size: str) -> int:
    return 12 * SIZES[size]["depth"] * SIZES[size]["width"] ** 2


def _points_seen(size: str, config: ConfigDict, batch: int, mean_size: float) -> float:
    rate = capacity().rate * (jax.device_count() if capacity().accelerator else 1)
    cost = _weights(size) * np.clip(mean_size / _SMALL_SET, 1, _PATCHED_COST)
    return config.train.steps * batch * mean_size or 60 * config.train.minutes * rate / cost


def _affordable(config: ConfigDict, batch: int, mean_size: float) -> bool:
    compiles = config.train.steps or capacity().accelerator or config.train.minutes >= _FEWEST_CPU_MINUTES
    return compiles and _points_seen(next(iter(SIZES)), config, batch, mean_size) >= _FEWEST_STEPS * batch * mean_size


def _compiles_in_time(config: ConfigDict, sizes: np.ndarray) -> bool:
    """Where a few sets are far larger than the rest, the point transformer is too slow without a second bucket."""
    needed = 1 + (sizes.max() > _UNEVEN * (sizes.mean() + _UNEVEN))
    return affordable_buckets(config, bool(sizes.mean() > PATCH), SIZES["tiny"]["depth"]) >= needed


def _suits(size: str, config: ConfigDict, batch: int, mean_size: float, sets: int) -> bool:
    by_time = _points_seen(size, config, batch, mean_size) / _POINTS_PER_WEIGHT
    return _weights(size) <= min(by_time, _WEIGHTS_PER_POINT * mean_size * sets)
