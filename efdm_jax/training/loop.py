"""The training loop: validation, the choice of weights, the time limit, and checkpoints."""

import logging
import math
import time
from collections.abc import Callable
from concurrent.futures import Future
from pathlib import Path
from typing import Any

import jax
import numpy as np

from efdm_jax.errors import EfdmError
from efdm_jax.networks.protocol import Params
from efdm_jax.threads import Background, started
from efdm_jax.training.checkpoints import Checkpoints
from efdm_jax.training.clock import Clock
from efdm_jax.training.history import RECORDS, Callback, Record, read_history, write_history
from efdm_jax.training.hosts import from_first, is_first
from efdm_jax.training.progress import Progress
from efdm_jax.training.schedule import Schedule
from efdm_jax.training.step import Outcome, Stepper

log = logging.getLogger(__name__)

_MOST_REHEARSED_SECONDS, _FIRST_POWER = 2.0, 128
_LEAST_CHANGE = 0.01  # of the steps that are left, for the schedule to follow it


class Trainer:
    """Trains from the newest checkpoint, else from `start` or new weights. With no `store` nothing is written.

    If the validation sets are `later` ones, the network soon learns what held only in the training periods. Its best
    state may come at any time, so it is also validated at each power of two, and only the lowest loss counts.
    """

    def __init__(
        self,
        stepper: Stepper,
        options: Any,
        seed: int,
        store: tuple[Checkpoints, Path] | None,
        began: float,
        start: Params | None = None,
        callback: Callback | None = None,
        later: bool = False,
    ) -> None:
        self._later, self._saver = later, Background()
        self._coming: tuple[Stepper, Future[Any], int | None] | None = None
        self.first_steps = 0  # that were taken before a change of stepper
        self._stepper, self._options, self._store = stepper, options, store if is_first() else None
        self._callback, self._called_off = callback if is_first() else None, False
        self._validation_batches = math.ceil(options.validation_sets / options.batch_size)
        self.step, saved, self.history = from_first(lambda: self._starting_point(seed, start))
        self._state, self._kept, self._lowest = self._stepper.place(saved["state"]), saved["kept"], saved["lowest"]
        self._began, self._spent = began, self.history[-1]["seconds"] if self.history else 0.0
        self._rehearse(0.0)

    def validate_again(self) -> None:
        """The kept weights, if their losses are from a release that drew other noise."""
        kept = self._stepper.place(self._state._replace(average=self._kept))
        losses = self._stepper.losses(kept, self._validation_batches)[1]
        self._lowest = losses + np.inf if np.isinf(self._lowest).all() else losses

    def _starting_point(self, seed: int, start: Params | None) -> tuple[int, dict[str, Any], list[Record]]:
        def untrained(params: Params | None) -> dict[str, Any]:
            state = self._stepper.init(seed, params)
            lowest = np.full((self._validation_batches, self._options.batch_size), np.inf)
            return {"state": state, "kept": state.average, "lowest": lowest}

        saved = untrained(start)
        if not self._store:
            return 0, saved, []
        (checkpoints, log_file), weights, step = self._store, self._stepper.params(saved["kept"]), 0
        if any(checkpoints.holds(step, "training") for step in checkpoints.steps()):
            step, items = checkpoints.newest(weights=weights, training=saved)
            saved = items["training"]
        elif checkpoints.steps():  # `Model.save` writes only the weights
            step, items = checkpoints.newest(weights=weights)
            saved = untrained(items["weights"])
        checkpoints.go_back_to(step)
        if step:
            log.info("Resuming from step %d.", step)
        return step, saved, read_history(log_file, step)

    @property
    def params(self) -> Params:
        """The latest averaged weights that validated as well as any."""
        return self._stepper.params(self._kept)

    def change_over(self, stepper: Stepper, step: int | None) -> None:
        """Compile a faster stepper beside training, and go on with it: from this step, or else once it is ready."""
        self._coming = stepper, started(lambda: stepper.program), step

    def _steps_before_change(self) -> float:
        """The change is made here, when it is due."""
        if self._coming is None:
            return math.inf
        stepper, program, step = self._coming
        if program.done() if step is None else self.step >= step:
            program.result()
            self._stepper, self._coming = stepper, None
        return step - self.step if self._coming and step is not None else math.inf

    def clock(self, minutes: float) -> Clock:
        """For what is left of these minutes in all. A few steps are timed, for a first idea of the speed."""
        clock = Clock(self._began, max(60 * minutes - self._spent, 0.0))
        began, steps = time.monotonic(), self._rehearse(min(clock.interval, _MOST_REHEARSED_SECONDS))
        clock.note(began, self.step - steps)
        return clock

    def run(
        self,
        schedule: Schedule,
        clock: Clock | None,
        interrupted: Callable[[], bool],
        before_saving: Callable[[], None],
    ) -> None:
        """Go on to the end of the schedule, which a `clock` keeps moving. If `interrupted()`, save and return early.

        The host stays one group of steps ahead, so the devices wait for it only to validate, and for a copy of the
        state, which is then saved beside further steps.
        """
        saved_at, stopping, look_at = time.monotonic(), False, self.step
        cost = None if "train.validations" in self._options.fixed else self._validation_batches
        losses: list[float] = []
        earlier_group: tuple[Outcome, int] | None = None
        with Progress("Training", "step", schedule.last, self.step) as bar, self._saver:
            while not stopping:
                if clock and self.step >= look_at:
                    look_at = self.follow(clock, schedule)
                    bar.total = schedule.last
                end, validating = schedule.next_stop(self.step, self._options.validations, cost)
                if self._later and (power := max(2 ** self.step.bit_length(), _FIRST_POWER)) <= end:
                    end, validating = power, True
                count = min(self._steps_before_change(), self._stepper.group, end - self.step)
                group = range(self.step, self.step + int(count))
                due = time.monotonic() - saved_at >= self._options.checkpoint_seconds
                requests = interrupted() or self._called_off, due
                self._state, outcome = self._stepper.steps(self._state, group, schedule, requests)
                self.step, validating = group.stop, validating and group.stop == end
                self.first_steps = self.step if self._coming else self.first_steps
                bar.update(len(group))

                if earlier_group:
                    losses += _step_losses(*earlier_group)
                if jax.process_count() > 1:  # all must act alike, so they go by what a finished group told them all
                    finished = outcome if validating else earlier_group and earlier_group[0]
                    requests = tuple(np.asarray(finished.requests)) if finished else (False, False)
                earlier_group, stopping = (outcome, len(group)), self.step == schedule.last or requests[0]
                saving = stopping or requests[1]
                if saving or validating:
                    losses, earlier_group = losses + _step_losses(outcome, len(group)), None
                elif len(losses) < (schedule.last - schedule.first) / RECORDS:
                    continue
                record = {"step": group.start if earlier_group else self.step, "loss": self._finite_mean(losses)}
                if validating:
                    record |= self._validate()
                    bar.remark = f"validation loss {record['validation_loss']:.4f}"
                elif saving and np.isinf(self._lowest).all():
                    self._kept = np.array(self._state.average)
                if saving:
                    before_saving()
                self._record(record | {"seconds": round(self._spent + time.monotonic() - self._began, 2)}, saving)
                losses, saved_at = [], time.monotonic() if saving else saved_at

    def follow(self, clock: Clock, schedule: Schedule) -> int:
        """Move the end of the schedule to where the time will be up. Gives the step at which to do so again."""
        left, until_next = from_first(lambda: clock.look(self.step))
        if abs(self.step + left - schedule.last) > _LEAST_CHANGE * left:
            schedule.end_at(self.step, self.step + left)
        return self.step + until_next

    def _rehearse(self, seconds: float) -> int:
        """Take steps on a copy of the state, at least one group. Gives their number."""
        state, began, steps = self._stepper.place(self._state), time.monotonic(), 0
        while not steps or from_first(lambda: time.monotonic() - began < seconds):
            group = range(steps, steps := steps + self._stepper.group)
            state, _ = jax.block_until_ready(self._stepper.steps(state, group, Schedule([(0, 10**9)])))
        return steps

    def _validate(self) -> Record:
        """Keep the current weights unless their loss is above the lowest so far by more than chance explains.

        Late gains are smaller than the noise of this loss, so the lowest point alone would often be a fluke.
        """
        self._state, losses = self._stepper.losses(self._state, self._validation_batches)
        loss = self._finite_mean(losses)
        if loss < self._lowest.mean():
            self._lowest = losses
        excess = losses - self._lowest  # on the same sets, noise and noise levels
        kept = bool(excess.mean() <= (0 if self._later else 2) * excess.std() / math.sqrt(excess.size))
        if kept:
            self._kept = np.array(self._state.average)
        return {"validation_loss": loss, "kept": kept}

    def _finite_mean(self, values: Any) -> float:
        mean = float(np.mean(values))
        if not math.isfinite(mean):
            raise EfdmError(
                f"The loss became {mean} by step {self.step}, so training stopped. Earlier checkpoints are whole. "
                "Start a new run with a lower --config.train.learning_rate."
            )
        return mean

    def _record(self, record: Record, saving: bool) -> None:
        self.history.append(record)
        if self._store:
            write_history(self._store[1], self.history)
        if saving:
            state = jax.tree.map(np.array, self._state)
            self._finite_mean([leaf.sum() for leaf in jax.tree.leaves(state)])
            if self._store:
                training = {"state": state, "kept": self._kept, "lowest": self._lowest}
                self._saver.start(self._store[0].save, self.step, weights=self.params, training=training)
        if self._callback:
            try:
                self._callback(dict(record))
            except StopIteration:
                self._called_off = True


def _step_losses(outcome: Outcome, count: int) -> list[float]:
    return np.asarray(outcome.losses)[:count].mean(axis=1).tolist()
