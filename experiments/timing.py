"""Rates, through the code of the commands. A cloud machine drifts by a fifth within minutes, so rivals take turns."""

import collections
import statistics
import time
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

ROUNDS = 7


class Work(NamedTuple):
    call: Callable[[], Any]  # it returns once the devices are done
    amount: float  # sets or operations in a call


def lap(work: Work, seconds: float = 1.0) -> float:
    began, calls = time.perf_counter(), 0
    while not calls or time.perf_counter() - began < seconds:
        work.call()
        calls += 1
    return calls * work.amount / (time.perf_counter() - began)


def in_turns(works: Mapping[str, Work]) -> dict[str, dict[str, Any]]:
    for work in works.values():
        work.call()  # this one compiles
    laps = zip(*([lap(work) for work in works.values()] for _ in range(ROUNDS)), strict=True)
    return {name: {"rate": statistics.median(own), "laps": own} for name, own in zip(works, laps, strict=True)}


def ratio(one: dict[str, Any], other: dict[str, Any]) -> dict[str, float]:
    ratios = [a / b for a, b in zip(one["laps"], other["laps"], strict=True)]
    return {"median": statistics.median(ratios), "least": min(ratios), "most": max(ratios)}


def training(run: Any, dataset: Any) -> tuple[Work, Any]:
    """With the making of batches. The stepper comes too."""
    import jax

    from efdm_jax.runs.session import batches_of, stepper_of
    from efdm_jax.training.schedule import Schedule

    stepper = stepper_of(run, batches_of(run, dataset))
    states = [stepper.place(stepper.init(0))]

    def two_groups() -> None:
        for start in (0, stepper.group):
            states[0], _ = stepper.steps(states[0], range(start, start + stepper.group), Schedule([(0, 10**6)]))
        jax.block_until_ready(states)

    return Work(two_groups, 2 * stepper.group * run.config.train.batch_size), stepper


def sampling(model: Any, num: int, steps: int | None = None) -> Work:
    """Up to sets in the data's units on the host, as a writer gets them."""
    import jax

    from efdm_jax.sampling.conditional import Conditioning

    def call() -> None:
        collections.deque(model._conditional.generate(jax.random.key(0), num, steps, Conditioning()), maxlen=0)

    return Work(call, num)
