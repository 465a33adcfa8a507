"""One contestant of a benchmark, in a process of its own. For each line of input it times a lap and prints JSON."""

import importlib
import json
import sys
import time
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from absl import app, logging

from efdm_jax.cli.process import prepare_process

_LAP_SECONDS = 1.0


class Network(NamedTuple):
    config: str
    slots: int
    dim: int
    types: int
    sizes: tuple[int, int, int, int]  # width, hidden, heads, depth
    batch: int  # in training
    sampling_batches: tuple[int, ...]  # the peer gets the best of these
    steps: int  # of the sampler's 1,000, which all cost the same, in one call

    @property
    def channels(self) -> int:
        return self.dim + 1 + self.types

    @property
    def flops(self) -> int:
        """Of the blocks' matrix products in one pass over one set, as the paper's network is written."""
        width, hidden, _, depth = self.sizes
        return 4 * depth * self.slots * width * (2 * width + hidden + self.slots)


NETWORKS = {
    "synthetic": Network("synthetic:paper", 400, 2, 0, (128, 256, 4, 4), 16, (2, 8), 20),
    "qm9": Network("qm9:paper", 29, 3, 5, (256, 512, 8, 24), 32, (16, 64), 3),
}


class Work(NamedTuple):
    call: Callable[[], Any]
    amount: float  # sets or operations per call
    about: dict[str, Any]


def lap(work: Work, seconds: float = _LAP_SECONDS) -> float:
    began, calls = time.perf_counter(), 0
    while not calls or time.perf_counter() - began < seconds:
        work.call()
        calls += 1
    return calls * work.amount / (time.perf_counter() - began)


def peer(network: Network, task: str, compiled: bool) -> list[Work]:
    import torch

    from experiments import peer

    if task == "matmul":
        matrix = torch.randn(1024, 1024)
        return [Work(lambda: matrix @ matrix, 2 * 1024**3, {})]
    model = peer.Transformer(network.channels, *network.sizes)
    for block in model.body[: network.sizes[-1] * compiled]:
        block.compile(dynamic=False)
    shape, about = (network.slots, network.channels), {"weights": sum(one.numel() for one in model.parameters())}
    if task == "train":
        return [Work(peer.trainer(model, torch.randn(network.batch, *shape)), network.batch, about)]
    return [
        Work(
            partial(peer.sample, model, (size, *shape), network.steps),
            size * network.steps / 1000,
            about | {"batch": size},
        )
        for size in network.sampling_batches
    ]


def planned(config_name: str, sets: list[np.ndarray], types: int = 0) -> Any:
    """A run for these sets, with as many slots as the largest has points."""
    from efdm_jax.configs import find_config
    from efdm_jax.data.collection import Collection, axis_names
    from efdm_jax.data.dataset import Dataset
    from efdm_jax.domains import DOMAINS

    names = tuple(map(str, range(types)))
    found = Collection(sets, axis_names(sets[0].shape[1] - bool(types)), 0, types=names)
    config = find_config(config_name)
    if "interaction" in config:
        config.interaction.learn = "no"
    return DOMAINS.find(config.domain).plan(config, found, Dataset(sets, sets, sets, 1.0), None)


def our_sampling(run: Any, params: Any, steps: int, batches: int, share: float = 1.0) -> Work:
    """Through the code of `efdm sample`. The steps are that `share` of a whole sample's."""
    import jax

    from efdm_jax.sampling.batches import BatchSampler

    sampler = BatchSampler(run, params)
    slots = run.summary.slots
    size = sampler.programs.batch_size(slots)
    each = size // jax.device_count() * run.cost(slots)
    num, about = (
        batches * size,
        {"batch": size, "bytes_per_set": sampler.programs.bytes_per_slot(each) * run.cost(slots)},
    )
    return Work(lambda: sampler.sets(jax.random.key(0), num, steps), num * share, about)


def our_training(run: Any, sets: list[np.ndarray]) -> Work:
    """Through the code of `efdm train`, with the making of batches."""
    import jax

    from efdm_jax.data.dataset import Dataset
    from efdm_jax.runs.session import batches_of
    from efdm_jax.training.objective import Objective
    from efdm_jax.training.schedule import Schedule
    from efdm_jax.training.step import Stepper

    batches, size = batches_of(run, Dataset(sets, sets, sets, 1.0)), run.config.train.batch_size
    cost = run.cost(run.summary.slots)
    stepper = Stepper(Objective(run.learner, batches), batches, run.config.train, {run.summary.slots: cost})
    states = [stepper.place(stepper.init(0))]

    def two_groups() -> None:
        for start in (0, stepper.group):
            states[0], _ = stepper.steps(states[0], range(start, start + stepper.group), Schedule([(0, 10**6)]))
        jax.block_until_ready(states)

    about = {
        "weights": len(states[0].weights),
        "bytes_per_set": stepper.bytes_per_slot(cost * stepper.chunks[0]) * cost,
    }
    return Work(two_groups, 2 * size * stepper.group, about)


def our_paper_recipe(network: Network, task: str) -> Work:
    import jax

    rng = np.random.default_rng(0)
    sets = [rng.normal(size=(network.slots, network.dim)) for _ in range(8)]
    if network.types:
        sets = [np.column_stack([points, rng.integers(network.types, size=len(points))]) for points in sets]
    run = planned(network.config, sets, network.types)
    run.config.train.batch_size = network.batch
    if task == "train":
        return our_training(run, sets)
    steps = network.steps
    return our_sampling(run, jax.jit(run.method.init)(jax.random.key(0)), steps, 1, steps / 1000)


def our_default_recipe(config: str, slots: int, task: str) -> Work:
    import jax

    rng = np.random.default_rng(0)
    sets = [rng.normal(size=(size, 2)) for size in np.linspace(slots / 20, slots, 200).astype(int)]
    run = planned(config, sets)
    if task == "train":
        return our_training(run, sets)
    return our_sampling(run, jax.jit(run.method.init)(jax.random.key(0)), run.config.sample.steps, 8)


def main(argv: list[str]) -> None:
    side, subject, task = argv[1:]
    prepare_process()  # the peer gets its settings of the allocator too
    logging.set_verbosity(logging.WARNING)
    importlib.import_module("torch" if side in ("eager", "compiled") else "efdm_jax.model")
    began = time.perf_counter()
    if side.startswith("events"):
        works = [our_default_recipe(side, int(subject), task)]
    elif side == "ours":
        works = [our_paper_recipe(NETWORKS[subject], task)]
    else:
        works = peer(NETWORKS[subject], task, side == "compiled")
    works[0].call()
    seconds = time.perf_counter() - began
    for other in works[1:]:
        other.call()
    work = max(works, key=lap)
    print(json.dumps(work.about | {"first_call_seconds": round(seconds, 1)}), flush=True)
    for _ in sys.stdin:
        print(lap(work), flush=True)


if __name__ == "__main__":
    app.run(main)
