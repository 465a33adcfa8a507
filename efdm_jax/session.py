"""From sets and a config to trained weights: starting a run, or taking it up again."""

import contextlib
import logging
import signal
import threading
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import jax
import numpy as np
from ml_collections import ConfigDict

from efdm_jax.configs.settings import flatten
from efdm_jax.data.collection import Collection
from efdm_jax.data.dataset import Dataset, split_collection
from efdm_jax.errors import EfdmError
from efdm_jax.methods.protocol import Params
from efdm_jax.run import Run, plan_run
from efdm_jax.storage import RunDirectory, Trained, pretrained_directory
from efdm_jax.training.batches import Batches
from efdm_jax.training.loop import Trainer
from efdm_jax.training.step import param_shapes

log = logging.getLogger(__name__)

# These change neither the data nor the weights.
_FREE_SETTINGS = ("data.files", "train.checkpoint_seconds")


def train(config: ConfigDict, found: Collection, directory: RunDirectory | None) -> Trained:
    for reason, rows in found.dropped.items():
        log.warning("Left out %s of %s rows: %s.", f"{rows:,}", f"{found.rows:,}", reason)
    for note in found.notes:
        log.info("%s", note)
    dataset = split_collection(found, config.data)

    steps, reached = config.train.steps, None
    if directory and directory.holds_run():
        record, reached = directory.read_record(), directory.checkpoints.latest_step()
        differences = _differences(record, config, dataset)
        if not differences:
            steps = record["steps"]
        elif reached is not None:  # a run that never saved any weights may be replaced
            raise EfdmError(
                f"{directory.path} holds another run: {'; '.join(differences)}. "
                "Repeat its command to resume it, or choose another directory."
            )
        if reached == steps:
            log.info("This run has already finished its %d steps.", steps)
            return directory.read_trained()
    elif directory:
        directory.check_free()
    run = directory.read_run() if directory and reached else plan_run(config, found, dataset)

    start = None if reached else _first_weights(run)

    # The seeds differ so that no validation batch shares its noise with a training batch.
    rotate = config.data.get("rotate", False)
    training, validation = (
        Batches(sets, run.space, dataset.keep, run.problem.slots, config.train.batch_size, seed, rotate)
        for sets, seed in ((dataset.train, config.seed), (dataset.validation, 2**32))
    )
    store = (directory.checkpoints, directory.log) if directory else None
    trainer = Trainer(run.method, config.train, config.seed, training, validation, store, start)
    run.steps = steps or trainer.steps_that_fit()
    if directory and not reached:
        directory.write_run(run, dataset)

    with _deferred_signals() as interrupted:
        trainer.run(run.steps, interrupted)
        if trainer.step < run.steps:
            cause = "Interrupted" if interrupted() else "The time ran out"
            remedy = " The same command goes on from there." if directory else ""
            log.warning("%s at step %d of %d.%s", cause, trainer.step, run.steps, remedy)
    return Trained(run, trainer.params, trainer.step, trainer.history, dataset)


def _first_weights(run: Run) -> Params | None:
    """Those of the run or the pretrained model that `train.start_from` names."""
    name = run.config.train.get("start_from", "")
    if not name:
        return None
    packaged = name.removeprefix("pretrained:")
    earlier = (pretrained_directory(packaged) if packaged != name else RunDirectory(Path(name))).read_trained(False)
    if earlier.run.fingerprint != run.fingerprint:
        raise EfdmError(f"train.start_from names {name}, which was trained on other data or another split of it.")
    if jax.tree.map(np.shape, earlier.params) != jax.tree.map(np.shape, param_shapes(run.method)):
        raise EfdmError(f"train.start_from names {name}, which has another network. Use the settings in its run.json.")
    return earlier.params


def _differences(record: dict[str, Any], config: ConfigDict, dataset: Dataset) -> list[str]:
    saved = flatten(ConfigDict(record["config"]))
    differences = [
        f"{key} was {saved[key]!r} and is now {value!r}"
        for key, value in flatten(config).items()
        if key in saved and key not in _FREE_SETTINGS and saved[key] != value
    ]
    return differences or ([] if record["data_fingerprint"] == dataset.fingerprint() else ["the data is not the same"])


@contextlib.contextmanager
def _deferred_signals() -> Iterator[Callable[[], bool]]:
    """Hold back Ctrl-C and SIGTERM until the block ends, so that it can save first."""
    received: list[int] = []
    numbers = (signal.SIGINT, signal.SIGTERM) if threading.current_thread() is threading.main_thread() else ()
    earlier = {
        number: signal.signal(number, lambda number, _: received.append(number))
        for number in numbers
        if signal.getsignal(number) not in (signal.SIG_IGN, None)  # a background job ignores Ctrl-C, and still should
    }
    try:
        yield lambda: bool(received)
    finally:
        for number, handler in earlier.items():
            signal.signal(number, handler)
    if received:
        signal.raise_signal(received[0])
