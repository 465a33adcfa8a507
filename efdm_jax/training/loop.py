"""The training loop: validation, the choice of weights, the time limit, and checkpoints."""

import itertools
import logging
import math
import time
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import jax
import numpy as np

from efdm_jax.errors import EfdmError
from efdm_jax.methods.protocol import Method, Params
from efdm_jax.progress import progress_bar
from efdm_jax.training.batches import Batches
from efdm_jax.training.checkpoints import Checkpoints
from efdm_jax.training.history import Record, read_history, write_history
from efdm_jax.training.step import Stepper

log = logging.getLogger(__name__)

_RECORDS = 100  # lines of the log over a whole run
_TIMING_SECONDS = 2.0
_PLANNED_SHARE = 0.9  # of the time left; the rest is for checkpoints and a machine that slows down


class Trainer:
    """Trains from the newest checkpoint, else from `start` or new weights. With no `store` nothing is written."""

    def __init__(
        self,
        method: Method,
        options: Any,
        seed: int,
        training: Batches,
        validation: Batches,
        store: tuple[Checkpoints, Path] | None,
        minutes: float,
        start: Params | None = None,
    ) -> None:
        self._began = time.monotonic()
        self._options, self._training, self._store = options, training, store
        self._validation = [validation[index] for index in range(math.ceil(options.validation_sets / validation.size))]
        self._stepper = Stepper(method, options, training.slots)
        self._state = self._stepper.init(seed, start)
        self._kept, self._lowest = np.asarray(self._state.average), np.full(len(self._validation), np.inf)
        self.step = 0
        self.history: list[Record] = []
        if store and store[0].steps():
            self._resume(*store, seed)
        if store:
            store[0].go_back_to(self.step)

        log.info("Compiling the training step.")
        self._rehearse()
        # However long compiling took, half of the time is left for steps.
        limit = 60 * minutes if minutes else math.inf
        self._deadline = max(self._began + limit, time.monotonic() + limit / 2)

    def _resume(self, checkpoints: Checkpoints, log_file: Path, seed: int) -> None:
        if any(checkpoints.holds(step, "training") for step in checkpoints.steps()):
            self.step, items = checkpoints.newest(weights=self.params, training=self._resumable())
            saved = items["training"]
            self._state, self._kept, self._lowest = self._stepper.place(saved["state"]), saved["kept"], saved["lowest"]
        else:  # `Model.save` writes only the weights
            self.step, items = checkpoints.newest(weights=self.params)
            self._state = self._stepper.init(seed, items["weights"])
            self._kept = np.asarray(self._state.average)
        self.history = read_history(log_file, self.step)
        log.info("Resuming from step %d.", self.step)

    @property
    def params(self) -> Params:
        """The latest averaged weights that validated as well as any."""
        return self._stepper.params(self._kept)

    def steps_that_fit(self) -> int:
        """Time a few steps, and say how many fit into the minutes that are left."""
        began = time.monotonic()
        laps: list[float] = []
        while len(laps) < 2 or time.monotonic() - began < min(_TIMING_SECONDS, 3 * self._options.minutes):
            lap = time.monotonic()
            self._rehearse()
            laps.append(time.monotonic() - lap)
        affordable = _PLANNED_SHARE * (self._deadline - time.monotonic()) / float(np.mean(laps))
        return max(int(affordable - self._options.validations * len(self._validation)), int(affordable / 2), 1)

    def run(self, stages: Sequence[int], interrupted: Callable[[], bool]) -> None:
        """Go on to the last of these steps. When the time is up or `interrupted()`, save and return early."""
        earlier = self.history[-1]["seconds"] if self.history else 0.0
        for first, last in itertools.pairwise([0, *stages]):
            if first <= self.step < last:
                self._run_stage(first, last, earlier, interrupted)

    def _run_stage(self, first: int, last: int, earlier: float, interrupted: Callable[[], bool]) -> None:
        """The learning rate rises and falls once in each stage."""
        steps = last - first
        records_every = math.ceil(steps / _RECORDS)
        # A short run validates less often, so that it spends no longer on that than on training.
        validate_every = max(math.ceil(steps / self._options.validations), len(self._validation))
        saved_at, stopping = time.monotonic(), False
        losses: list[jax.Array] = []
        with progress_bar("Training", "step", last, self.step) as bar:
            while self.step < last and not stopping:
                self._state, loss = self._stepper.step(self._state, self._training[self.step], self.step - first, steps)
                if losses:
                    losses[-1].block_until_ready()  # stay one step ahead of the device, and no more
                losses.append(loss)
                self.step += 1
                bar.update()

                now = time.monotonic()
                stopping = self.step == last or now > self._deadline or interrupted()
                saving = stopping or now - saved_at > self._options.checkpoint_seconds
                validating = self.step == last or self.step % validate_every == 0
                if saving or validating or self.step % records_every == 0:
                    record = {"step": self.step, "loss": self._finite_mean(losses)}
                    if validating:
                        record |= self._validate()
                        bar.set_postfix_str(f"validation loss {record['validation_loss']:.4f}", refresh=False)
                    elif np.isinf(self._lowest).all():
                        self._kept = np.asarray(self._state.average)
                    self._record(record | {"seconds": round(earlier + now - self._began, 2)}, saving)
                    losses, saved_at = [], time.monotonic() if saving else saved_at

    def _save(self) -> None:
        if self._store:
            self._finite_mean([np.asarray(leaf).sum() for leaf in jax.tree.leaves(self._state)])
            self._store[0].save(self.step, weights=self.params, training=self._resumable())

    def _rehearse(self) -> None:
        jax.block_until_ready(self._stepper.step(self._state, self._training[0], 0, 1))

    def _validate(self) -> Record:
        """Keep the current weights unless their loss is above the lowest so far by more than chance explains.

        Late gains are smaller than the noise of this loss, so the lowest point alone would often be a fluke.
        """
        losses = np.array([float(self._stepper.loss(self._state.average, batch)) for batch in self._validation])
        loss = self._finite_mean(list(losses))
        if loss < self._lowest.mean():
            self._lowest = losses
        excess = losses - self._lowest  # on the same sets, noise and noise levels
        kept = bool(excess.mean() <= 2 * excess.std() / math.sqrt(len(excess)))
        if kept:
            self._kept = np.asarray(self._state.average)
        return {"validation_loss": loss, "kept": kept}

    def _finite_mean(self, losses: list[Any]) -> float:
        mean = float(np.mean(jax.device_get(losses)))
        if not math.isfinite(mean):
            raise EfdmError(
                f"The loss became {mean} by step {self.step}, so training stopped. Earlier checkpoints are whole. "
                "Start a new run with a lower --config.train.learning_rate."
            )
        return mean

    def _resumable(self) -> dict[str, Any]:
        return {"state": self._state, "kept": self._kept, "lowest": self._lowest}

    def _record(self, record: Record, saving: bool) -> None:
        self.history.append(record)
        if self._store:
            write_history(self._store[1], self.history)
        if saving:
            self._save()
