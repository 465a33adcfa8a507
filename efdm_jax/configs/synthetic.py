"""The paper's synthetic process: 10,000 sets to train on, 1,000 to validate and 2,000 to test.

efdm train --workdir=runs/synthetic --config=synthetic

It trains for two minutes. docs/results.md has the scores.
"""

from ml_collections import ConfigDict

from efdm_jax.configs.base import base_config, parse_options


def get_config(options: str = "") -> ConfigDict:
    config = base_config(options)
    config.data.source = "synthetic"
    config.data.sets = 13_000
    config.data.validation = 1 / 13
    config.data.test = 2 / 13
    config.train.minutes = 2.0
    config.evaluate.num = 2000
    if parse_options(options)[1]:
        config.data.slots = 400
        config.network.update({"width": 128, "hidden": 256, "depth": 4})
    return config
