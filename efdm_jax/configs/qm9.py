"""QM9 with EDM's split: 100,000 molecules to train on, 17,748 to validate and 13,083 to test.

efdm train --workdir=runs/qm9 --config=qm9

docs/molecules.md has the scores.
"""

from ml_collections import ConfigDict

from efdm_jax.configs import molecules


def get_config(options: str = "") -> ConfigDict:
    config = molecules.get_config(options)
    config.data.source = "qm9"
    return config
