"""Changing, checking and comparing the values in a config."""

import math
from collections.abc import Callable, Mapping
from typing import Any

from ml_collections import ConfigDict

from efdm_jax.configs.recipes import CHOOSABLE, SIZES, follow_choices
from efdm_jax.errors import EfdmError, unknown
from efdm_jax.tables import DATE_FORMS

Rule = tuple[str, Callable[[Any], bool]]


def _one_of(*choices: str) -> Rule:
    return f"one of {', '.join(choice for choice in choices if choice)}", lambda value: value in choices


_POSITIVE: Rule = "above 0", lambda value: 0 < value < math.inf
_NOT_NEGATIVE: Rule = "0 or more", lambda value: 0 <= value < math.inf
_SHARE: Rule = "above 0 and below 1", lambda value: 0 < value < 1
_CHANCE: Rule = "from 0 to 1", lambda value: 0 <= value <= 1
_SEED: Rule = "from 0 to 4294967295", lambda value: 0 <= value < 2**32
_RULES: dict[str, Rule] = {
    "data.every": _one_of("", "day", "week", "month"),
    "data.dates": _one_of(*DATE_FORMS),
    "data.decimal": _one_of("auto", "point", "comma"),
    "data.outliers": _one_of("auto", "drop", "keep"),
    "data.keep": ("above 0 and at most 1", lambda value: 0 < value <= 1),
    **dict.fromkeys(["method.balance", "method.known"], ("0 or more and below 1", lambda value: 0 <= value < 1)),
    **dict.fromkeys([f"method.{key}_share" for key in ("formula", "fragment", "property")], _CHANCE),
    **dict.fromkeys(["method.property_weight", "method.churn", "method.guidance", "method.steering"], _NOT_NEGATIVE),
    "method.slip": ("from 0 to 0.3", lambda value: 0 <= value <= 0.3),
    **dict.fromkeys(
        ["method.sampling_range", "method.rider_range"],
        ("two rising numbers", lambda value: len(value) == 2 and value[0] < value[1]),
    ),
    "interaction.learn": _one_of("auto", "yes", "no"),
    "train.optimizer": _one_of("adam", "muon"),
    "points.size": _one_of("auto", "none", *SIZES),
    **dict.fromkeys(["network.dtype", "points.dtype"], _one_of("auto", "float32", "bfloat16")),
    **dict.fromkeys(["points.width", "points.depth", "points.heads"], _NOT_NEGATIVE),
    "method.existence": _one_of("first", "joint"),
    "method.doubt": _CHANCE,
    **dict.fromkeys(["method.logit", "method.existence_weight"], _NOT_NEGATIVE),
    **dict.fromkeys(["seed", "data.seed"], _SEED),
    **dict.fromkeys(["data.validation", "data.test", "train.adam_b2", "method.epsilon"], _SHARE),
    **dict.fromkeys(["method.beta_first", "method.beta_last", "method.jump_share"], _SHARE),
    **dict.fromkeys(["method.margin", "method.bend", "method.birth_targets", "method.head_weight"], _POSITIVE),
    **dict.fromkeys(["data.slots", "data.history", "sample.batch_size", "train.minutes", "train.steps"], _NOT_NEGATIVE),
    **dict.fromkeys(
        ["train.sets_at_once", "train.steps_per_dispatch", "method.swaps", "marks.groups", "network.heads"],
        _NOT_NEGATIVE,
    ),
    **dict.fromkeys(["train.warmup", "train.average_span", "train.checkpoint_seconds"], _NOT_NEGATIVE),
    **dict.fromkeys(["train.batch_size", "train.learning_rate", "train.validations", "train.clip_norm"], _POSITIVE),
    **dict.fromkeys(["train.validation_sets", "sample.steps", "evaluate.num", "evaluate.seeds"], _POSITIVE),
    **dict.fromkeys(["data.sets", "reference.components", "method.timesteps"], _POSITIVE),
    **dict.fromkeys([f"network.{key}" for key in ("latents", "width", "depth", "hidden", "layers")], _POSITIVE),
    **dict.fromkeys(["network.context_width", "network.anchor_width", "interaction.neighbours"], _POSITIVE),
    **dict.fromkeys([f"network.{key}" for key in ("pair_width", "vectors", "distances")], _POSITIVE),
    **dict.fromkeys([f"method.{key}_gap" for key in ("presence", "element", "hydrogen")], _POSITIVE),
    **dict.fromkeys([f"method.rider_{key}" for key in ("width", "depth", "steps")], _POSITIVE),
    **dict.fromkeys(["marks.width", "marks.depth", "marks.scale", "marks.time_scale"], _POSITIVE),
    **dict.fromkeys(["method.sampling_width", "method.type_scale"], _POSITIVE),
    **dict.fromkeys(["method.temperature", "method.class_churn"], _NOT_NEGATIVE),
    **dict.fromkeys(["method.focus_width", "data.reach", "method.class_weight", "method.rarity"], _NOT_NEGATIVE),
}
_GONE = {
    **dict.fromkeys(["marks.sampler", "marks.steps"], "Marks follow method.sampler and sample.steps."),
    "method.padding": "For copies in absent slots, use the paper's recipe.",
    "method.point_scale": "Types are one-hot channels there, whose size is method.type_scale.",
    **dict.fromkeys(["method.score_scale", "interaction.width", "points.waves"], "Leave it out."),
}


def flatten(config: ConfigDict) -> dict[str, Any]:
    """The values by dotted key, with sequences as tuples, as they are before and after a trip through JSON."""
    flat: dict[str, Any] = {}
    for key, value in config.items():
        if isinstance(value, ConfigDict):
            flat |= {f"{key}.{inner}": leaf for inner, leaf in flatten(value).items()}
        else:
            flat[key] = tuple(value) if isinstance(value, list) else value
    return flat


def override(config: ConfigDict, values: Mapping[str, Any]) -> None:
    """Set values by dotted key. A dict under the name of a section takes the place of that section."""
    for key, value in values.items():
        if isinstance(value, Mapping) and isinstance(config.get(key), ConfigDict):
            with config.unlocked():
                config[key] = ConfigDict(dict(value))
            continue
        known = flatten(config)
        if key not in known:
            raise (
                EfdmError(f"The setting {key} is gone. {_GONE[key]}")
                if key in _GONE
                else unknown("setting", key, known)
            )
        try:
            config.update_from_flattened_dict({key: tuple(value) if isinstance(value, list) else value})
        except TypeError as error:
            raise EfdmError(f"{key} must be of type {type(known[key]).__name__}, but is {value!r}.") from error
        if key in (*CHOOSABLE, "train.validations") and key not in config.train.fixed:
            config.train.fixed = (*config.train.fixed, key)


def set_duration(config: ConfigDict, minutes: float | None, steps: int | None) -> None:
    if minutes is not None and steps is not None:
        raise EfdmError("Give either minutes or steps, not both.")
    if minutes is not None:
        override(config, {"train.minutes": float(minutes), "train.steps": 0})
    if steps is not None:
        override(config, {"train.minutes": 0.0, "train.steps": steps})
    if config.train.steps:
        config.train.minutes = 0.0


def check(config: ConfigDict) -> None:
    follow_choices(config)
    for key, value in flatten(config).items():
        if key in _RULES and not _RULES[key][1](value):
            raise EfdmError(f"{key} is {value!r}, but must be {_RULES[key][0]}.")
    if not config.train.minutes and not config.train.steps:
        raise EfdmError("There is no time to train. Give minutes or steps above 0.")
    if config.data.split and config.data.test_from:
        raise EfdmError("Give either --split or --test_from, not both.")
    if config.data.validation + config.data.test >= 0.9:
        raise EfdmError("data.validation and data.test leave too little to train on. Together they must be below 0.9.")
