"""From sets and a config to trained weights: starting a run, or taking it up again."""

import contextlib
import dataclasses
import functools
import logging
import signal
import threading
import time
from collections.abc import Callable, Iterator

import jax
import numpy as np
from ml_collections import ConfigDict

from efdm_jax.data.collection import SPLITS, Collection
from efdm_jax.data.dataset import Dataset
from efdm_jax.data.split import split_collection
from efdm_jax.errors import EfdmError
from efdm_jax.networks.protocol import Network
from efdm_jax.runs.budget import most_buckets
from efdm_jax.runs.histories import features_of
from efdm_jax.runs.inheriting import first_weights
from efdm_jax.runs.own_network import check_suits
from efdm_jax.runs.planning import training_slots
from efdm_jax.runs.resuming import Plan, plan_training
from efdm_jax.runs.run import Run
from efdm_jax.runs.storage import RunDirectory, Trained
from efdm_jax.training.batches import Batches
from efdm_jax.training.capacity import capacity
from efdm_jax.training.history import Callback
from efdm_jax.training.hosts import from_first, is_first
from efdm_jax.training.loop import Trainer
from efdm_jax.training.mesh import describe_devices
from efdm_jax.training.objective import Objective
from efdm_jax.training.schedule import Schedule
from efdm_jax.training.stages import stage
from efdm_jax.training.step import Stepper

log = logging.getLogger(__name__)


_SECONDS_PER_SLOT, _COMPILE_SECONDS, _LONG_RUN_SECONDS = 1e-6, 8.0, 200.0  # roughly, on a laptop
_MOST_SLOWDOWN = 2.0

Planner = Callable[[ConfigDict, Collection, Dataset, Network | None], Run]


def announce_and_split(config: ConfigDict, found: Collection) -> Dataset:
    for reason, rows in found.dropped.items():
        log.warning("Left out %s of %s rows: %s.", f"{rows:,}", f"{found.rows:,}", reason)
    for note in found.notes:
        log.info("%s", note)
    for warning in found.warnings:
        log.warning("%s", warning)
    return split_collection(found, config.data)


def train(
    config: ConfigDict,
    found: Collection,
    planner: Planner,
    directory: RunDirectory | None,
    extend: bool = False,
    network: Network | None = None,
    callback: Callback | None = None,
    began: float | None = None,
) -> Trained:
    """With `extend`, a finished run goes on to the config's larger number of minutes or steps in all.

    The minutes count from `began`, a reading of `time.monotonic`.
    """
    began = time.monotonic() if began is None else began
    log.info("Training on %s.", describe_devices())
    dataset = announce_and_split(config, found)
    directory = directory if is_first() else None
    new_run = functools.partial(planner, config, found, dataset, network)
    with contextlib.ExitStack() as held:

        def lock_and_plan() -> Plan | Trained:
            if extend and not (directory and directory.holds_run()):
                raise EfdmError("There is no run to extend. Name the directory of a finished one.")
            if directory:
                held.enter_context(directory.locked())
            return plan_training(config, found, dataset, new_run, directory, extend)

        plan = from_first(lock_and_plan)
        plan.run.own_network = network
        if plan.run.fingerprint != dataset.fingerprint():
            raise EfdmError(
                f"Process {jax.process_index()} has read other data than process 0. Give all the same files."
            )
        if directory and (isinstance(plan, Trained) or not plan.fresh):
            directory.restore_data(dataset)
        if isinstance(plan, Trained):
            return dataclasses.replace(plan, dataset=dataset)
        return _train(plan, dataset, directory, began, callback)


def _train(
    plan: Plan, dataset: Dataset, directory: RunDirectory | None, began: float, callback: Callback | None
) -> Trained:
    run, options = plan.run.upgrade(plan.run, dataset) if plan.run.upgrade else plan.run, plan.run.config.train
    if directory and plan.run.upgrade:
        directory.write_constants(run)
    start = from_first(lambda: first_weights(run)) if plan.fresh else None
    batches = batches_of(run, dataset)
    store = (directory.checkpoints, directory.log) if directory else None
    with stage("Compiling the training step"):
        first = stepper = stepper_of(run, batches)
        if plan.fresh and not options.replay and jax.process_count() == 1:
            run.first_buckets = _first_buckets(run, batches, most_buckets(run.config, began))
        if plan.fresh and run.first_buckets:
            first = stepper_of(dataclasses.replace(run, buckets=run.first_buckets), batches)
        compiling = time.monotonic()
        trainer = Trainer(first, options, run.config.seed, store, began, start, callback, run.history is not None)
    if first is not stepper and not options.replay:
        now = time.monotonic()
        run.buckets = _later_buckets(run, batches, now - compiling, began + 60 * options.minutes - now)
        run.first_buckets = run.first_buckets if run.buckets != run.first_buckets else ()
        stepper = stepper_of(run, batches) if run.first_buckets else first
    if plan.run.upgrade:
        trainer.validate_again()
    if first is not stepper:
        trainer.change_over(stepper, run.first_steps if options.replay else None)
    elif not plan.fresh:
        run.first_steps = min(run.first_steps, trainer.step)

    schedules = [schedule for schedule in run.schedules() if schedule.last > trainer.step]
    if plan.new_stage:
        schedules.append(Schedule([(run.steps, options.steps or run.steps + 1)]))
    last, clock = schedules[-1], trainer.clock(options.minutes) if options.minutes and not options.replay else None
    if clock and len(schedules) == 1:
        last.knots = [knot for knot in last.knots if knot[0] <= trainer.step]  # later ones belong to lost steps
        trainer.follow(clock, last)

    def record() -> None:
        run.follow(last)
        if first is not stepper and not options.replay:
            run.first_steps = trainer.first_steps
        if directory:
            directory.write_record(run)

    record()
    if directory and plan.fresh:
        directory.write_run(run, dataset)
    with _deferred_signals() as interrupted:
        for schedule in schedules:
            trainer.run(schedule, clock if schedule is last else None, interrupted, record)
            if trainer.step < schedule.last:
                remedy = " The same command goes on from there." if directory else ""
                log.warning("Interrupted at step %d of %d.%s", trainer.step, run.steps, remedy)
                break
    return Trained(run, trainer.params, trainer.step, trainer.history, dataset)


def stepper_of(run: Run, batches: Batches) -> Stepper:
    """A run that has no buckets yet gets them here."""
    run.buckets = run.buckets or from_first(lambda: _buckets(run, batches))
    costs = {slots: run.cost(slots) for slots in run.buckets}
    brief = run.config.get("points", {}).get("size") in ("tiny", "small")  # by the minutes, it would change in a run
    return Stepper(Objective(run.learner, batches), batches, run.config.train, costs, brief)


def _buckets(run: Run, batches: Batches, most: float = np.inf) -> tuple[int, ...]:
    options, law = run.config.train, batches.size_law
    if capacity().accelerator:  # its work is that of the largest sets that can come
        law = np.bincount(batches.largest, minlength=len(law)) / options.batch_size
    worth = functools.partial(_worth_compiling, options)
    return run.choose_buckets(law, worth, options.batch_size / jax.device_count(), most)


def _work(run: Run, batches: Batches, buckets: tuple[int, ...]) -> float:
    below = np.cumsum(batches.size_law).take(buckets, mode="clip")
    return np.diff(below, prepend=0) @ [run.cost(slots) for slots in buckets]


def _first_buckets(run: Run, batches: Batches, affordable: float) -> tuple[int, ...]:
    """Fewer to begin with, if there is no time to compile all; but not so few that training would crawl."""
    counts = range(int(min(affordable, len(run.buckets))), len(run.buckets))
    choices, most = (_buckets(run, batches, n) for n in counts), _MOST_SLOWDOWN * _work(run, batches, run.buckets)
    return next((few for few in choices if _work(run, batches, few) <= most), ())


def _later_buckets(run: Run, batches: Batches, took: float, left: float) -> tuple[int, ...]:
    """Those that give the most steps in the seconds `left`, to judge by what the first ones `took` to compile."""
    first = run.first_buckets

    def steps(buckets: tuple[int, ...]) -> float:
        return (left - (buckets != first) * took * len(buckets) / len(first)) / _work(run, batches, buckets)

    more = (_buckets(run, batches, count + 1) for count in range(len(first), len(run.buckets)))
    return max([first, *more], key=steps)


def _worth_compiling(options: ConfigDict, cost: float, lower_cost: float) -> bool:
    """Whether one more bucket saves more time than it takes to compile. No clock is read, so a run repeats."""
    seconds = 60 * options.minutes or options.steps * options.batch_size * cost * _SECONDS_PER_SLOT
    return (1 - lower_cost / cost) * min(seconds, _LONG_RUN_SECONDS) > _COMPILE_SECONDS


@stage("Preparing the sets")
def batches_of(run: Run, dataset: Dataset) -> Batches:
    """It also tries a caller's own network on them."""
    features = np.concatenate([features_of(run, dataset, split) for split in SPLITS[:2]]) if run.attributed else None
    if run.properties:
        features = np.concatenate([dataset.covariates_of(split) for split in SPLITS[:2]], dtype=np.float32)
    batches = Batches.of(dataset, run.space, training_slots(run, dataset), run.config, run.marks, features, run.room)
    if run.own_network is not None:
        check_suits(run, batches)
    return batches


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
