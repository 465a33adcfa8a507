"""Print, as JSON, what `efdm train` would read: rows, sets, sizes, ranges, and what is left out and why.

efdm inspect --data=trips.csv --time=started_at --every=day
"""

import json
import logging

from absl import flags

from efdm_jax.cli import data_flags
from efdm_jax.errors import EfdmError


def define_flags(values: flags.FlagValues) -> None:
    data_flags.define(values)


def main(values: flags.FlagValues, settings: list[str]) -> None:
    from efdm_jax.configs.settings import check
    from efdm_jax.data.dataset import Dataset, describe
    from efdm_jax.data.split import split_collection
    from efdm_jax.domains import DOMAINS

    config = data_flags.resolve_config(values, settings)
    check(config)
    found = data_flags.read_data(config)
    try:
        dataset = split_collection(found, config.data)
    except EfdmError as error:  # a few rows are still worth a look
        found.warnings.append(f"`efdm train` would stop. {error}")
        dataset = Dataset(found.sets, [], [], config.data.keep)
    DOMAINS.find(config.domain).slots(config, found, dataset, None)
    for warning in found.warnings:
        logging.getLogger(__name__).warning("%s", warning)
    print(json.dumps(describe(found, config.data.keep), indent=2))
