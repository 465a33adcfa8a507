"""From the run.json of formats 1 to 5 to the present one."""

import copy
from typing import Any

from ml_collections import ConfigDict

from efdm_jax.configs import find_config
from efdm_jax.configs.recipes import MARKS, POINTS
from efdm_jax.configs.settings import flatten

# What a record means where it is silent.
_ENTRIES: dict[str, Any] = {"types": (), "seam": None, "crs": "", "window": None, "spacing": 0.0, "marks": ()}
_ENTRIES |= {"covariates": (), "host_draws": True, "weight_shapes": None, "schedule": (), "buckets": ()}
_ENTRIES |= {"asked": {}, "properties": (), "first_buckets": (), "first_steps": 0}
_SECTIONS: dict[str, dict[str, Any]] = {
    "data": {"window": "", "rotate": False, "split": "", "test_from": "", "history": 0},
    "train": {"optimizer": "adam", "start_from": "", "replay": "", "fixed": (), "sets_at_once": 0},
    "marks": {"sampler": "multistep", "steps": 32},
    "reference": {"detail": False},
}
_SECTIONS["train"]["steps_per_dispatch"] = 0
_OPTIMIZERS = {"muon": "muon-1", "muon_blocks": "muon-blocks-3", "muon_stacked": "muon"}
_OWN = ("seed", "train.minutes", "train.steps", "train.replay", "train.start_from")
_OF_THE_JOINT = ("existence", "logit", "padding", "existence_weight", "score_scale")


def migrated(record: dict[str, Any]) -> dict[str, Any]:
    record = copy.deepcopy(record) if record["format_version"] == 5 else _to_format_5(record)
    config = record["config"]
    if record["format_version"] == 5 and config["method"].get("recipe") in ("default", "paper", "molecules"):
        record["asked"] = _defaults(config, config["method"]["recipe"] == "paper") | record["asked"]
        record["asked"] = {key: value for key, value in record["asked"].items() if key in flatten(ConfigDict(config))}
    if config["network"]["name"] in ("transformer", "transformer_jump", "mlp"):
        config["network"]["name"] += "-5"
    if record["marks"]:
        config["marks"]["kind"] = "marks-5"
    elif "marks" in config:  # it has none, but a run that starts from it may
        config["marks"] = dict(MARKS)
    return record


def renamed(arrays: dict[str, Any]) -> dict[str, Any]:
    return {name.replace("regime_", "class_"): array for name, array in arrays.items()}


def _to_format_5(record: dict[str, Any]) -> dict[str, Any]:
    record = _ENTRIES | {"stages": [record["steps"]]} | copy.deepcopy(record)
    config = record["config"]
    config.setdefault("domain", "molecules" if "reach" in config["data"] else "events")
    config |= {name: added | config[name] for name, added in _SECTIONS.items() if name in config}
    config["train"]["optimizer"] = _OPTIMIZERS.get(config["train"]["optimizer"], config["train"]["optimizer"])
    _migrate_network(config, record["spacing"], len(record["coords"]))
    record["asked"].pop("train.optimizer", None)
    name, *kinds = config["method"]["name"].split("_")
    if name in ("efdm", "fddm", "idm", "tddm", "tddmv") and set(kinds) <= {"typed", "paper", "molecular"}:
        config["method"] = _method(config["method"] | {"name": name}, kinds, record["host_draws"])
        record["asked"] = _defaults(config, "paper" in kinds) | record["asked"]
    record["asked"] = {key: value for key, value in record["asked"].items() if key in flatten(ConfigDict(config))}
    return record


def _migrate_network(config: dict[str, Any], spacing: float, dim: int) -> None:
    if config["network"]["name"] == "pairwise":
        config["network"].pop("heads", None)
    if "interaction" not in config:
        return
    width = config["interaction"].pop("width")
    if config["domain"] == "events":
        config.setdefault("points", POINTS | {"size": "none"})
    if config.get("points", {}).pop("waves", False) and dim == 2:
        config["points"]["extra"] = "waves-3"
    if spacing:
        near = {"spacing": spacing, "neighbours": config["interaction"]["neighbours"], "near_width": width}
        config["network"] |= {"name": "neighbours-2", "base": config["network"]["name"], **near}


def _method(method: dict[str, Any], kinds: list[str], nearest_sites: bool) -> dict[str, Any]:
    def without(*keys: str) -> dict[str, Any]:
        return {key: value for key, value in method.items() if key not in keys}

    if "molecular" in kinds:
        return {"requests": False} | without("type_scale", "centred_axes", "drawn_start") | {"recipe": "molecules"}
    if method["name"].startswith("tddm"):
        return method | {"recipe": "paper" if kinds else "default"}
    if kinds:
        return method | {"recipe": "typed-3" if kinds == ["typed"] and method["name"] == "efdm" else "paper-3"}
    if method["name"] == "efdm" and method.get("existence") != "first":
        unused = "existence", "balance", "focus", "focus_width", "known", "swaps"
        return without(*unused) | {"recipe": "joint-3", "nearest_sites": nearest_sites}
    if not method.get("known"):
        return without(*_OF_THE_JOINT) | {"recipe": "pooled-3", "nearest_sites": nearest_sites}
    return without(*_OF_THE_JOINT) | {"recipe": "default"}


def _defaults(config: dict[str, Any], paper: bool) -> dict[str, Any]:
    """Defaults have changed, and the run's command, when it is repeated, asks for those of today."""
    today = flatten(find_config(f"{config['domain']}:{config['method']['name']}{',paper' * paper}"))
    changed = ("data.outliers", "data.reach", "data.rotate")
    return {key: value for key, value in today.items() if key in changed or not key.startswith(("data.", *_OWN))}
