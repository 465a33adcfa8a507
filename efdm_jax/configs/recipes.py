"""Each method's settings, in the default recipe and in the paper's. docs/configuration.md explains each key."""

import logging
from typing import Any

from ml_collections import ConfigDict

from efdm_jax.errors import EfdmError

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
POINTS = {"size": "auto", "width": 0, "depth": 0, "heads": 0, "blobs": False}
POINTS |= {"dtype": "auto", "remat": False}
MARKS = {"width": 48, "depth": 2, "groups": 8, "scale": 1.0, "time_scale": 1.0}
# The defaults that give way to the point transformer's own.
CHOOSABLE = {"train.batch_size": 16, "train.optimizer": "adam", "train.learning_rate": 4e-3}
CHOOSABLE |= {"points.blobs": False, "method.swaps": 0, "marks.scale": 1.0, "marks.time_scale": 1.0}
CHOOSABLE |= {"method.sampler": "angular", "sample.steps": FEW_STEPS, "method.focus": 0.0, "method.focus_width": 0.0}
DOUBT = 0.25


def default_recipe(config: ConfigDict, method: str) -> None:
    network: dict[str, Any] = {"name": "latent", "latents": 12, "width": 32, "depth": 2}
    network |= {"context_width": 96, "anchor_width": 16}
    options: dict[str, Any] = {"low_margin": 6.0, "knee": -6.0, "taper": 3.0, "sampler": "angular"}
    steps = FEW_STEPS
    if method == "efdm":
        options |= {"existence": "first", "low_margin": 3.5, "hidden_signal": 15.0, "balance": 0.5}
        options |= {"doubt": DOUBT, "logit": 0.0, "existence_weight": 1.0}
    elif method == "fddm":
        options |= {"hidden_signal": 15.0, "balance": 0.5}
    elif method == "idm":
        network, options["known"] = {"name": "anchored_mlp", "width": 48, "depth": 2}, 0.15
    else:
        options = {"margin": _MARGINS[method], "jump_share": 0.75, "bend": 1.5, "hidden_signal": 0.2}
        options |= {"balance": 0.9, "birth_targets": 16, "head_weight": 0.5}
        network["name"], steps = "latent_jump", 64
    config.method = ConfigDict({"name": method, "recipe": "default", **options})
    config.network = ConfigDict(network)
    config.reference = ConfigDict({"components": 128, "detail": True})
    if method in ("efdm", "fddm", "idm"):
        config.marks = ConfigDict(MARKS | ({"groups": 0} if method == "idm" else {}))
    if method in ("efdm", "fddm"):
        config.method.update({"focus": 0.0, "focus_width": 0.0, "known": 0.15, "swaps": 0})
    if method != "idm":
        config.points = ConfigDict(POINTS)
        config.interaction = ConfigDict({"learn": "auto", "neighbours": 6})
    config.sample = ConfigDict({"steps": steps, "batch_size": 0})


def follow_choices(config: ConfigDict) -> None:
    """Move the defaults that do not go with what was chosen."""
    method = config.method
    if method.name in METHOD_NAMES and "recipe" not in method:
        with config.unlocked():
            method.recipe = "default"
    if config.data.history and "doubt" in method:
        if method.existence == "joint":
            raise EfdmError("With --history the size comes from the history, so method.existence must be first.")
        method.doubt = 0.0
    if method.get("existence") == "joint" and method.doubt in (0, DOUBT):
        method.doubt = 1 - DOUBT
    if "marks" in config and method.get("sampler") != "angular" and config.sample.steps == FEW_STEPS:
        config.sample.steps = MANY_STEPS
        log.info("Samples will take %d steps, as %d suit only the sampler `angular`.", MANY_STEPS, FEW_STEPS)


def paper_recipe(config: ConfigDict, method: str) -> None:
    """The networks are the paper's for trips. docs/paper.md says where the other numbers come from."""
    network: dict[str, Any] = {"name": "transformer", "width": 256, "hidden": 512, "heads": 4, "depth": 8}
    network |= {"dtype": "auto", "remat": False}
    options: dict[str, Any] = {"timesteps": 1000, "beta_first": 1e-4, "beta_last": 0.02, "sampler": "ancestral_beta"}
    if method == "efdm":
        options |= {"epsilon": 0.003, "weighted": True}
        network["soft_count"] = False
    elif method == "idm":
        network["heads"] = 0
    elif method in _MARGINS:
        options = {"margin": _MARGINS[method], "drawn_start": False}
        network["name"] = "transformer_jump"
    config.method = ConfigDict({"name": method, "recipe": "paper", **options})
    config.network = ConfigDict(network)
    config.reference = ConfigDict({"components": 1})  # these methods make no use of the density
    config.sample = ConfigDict({"steps": 1000, "batch_size": 0})
    config.data.snap = False
    config.train.optimizer = "muon"
    config.train.learning_rate = 2e-3
    config.train.adam_b2 = 0.999
    config.train.validation_sets = 64
