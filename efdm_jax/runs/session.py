"""From sets and a config to trained weights: starting a run, or taking it up again."""

import contextlib
import logging
import signal
import threading
from collections.abc import Callable, Iterator
from pathlib import Path

import jax
import numpy as np
from ml_collections import ConfigDict

from efdm_jax.data.collection import Collection
from efdm_jax.data.dataset import Dataset, split_collection
from efdm_jax.errors import EfdmError
from efdm_jax.methods.protocol import Params
from efdm_jax.runs.resuming import Plan, plan_training
from efdm_jax.runs.run import Run
from efdm_jax.runs.storage import RunDirectory, Trained, pretrained_directory
from efdm_jax.training.batches import Batches
from efdm_jax.training.hosts import from_first, is_first
from efdm_jax.training.loop import Trainer
from efdm_jax.training.step import Stepper, param_shapes

log = logging.getLogger(__name__)


def train(config: ConfigDict, found: Collection, directory: RunDirectory | None, extend: bool = False) -> Trained:
    """With `extend`, a finished run goes on to the config's larger number of minutes or steps in all."""
    for reason, rows in found.dropped.items():
        log.warning("Left out %s of %s rows: %s.", f"{rows:,}", f"{found.rows:,}", reason)
    for note in found.notes:
        log.info("%s", note)
    for warning in found.warnings:
        log.warning("%s", warning)
    dataset = split_collection(found, config.data)
    directory = directory if is_first() else None
    with contextlib.ExitStack() as held:

        def lock_and_plan() -> Plan | Trained:
            if extend and not (directory and directory.holds_run()):
                raise EfdmError("There is no run to extend. Name the directory of a finished one.")
            if directory:
                held.enter_context(directory.locked())
            return plan_training(config, found, dataset, directory, extend)

        plan = from_first(lock_and_plan)
        if plan.run.fingerprint != dataset.fingerprint():
            raise EfdmError(
                f"Process {jax.process_index()} has read other data than process 0. Give all the same files."
            )
        return plan if isinstance(plan, Trained) else _train(plan, dataset, directory)


def _train(plan: Plan, dataset: Dataset, directory: RunDirectory | None) -> Trained:
    run, config = plan.run, plan.run.config
    start = from_first(lambda: _first_weights(run)) if plan.fresh else None
    # The seeds differ so that no validation batch shares its noise with a training batch.
    training, validation = _batches(run, dataset, "train", config.seed), _batches(run, dataset, "validation", 2**32)
    stepper = Stepper(run.learner, config.train, run.slot_cost)
    store = (directory.checkpoints, directory.log) if directory else None
    trainer = Trainer(stepper, config.train, config.seed, training, validation, store, plan.minutes, start)
    if plan.new_stage:
        run.stages += (config.train.steps or run.steps + trainer.steps_that_fit(),)
    if directory and plan.fresh:
        directory.write_run(run, dataset)
    elif directory and plan.new_stage:
        directory.write_record(run)

    with _deferred_signals() as interrupted:
        trainer.run(run.stages, interrupted)
        if trainer.step < run.steps:
            cause = "Interrupted" if interrupted() else "The time ran out"
            remedy = " The same command goes on from there." if directory else ""
            log.warning("%s at step %d of %d.%s", cause, trainer.step, run.steps, remedy)
    return Trained(run, trainer.params, trainer.step, trainer.history, dataset)


def _batches(run: Run, dataset: Dataset, split: str, seed: int) -> Batches:
    sets, size, rotate = getattr(dataset, split), run.config.train.batch_size, run.config.data.get("rotate", False)
    features = None
    if run.learner is not run.method:
        features = run.covariates.features(dataset.covariates.get(split, np.empty((len(sets), 0))))
    return Batches(sets, run.space, dataset.keep, run.summary.slots, size, seed, rotate, run.marks, features)


def _first_weights(run: Run) -> Params | None:
    """Those of the run or the pretrained model that `train.start_from` names."""
    name = run.config.train.get("start_from", "")
    if not name:
        return None
    packaged = name.removeprefix("pretrained:")
    earlier = (pretrained_directory(packaged) if packaged != name else RunDirectory(Path(name))).read_trained(False)
    if earlier.run.fingerprint != run.fingerprint:
        raise EfdmError(f"train.start_from names {name}, which was trained on other data or another split of it.")
    if jax.tree.map(np.shape, earlier.params) != jax.tree.map(np.shape, param_shapes(run.learner)):
        raise EfdmError(f"train.start_from names {name}, which has another network. Use the settings in its run.json.")
    return earlier.params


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
