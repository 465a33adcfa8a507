"""The process Bent of the paper's authors: 500 sets to train on, 200 to validate and 2,000 to test.

efdm train --workdir=runs/bent --config=bent:paper
"""

from ml_collections import ConfigDict

from efdm_jax.configs import synthetic


def get_config(options: str = "") -> ConfigDict:
    config = synthetic.get_config(options)
    config.data.update({"source": "bent", "sets": 2700, "validation": 2 / 27, "test": 20 / 27, "slots": 110})
    return config
