"""The paper's trip experiment: a set is 10% of a day's scooter pick-ups in Louisville, and days are split at random.

efdm train --workdir=runs/trips --config=trips --data=DocklessTripOpenData_9.csv
"""

from ml_collections import ConfigDict

from efdm_jax.configs.base import base_config


def get_config(options: str = "") -> ConfigDict:
    config = base_config(options)
    config.data.source = "trips"
    config.data.files = ("DocklessTripOpenData_9.csv",)
    config.data.coords = ("StartLongitude", "StartLatitude")
    # The clock is in another column and rounded, so a trip at 24:00 began on the date that is written.
    config.data.time = "StartDate"
    config.data.every = "day"
    config.data.empty = "drop"
    config.data.bounds = (-85.96, 37.99, -85.40, 38.39)  # the city; the file has rows from far away
    config.data.keep = 0.1
    config.data.slots = 400
    return config
