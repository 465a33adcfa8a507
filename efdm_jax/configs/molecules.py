"""The user's own molecules, from .xyz or .sdf files with 3-D coordinates.

efdm train --workdir=runs/mine --config=molecules --data='molecules/*.sdf' --minutes=20
"""

from ml_collections import ConfigDict

from efdm_jax.configs.base import base_config, parse_options
from efdm_jax.configs.recipes import SIZES
from efdm_jax.errors import EfdmError


def get_config(options: str = "") -> ConfigDict:
    config = base_config(options)
    method, paper = parse_options(options)
    if method != "idm" and not paper:
        _skeleton_recipe(config, method)
    else:
        config = base_config(f"{method},paper")
        _all_atom_recipe(config, method, paper)
    if set(options.split(",")) & set(SIZES):
        raise EfdmError("The sizes are those of the network for events. For molecules, set network.width and depth.")
    config.domain = "molecules"
    config.data.update({"source": "molecules", "elements": (), "snap": False, "validation": 0.1, "test": 0.1})
    config.reference.components = 1
    config.train.minutes = 20.0
    config.evaluate.seeds = 1
    return config


def _skeleton_recipe(config: ConfigDict, method: str) -> None:
    del config.points, config.interaction
    if "marks" in config:
        del config.marks
    config.data.update({"reach": 1.7, "rotate": False})
    config.method = ConfigDict(
        {
            "name": method,
            "recipe": "molecules",
            "presence_gap": 6.0,
            "element_gap": 0.4,
            "hydrogen_gap": 0.07,
            "lowest_log_snr": -8.0,
            "highest_log_snr": 11.0,
            "focus": 3.5,
            "focus_width": 1.7,
            "sampling_width": 2.0,
            "class_weight": 0.5,
            "rarity": 0.0,
            "requests": True,
            "formula_first": method == "efdm",
            "formula_share": 0.85,
            "fragment_share": 0.12,
            "property_share": 0.25,
            "property_weight": 0.3,
            "slip": 0.02,
            "churn": 2.0,
            "guidance": 1.5,
            "steering": 60.0,
            "sampling_range": (-1.0, 10.0),
            "sampling_focus": 4.5,
            "temperature": 0.9,
            "class_churn": 8.0,
            "rider_width": 24,
            "rider_depth": 3,
            "rider_steps": 12,
            "rider_range": (-5.0, 8.0),
        }
    )
    if method != "efdm":
        config.method.update(dict.fromkeys(["formula_share", "fragment_share", "property_share"], 0.0))
    if method.startswith("tddm"):
        config.method.update({"margin": 3.0 if method == "tddmv" else 0.7, "jump_share": 0.45, "head_weight": 0.1})
    sizes = {"width": 96, "hidden": 128, "pair_width": 48, "vectors": 8, "distances": 16, "depth": 6}
    config.network = ConfigDict({"name": "pairwise", **sizes, "dtype": "auto", "remat": False})
    config.sample.steps = 64
    config.train.update({"optimizer": "muon", "batch_size": 96, "learning_rate": 6e-3, "warmup": 0.02})
    config.train.update({"validation_sets": 768, "validations": 32})


def _all_atom_recipe(config: ConfigDict, method: str, paper: bool) -> None:
    """Every atom has a slot. A transformer knows nothing of rotations, so it sees each molecule at a new angle."""
    config.data.update({"reach": 0.0, "rotate": method != "efdm"})
    if method == "efdm":
        config.method = ConfigDict({"name": method, "recipe": "typed_paper", "type_logit": 1.0, "corrector": 0.3})
        sizes = {"width": 256, "hidden": 256, "depth": 4, "heads": 8, "layers": 9}
        config.network = ConfigDict({"name": "egnn", **sizes, "dtype": "auto", "remat": False})
        config.sample.steps = 995
        return
    config.method.type_scale = 2.0
    if method.startswith("tddm"):
        config.method.centred_axes = 3
    if paper:
        config.network.depth = 10
    else:
        config.network.update({"width": 96, "hidden": 192, "depth": 4})
        config.train.update({"optimizer": "adam", "learning_rate": 2e-3, "batch_size": 32, "validation_sets": 512})
        config.sample.steps = 125
    if method != "idm":
        config.network.heads = 8 if paper else 4
