"""The settings that all configs start from, and the two recipes. docs/configuration.md explains each key."""

from ml_collections import ConfigDict

from efdm_jax.errors import unknown


def base_config(options: str = "") -> ConfigDict:
    """`options` is what follows the colon in a config's name: `efdm`, `paper`, both or neither."""
    chosen = [option for option in options.split(",") if option]
    for option in chosen:
        if option not in ("efdm", "paper"):
            raise unknown("config option", option, ("efdm", "paper"))
    config = ConfigDict()
    config.seed = 0
    config.data = ConfigDict(
        {
            "source": "events",
            "files": (),
            "coords": (),
            "set": "",
            "time": "",
            "every": "",
            "dates": "auto",
            "empty": "auto",
            "bounds": (),
            "outliers": "drop",
            "keep": 1.0,
            "snap": True,
            "slots": 0,
            "validation": 0.15,
            "test": 0.15,
            "seed": 0,
        }
    )
    config.train = ConfigDict(
        {
            "minutes": 5.0,
            "steps": 0,
            "batch_size": 16,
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
    (_paper_recipe if "paper" in chosen else _default_recipe)(config)
    return config


def _default_recipe(config: ConfigDict) -> None:
    config.method = ConfigDict(
        {
            "name": "efdm",
            "logit": 40.0,
            "padding": "noise",
            "low_margin": 3.5,
            "knee": -6.0,
            "taper": 3.0,
            "hidden_signal": 15.0,
            "existence_weight": 1.0,
            "score_scale": 0.25,
            "sampler": "multistep",
        }
    )
    config.network = ConfigDict(
        {"name": "latent", "latents": 12, "width": 32, "depth": 2, "context_width": 96, "anchor_width": 16}
    )
    config.reference = ConfigDict({"components": 128})
    config.sample = ConfigDict({"steps": 32, "batch_size": 0})


def _paper_recipe(config: ConfigDict) -> None:
    """The network is the paper's for trips. The paper states none of the other numbers."""
    config.method = ConfigDict(
        {
            "name": "efdm_paper",
            "epsilon": 1e-5,
            "timesteps": 1000,
            "beta_first": 1e-4,
            "beta_last": 0.02,
            "sampler": "ancestral",
        }
    )
    config.network = ConfigDict({"name": "transformer", "width": 256, "hidden": 512, "heads": 4, "depth": 8})
    config.reference = ConfigDict({"components": 1})  # this method makes no use of it
    config.sample = ConfigDict({"steps": 1000, "batch_size": 0})
    config.data.snap = False
    config.train.learning_rate = 3e-4
    config.train.adam_b2 = 0.999
    config.train.validation_sets = 64
