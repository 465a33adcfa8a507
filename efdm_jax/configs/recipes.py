"""Each method's settings, in the default recipe and in the paper's. docs/configuration.md explains each key."""

import logging
from typing import Any

from ml_collections import ConfigDict

log = logging.getLogger(__name__)

METHOD_NAMES = ("efdm", "fddm", "tddm", "tddmv", "idm")
_MARGINS = {"tddm": 0.7, "tddmv": 3.0}  # at 0.7, TDDMv leaves a quarter of the sets with several points at t = 1
FEW_STEPS, MANY_STEPS = 10, 32  # for the sampler `angular`, and for any other
# Of the point transformer.
SIZES = {
    "tiny": {"width": 32, "depth": 2, "heads": 2},
    "small": {"width": 48, "depth": 4, "heads": 4},
    "medium": {"width": 64, "depth": 6, "heads": 4},
    "large": {"width": 96, "depth": 6, "heads": 4},
    "xlarge": {"width": 256, "depth": 8, "heads": 8},
    "huge": {"width": 512, "depth": 12, "heads": 8},
}
POINTS = {"size": "auto", "width": 0, "depth": 0, "heads": 0, "blobs": False, "waves": False}
POINTS |= {"dtype": "auto", "remat": False}
# The defaults that give way to the point transformer's own.
CHOOSABLE = {"train.batch_size": 16, "train.optimizer": "adam", "train.learning_rate": 4e-3}
CHOOSABLE |= {"points.blobs": False, "points.waves": False, "method.swaps": 0}
CHOOSABLE |= {"method.sampler": "angular", "sample.steps": FEW_STEPS, "method.focus": 0.0, "method.focus_width": 0.0}
_JOINT_ONLY = {"logit": 40.0, "padding": "noise", "existence_weight": 1.0, "score_scale": 0.25}


def default_recipe(config: ConfigDict, method: str) -> None:
    network: dict[str, Any] = {"name": "latent", "latents": 12, "width": 32, "depth": 2}
    network |= {"context_width": 96, "anchor_width": 16}
    options: dict[str, Any] = {"low_margin": 6.0, "knee": -6.0, "taper": 3.0, "sampler": "angular"}
    steps = FEW_STEPS
    if method == "efdm":
        options |= {"existence": "first", "low_margin": 3.5, "hidden_signal": 15.0, "balance": 0.5, **_JOINT_ONLY}
    elif method == "fddm":
        options |= {"hidden_signal": 15.0, "balance": 0.5}
    elif method == "idm":
        network = {"name": "anchored_mlp", "width": 48, "depth": 2}
    else:
        options = {"margin": _MARGINS[method], "jump_share": 0.75, "bend": 1.5, "hidden_signal": 0.2}
        options |= {"balance": 0.9, "birth_targets": 16, "head_weight": 0.5}
        network["name"], steps = "latent_jump", 64
    config.method = ConfigDict({"name": method, **options})
    config.network = ConfigDict(network)
    config.reference = ConfigDict({"components": 128, "detail": True})
    if method in ("efdm", "fddm", "idm"):
        config.marks = ConfigDict({"width": 32, "depth": 2, "sampler": "angular", "steps": FEW_STEPS})
    if method in ("efdm", "fddm"):
        config.method.update({"focus": 0.0, "focus_width": 0.0, "known": 0.15, "swaps": 0})
    if method != "idm":
        config.points = ConfigDict(POINTS)
        config.interaction = ConfigDict({"learn": "auto", "neighbours": 6, "width": 32})
    config.sample = ConfigDict({"steps": steps, "batch_size": 0})


def follow_choices(config: ConfigDict) -> None:
    """Move the defaults that do not go with what was chosen. A setting of the joint diffusion asks for that."""
    method = config.method
    if method.get("existence") == "first" and any(method[key] != value for key, value in _JOINT_ONLY.items()):
        method.existence = "joint"
    if method.get("existence") == "joint" and method.sampler == "angular":
        method.sampler = "multistep"  # u is far from standardised
    if "marks" in config and method.get("sampler") != "angular" and config.sample.steps == FEW_STEPS:
        config.sample.steps = MANY_STEPS
        log.info("Samples will take %d steps, as %d suit only the sampler `angular`.", MANY_STEPS, FEW_STEPS)


def paper_recipe(config: ConfigDict, method: str) -> None:
    """The networks are the paper's for trips. The paper states none of the other numbers; docs/method.md has ours."""
    network: dict[str, Any] = {"name": "transformer", "width": 256, "hidden": 512, "heads": 4, "depth": 8}
    network |= {"dtype": "auto", "remat": False}
    options: dict[str, Any] = {"timesteps": 1000, "beta_first": 1e-4, "beta_last": 0.03, "sampler": "ancestral_beta"}
    if method == "efdm":
        options["epsilon"] = 1e-5
    elif method == "idm":
        network["name"] = "mlp"
        del network["heads"]
    elif method in _MARGINS:
        options = {"margin": _MARGINS[method], "drawn_start": False}
        network["name"] = "transformer_jump"
    config.method = ConfigDict({"name": f"{method}_paper", **options})
    config.network = ConfigDict(network)
    config.reference = ConfigDict({"components": 1})  # these methods make no use of the density
    config.sample = ConfigDict({"steps": 1000, "batch_size": 0})
    config.data.snap = False
    config.train.optimizer = "muon_blocks"
    config.train.learning_rate = 2e-3
    config.train.adam_b2 = 0.999
    config.train.validation_sets = 64
