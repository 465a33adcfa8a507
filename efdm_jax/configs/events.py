"""The user's own table of events. This is the default with --data.

efdm train --workdir=runs/trips --data=trips.csv --time=started_at --every=day
"""

from ml_collections import ConfigDict

from efdm_jax.configs.base import base_config


def get_config(options: str = "") -> ConfigDict:
    return base_config(options)
