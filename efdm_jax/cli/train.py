"""Train a model. The same command again resumes from the last checkpoint.

efdm train --workdir=RUN --config=synthetic
efdm train --workdir=RUN --data=trips.csv --time=started_at --every=day --minutes=5
"""

import contextlib
import time
from pathlib import Path

from absl import flags

from efdm_jax.cli import data_flags
from efdm_jax.cli.process import define_cluster_flag


def define_flags(values: flags.FlagValues) -> None:
    flags.DEFINE_string("workdir", None, "The run directory.", required=True, flag_values=values)
    flags.DEFINE_float(
        "minutes", None, "How long the whole command takes (default: 5, or 2 on synthetic data).", flag_values=values
    )
    flags.DEFINE_integer("steps", None, "How many steps to train, in place of --minutes.", flag_values=values)
    flags.DEFINE_integer("seed", None, "For the first weights, the batches and the noise.", flag_values=values)
    flags.DEFINE_bool(
        "extend",
        False,
        "Train a finished run further, up to a larger total of --minutes or --steps.",
        flag_values=values,
    )
    flags.DEFINE_string(
        "replay", None, "Follow the schedule that this run followed, and not the clock.", flag_values=values
    )
    flags.DEFINE_string(
        "start_from", None, "Fine-tune the weights of this run, or of pretrained:NAME, on the data.", flag_values=values
    )
    flags.DEFINE_bool("tensorboard", False, "Write the log to RUN/tensorboard too.", flag_values=values)
    data_flags.define(values)
    define_cluster_flag(values)


def main(values: flags.FlagValues, settings: list[str]) -> None:
    began = time.monotonic()  # before the slow imports
    from efdm_jax.configs.settings import check, override, set_duration
    from efdm_jax.domains import DOMAINS
    from efdm_jax.runs import session
    from efdm_jax.runs.storage import RunDirectory
    from efdm_jax.training.history import tensorboard_log
    from efdm_jax.training.hosts import is_first
    from efdm_jax.training.stages import stage

    config = data_flags.resolve_config(values, settings)
    given = {"seed": values.seed, "train.replay": values.replay, "train.start_from": values.start_from}
    override(config, {key: value for key, value in given.items() if value is not None})
    set_duration(config, values.minutes, values.steps)
    check(config)
    directory, planner = RunDirectory(Path(values.workdir)), DOMAINS.find(config.domain).plan
    with (
        tensorboard_log(directory.path / "tensorboard") if values.tensorboard else contextlib.nullcontext() as callback
    ):
        with stage("Reading the data"):
            found = data_flags.read_data(config)
        trained = session.train(config, found, planner, directory, values.extend, None, callback, began)
    if is_first():
        print(f"Trained for {trained.step:,} steps. To see how good it is: efdm evaluate --workdir={values.workdir}")
