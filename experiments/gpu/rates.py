"""Our rates, memory and share of the matrix rate; and how good the models are that a brief run gives."""

import dataclasses
import platform
import resource
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from scipy.stats import wasserstein_distance

import efdm_jax
from efdm_jax.data.synthetic import synthetic_sets
from efdm_jax.evaluation.two_sample import TwoSampleTest
from efdm_jax.methods.protocol import SizeFirst
from efdm_jax.runs.session import batches_of
from efdm_jax.sampling.batches import of_any_size, of_size
from efdm_jax.sets import sizes_of, typed_rows
from efdm_jax.training.capacity import capacity
from efdm_jax.training.cores import usable_cores
from efdm_jax.training.objective import Objective
from experiments import structured, timing
from experiments.gpu.arithmetic import matrix_rate, operations
from experiments.gpu.checks import molecules_to_learn
from experiments.gpu.shapes import paper_shape
from experiments.runner import training_rate

Facts = Iterator[dict[str, Any]]
_MINUTES, _LAP_SECONDS = 0.6, 3.0
_TINY = {"train.validation_sets": 8, "train.batch_size": 8, "reference.components": 4}
_TINY_POINTS = _TINY | {"points.width": 16, "points.depth": 1}


def facts(name: str, folder: Path, tiny: bool) -> Facts:
    if name == "device":
        device = jax.devices()[0]
        yield {"platform": device.platform, "kind": device.device_kind, "count": jax.device_count()}
        yield {"cores": usable_cores(), "python": platform.python_version(), "jax": jax.__version__}
        rate = jax.device_count() * matrix_rate(8192 if device.platform == "gpu" else 1024)
        (folder / "matrix-rate").write_text(str(rate))
        yield {"capacity": capacity()._asdict(), "matrix_tflops": rate / 1e12}
        return
    bench = Bench(folder / name, float((folder / "matrix-rate").read_text()), tiny)
    yield from {"default": default, "large": large, "paper": paper, "qm9": qm9, "huge": huge}[name](bench)


@dataclasses.dataclass
class Bench:
    """A share of the matrix rate counts the products of a set of the mean size, and not padding or the optimiser."""

    workdir: Path
    matrix_rate: float
    tiny: bool

    def fit(self, sets: list[np.ndarray], config: str, when_tiny: dict[str, Any]) -> tuple[Any, dict[str, Any]]:
        """As a user trains, so with validation and checkpoints."""
        length = {"steps": 48, "overrides": when_tiny} if self.tiny else {"minutes": _MINUTES}
        model = efdm_jax.fit(sets, config=config, workdir=self.workdir, **length)
        run, log = model._trained.run, model._trained.history
        facts = {"steps": run.steps, "seconds_to_first_steps": log[0]["seconds"]}
        facts["validation_losses"] = [one["validation_loss"] for one in log if "validation_loss" in one]
        return model, facts | self._trained(run, model._trained.dataset, training_rate(self.workdir))

    def training(self, run: Any, dataset: Any) -> dict[str, Any]:
        """Steps alone."""
        work, stepper = timing.training(run, dataset)
        first, rate = self._timed(work)
        scratch = stepper.program.memory_analysis().temp_size_in_bytes / 1e9
        facts = {"training_first_call_seconds": first, "rounds": stepper.rounds, "training_scratch_gb": scratch}
        return facts | self._trained(run, dataset, rate)

    def sampling(
        self, model: Any, dataset: Any, num: int, steps: int | None = None, share: float = 1
    ) -> dict[str, Any]:
        """The `steps` are that `share` of a whole sample's."""
        run, steps, num = model._trained.run, steps or model._sampler.steps, 64 if self.tiny else num
        first, rate = self._timed(
            timing.sampling(model, num, steps), timing.sampling(model, min(num, model._sampler.block_size), steps)
        )
        task, slots = of_size if isinstance(run.method, SizeFirst) else of_any_size, _usual_slots(run, dataset)
        inputs = jnp.zeros(run.feature_count), jnp.int32(slots)
        each = operations(lambda params: task(run, params, jax.random.key(0), steps, slots, *inputs), run.weight_shapes)
        return {
            "solver_steps": round(steps / share),
            "sampling_first_call_seconds": first,
            "sampling_sets_a_second": rate * share,
            "sampling_share_of_matrix_rate": rate * each / self.matrix_rate,
            "sets_in_a_pass": {slots: sets for (_, slots), sets in model._sampler.programs._full.items()},
            "peak_gb_after_sampling": _peak_gb(),
        }

    def vmap(self, model: Any, num: int) -> dict[str, float]:
        """Sets that stay on one device."""
        draw, keys = jax.jit(jax.vmap(model.sampler())), jax.random.split(jax.random.key(0), 64 if self.tiny else num)
        return {"vmap_sets_a_second": self._timed(timing.Work(lambda: jax.block_until_ready(draw(keys)), len(keys)))[1]}

    def scores(self, model: Any) -> dict[str, Any]:
        run, dataset = model._trained.run, model._trained.dataset
        sets = model.sample(jax.random.key(0), 64 if self.tiny else 1000).to_list()
        auc = TwoSampleTest(run.space, run.coords, dataset.validation, dataset.test)(sets)["auc"]
        return {"auc": auc, "size_w1": wasserstein_distance(sizes_of(sets), sizes_of(dataset.test))}

    def _timed(self, work: timing.Work, first: timing.Work | None = None) -> tuple[float, float]:
        began = time.perf_counter()
        (first or work).call()
        return round(time.perf_counter() - began, 1), timing.lap(work, 0 if self.tiny else _LAP_SECONDS)

    def _trained(self, run: Any, dataset: Any, rate: float) -> dict[str, Any]:
        batches = jax.device_put(batches_of(run, dataset))
        batch = jax.eval_shape(lambda: batches.fetch(batches.pick(0, jnp.arange(1)), _usual_slots(run, dataset)))
        each = operations(jax.grad(Objective(run.learner, batches).loss), run.weight_shapes, jax.random.key(0), batch)
        return {
            "weights": sum(leaf.size for leaf in jax.tree.leaves(run.weight_shapes)),
            "batch": run.config.train.batch_size,
            "buckets": run.buckets,
            "training_sets_a_second": rate,
            "training_share_of_matrix_rate": rate * each / self.matrix_rate,
            "peak_gb_after_training": _peak_gb(),
        }


def _usual_slots(run: Any, dataset: Any) -> int:
    return round(sizes_of(dataset.train).mean()) if isinstance(run.method, SizeFirst) else run.summary.slots


def _peak_gb() -> float:
    """Of the device or, on a CPU under Linux, of the process."""
    stats = jax.devices()[0].memory_stats() or {}
    return stats.get("peak_bytes_in_use", 1024 * resource.getrusage(resource.RUSAGE_SELF).ru_maxrss) / 1e9


def default(bench: Bench) -> Facts:
    """The paper's synthetic sets, with no setting but the time."""
    model, trained = bench.fit(synthetic_sets(np.random.default_rng(0), 200 if bench.tiny else 13_000), "events", _TINY)
    yield trained | {"point_transformer": model._trained.run.config.points.size}
    yield bench.sampling(model, model._trained.dataset, 10**6)
    yield bench.scores(model)
    yield bench.vmap(model, 10**6)


def large(bench: Bench) -> Facts:
    """Sets with a mirror symmetry, which only the point transformer can learn."""
    rng = np.random.default_rng(0)
    model, trained = bench.fit(
        [structured.mirror(rng) for _ in range(200 if bench.tiny else 50_000)], "events:large", _TINY_POINTS
    )
    yield trained
    yield bench.sampling(model, model._trained.dataset, 30_000)
    yield bench.scores(model)


def huge(bench: Bench) -> Facts:
    """The largest point transformer, on full patches."""
    sets = list(np.random.default_rng(0).normal(size=(40, 128, 2)))
    overrides = _TINY_POINTS if bench.tiny else {"reference.components": 4}
    setup = efdm_jax.prepare(sets, config="events:huge", overrides=overrides, steps=100)
    yield bench.training(setup._run, setup._dataset)


def paper(bench: Bench) -> Facts:
    """The network of the paper for its synthetic sets, with Adam as the peer has it."""
    shape = paper_shape(bench.tiny, jax.default_backend() == "gpu")
    overrides = {f"network.{key}": getattr(shape, key) for key in ("width", "hidden", "heads", "depth")}
    overrides |= {"train.batch_size": shape.batch, "train.optimizer": "adam"}
    sets = list(np.random.default_rng(0).normal(size=(40, shape.slots, 2)))
    setup = efdm_jax.prepare(sets, config="events:paper", overrides=overrides, steps=100)
    yield bench.training(setup._run, setup._dataset)
    model = setup.model(setup.init(jax.random.key(0)))
    yield bench.sampling(model, setup._dataset, model._sampler.block_size, shape.steps, shape.steps / 1000)


def qm9(bench: Bench) -> Facts:
    """The packaged model, trained on molecules of its own."""
    steps = 4 if bench.tiny else None
    model = efdm_jax.load(pretrained="qm9")
    drawn = model.sample(jax.random.key(1), 64 if bench.tiny else 30_000, steps=steps)
    dataset = molecules_to_learn(model._trained.run, typed_rows(drawn))
    yield bench.sampling(model, dataset, 100_000, steps)
    run = dataclasses.replace(model._trained.run, buckets=())
    run.config.train.batch_size = 2 if bench.tiny else capacity().most_batch * jax.device_count()
    yield bench.training(run, dataset)
