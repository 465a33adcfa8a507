"""The settings that all configs start from. docs/configuration.md explains each key."""

from ml_collections import ConfigDict

from efdm_jax.configs.recipes import METHOD_NAMES, SIZES, default_recipe, paper_recipe
from efdm_jax.errors import EfdmError, unknown


def parse_options(options: str) -> tuple[str, bool]:
    """The method, and whether in the paper's recipe, from what follows the colon in a config's name."""
    chosen = [option for option in options.split(",") if option]
    for option in chosen:
        if option not in (*METHOD_NAMES, "paper", *SIZES):
            raise unknown("config option", option, (*METHOD_NAMES, "paper", *SIZES))
    methods = [method for method in METHOD_NAMES if method in chosen] or ["efdm"]
    if len(methods) > 1:
        raise EfdmError(f"A run has one method, not {' and '.join(methods)}. Train each, then use `efdm compare`.")
    return methods[0], "paper" in chosen


def base_config(options: str = "") -> ConfigDict:
    method, paper = parse_options(options)
    config = ConfigDict()
    config.domain = "events"
    config.seed = 0
    config.data = ConfigDict(
        {
            "source": "events",
            "files": (),
            "coords": (),
            "set": "",
            "time": "",
            "every": "",
            "marks": (),
            "covariates": (),
            "with_time": False,
            "window": "",
            "dates": "auto",
            "timezone": "",
            "decimal": "auto",
            "encoding": "",
            "empty": "auto",
            "bounds": (),
            "outliers": "auto",
            "keep": 1.0,
            "snap": True,
            "slots": 0,
            "rotate": False,
            "split": "",
            "test_from": "",
            "history": 0,
            "validation": 0.15,
            "test": 0.15,
            "seed": 0,
        }
    )
    config.train = ConfigDict(
        {
            "minutes": 5.0,
            "steps": 0,
            "start_from": "",
            "replay": "",
            "fixed": (),
            "batch_size": 16,
            "sets_at_once": 0,
            "steps_per_dispatch": 0,
            "optimizer": "adam",
            "learning_rate": 4e-3,
            "warmup": 0.03,
            "adam_b2": 0.99,
            "clip_norm": 1.0,
            "average_span": 0.05,
            "validations": 16,
            "validation_sets": 384,
            "checkpoint_seconds": 30.0,
        }
    )
    config.evaluate = ConfigDict({"num": 1000, "seeds": 3})
    (paper_recipe if paper else default_recipe)(config, method)
    if sizes := [size for size in SIZES if size in options.split(",")]:
        if len(sizes) > 1 or "points" not in config:
            raise EfdmError(f"A config takes one size, and none with `idm` or `paper`, but has {options}.")
        config.points.size = sizes[0]
    return config
