"""One timing of `experiments.speed`, in a process of its own so that its memory is its own. It writes JSON to --out."""

import statistics
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from absl import app, flags, logging

from efdm_jax.cli.process import prepare_process
from efdm_jax.files import write_json

_LAP_SECONDS, _STEPS = 6.0, 4


class Network(NamedTuple):
    config: str
    slots: int
    dim: int
    types: int
    sizes: tuple[int, int, int, int]  # width, hidden, heads, depth
    batch: int  # in training
    sampling_batches: tuple[int, ...]  # the peer gets the best of these

    @property
    def channels(self) -> int:
        return self.dim + 1 + self.types

    @property
    def flops(self) -> int:
        """Of the blocks' matrix products in one pass over one set, as the paper's network is written."""
        width, hidden, _, depth = self.sizes
        return 4 * depth * self.slots * width * (2 * width + hidden + self.slots)


NETWORKS = {
    "synthetic": Network("synthetic:paper", 400, 2, 0, (128, 256, 4, 4), 16, (2, 8)),
    "qm9": Network("qm9:paper", 29, 3, 5, (256, 512, 8, 24), 32, (16, 64)),
}


def timed(work: Callable[[], Any], amount: float) -> dict[str, float]:
    """The median rate, and what the first call took beyond a later one."""
    laps: list[float] = []
    while len(laps) < 4 or sum(laps[1:]) < _LAP_SECONDS:
        began = time.perf_counter()
        work()
        laps.append(time.perf_counter() - began)
    lap = statistics.median(laps[1:])
    return {"rate": amount / lap, "compile_seconds": round(max(laps[0] - lap, 0.0), 1)}


def peer(network: Network, task: str, compiled: bool) -> dict[str, Any]:
    import torch

    from experiments import peer

    if task == "matmul":
        matrix = torch.randn(2048, 2048)
        return timed(lambda: matrix @ matrix, 2 * 2048**3)
    model = peer.Transformer(network.channels, *network.sizes)
    for block in model.body[: network.sizes[-1] * compiled]:
        block.compile(dynamic=False)
    shape, about = (network.slots, network.channels), {"weights": sum(one.numel() for one in model.parameters())}
    if task == "train":
        return about | timed(peer.trainer(model, torch.randn(network.batch, *shape)), network.batch)
    tries = [
        {"batch": size, **timed(lambda size=size: peer.sample(model, (size, *shape), _STEPS), size * _STEPS / 1000)}
        for size in network.sampling_batches
    ]
    return about | max(tries, key=lambda one: one["rate"]) | {"compile_seconds": tries[0]["compile_seconds"]}


def planned(config_name: str, sets: list[np.ndarray], types: int = 0) -> Any:
    """A run for these sets, with as many slots as the largest has points."""
    from efdm_jax.configs import find_config
    from efdm_jax.data.collection import Collection, axis_names
    from efdm_jax.data.dataset import Dataset
    from efdm_jax.run import plan_run

    names = tuple(map(str, range(types)))
    found = Collection(sets, axis_names(sets[0].shape[1] - bool(types)), 0, types=names)
    return plan_run(find_config(config_name), found, Dataset(sets, sets, sets, 1.0))


def ours(run: Any, sets: list[np.ndarray], task: str, steps: int) -> dict[str, Any]:
    """Through the code of `efdm train` and `efdm sample`, with the host's share of the work."""
    import jax

    from efdm_jax.sampling import Sampler
    from efdm_jax.training.batches import Batches
    from efdm_jax.training.step import Stepper

    stepper = Stepper(run.method, run.config.train, run.slot_cost)
    states = [stepper.init(0)]
    about = {"weights": len(states[0].weights)}
    if task == "sample":
        sampler = Sampler(run, stepper.params(states.pop().weights))
        num = 2 * sampler.batch_size
        result = timed(lambda: sampler.sets(jax.random.key(0), num, steps), num * steps / sampler.steps)
        each = sampler.batch_size / jax.device_count()
        return (
            about
            | result
            | {"batch": sampler.batch_size, "bytes_per_set": sampler.bytes_needed(sampler.batch_size, steps) / each}
        )
    size = run.config.train.batch_size
    batches, states = Batches(sets, run.space, 1.0, run.problem.slots, size, 0), [stepper.place(states[0])]

    def two_steps() -> None:
        for index in range(2):
            states[0], _ = stepper.steps(states[0], [batches[index]] * stepper.group, index, 10**6)
        jax.block_until_ready(states)

    return (
        about
        | timed(two_steps, 2 * size * stepper.group)
        | {"bytes_per_set": stepper.bytes_per_set(states[0], batches[0])}
    )


def our_paper_recipe(network: Network, task: str) -> dict[str, Any]:
    import jax

    if task == "matmul":
        matrix = np.ones((1024, 1024), np.float32)
        copies, square = [jax.device_put(matrix, device) for device in jax.devices()], jax.jit(lambda a: a @ a)
        return timed(lambda: jax.block_until_ready(list(map(square, copies))), len(copies) * 2 * 1024**3)
    rng = np.random.default_rng(0)
    sets = [rng.normal(size=(network.slots, network.dim)) for _ in range(8)]
    if network.types:
        sets = [np.column_stack([points, rng.integers(network.types, size=len(points))]) for points in sets]
    run = planned(network.config, sets, network.types)
    run.config.train.batch_size = network.batch
    return ours(run, sets, task, _STEPS)


def our_default_recipe(slots: int, task: str) -> dict[str, Any]:
    rng = np.random.default_rng(0)
    sets = [rng.normal(size=(size, 2)) for size in np.linspace(slots / 20, slots, 200).astype(int)]
    run = planned("events", sets)
    return ours(run, sets, task, run.config.sample.steps)


def main(argv: list[str]) -> None:
    side, subject, task = argv[1:]
    prepare_process()  # the peer gets its settings of the allocator too
    logging.set_verbosity(logging.WARNING)
    if side == "default":
        result = our_default_recipe(int(subject), task)
    elif side == "ours":
        result = our_paper_recipe(NETWORKS[subject], task)
    else:
        result = peer(NETWORKS[subject], task, side == "compiled")
    write_json(Path(flags.FLAGS.out), result)


if __name__ == "__main__":
    flags.DEFINE_string("out", None, "The file to write.", required=True)
    app.run(main)
