"""The GPU path: `make test-gpu`. Without a GPU, its programs are lowered for CUDA with cuDNN's versions mocked."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax._src.cudnn import fused_attention_stablehlo as cudnn

import efdm_jax
from efdm_jax.networks import attention, precision
from efdm_jax.runs.session import batches_of
from efdm_jax.sampling.batches import BatchSampler, of_any_size
from efdm_jax.sets import typed_sets
from efdm_jax.training.objective import Objective
from efdm_jax.training.step import Stepper

pytestmark = pytest.mark.gpu

KEY = jax.random.key(0)
ON_GPU = jax.default_backend() == "gpu"
SMALL = {"network.width": 64, "network.hidden": 16, "network.depth": 1}
TRANSFORMERS = ["events:paper", "events:fddm,paper", "events:tddm,paper", "events:tddmv,paper"]
TRANSFORMERS += ["molecules:paper", "molecules:tddm,paper"]


@pytest.fixture(autouse=True)
def _recent_gpu(monkeypatch):
    if not ON_GPU:
        for module in (attention, precision):
            monkeypatch.setattr(module, "on_recent_gpu", lambda: True)
        monkeypatch.setattr(cudnn, "check_cudnn_version", lambda: 91000)
        monkeypatch.setattr(cudnn, "check_compute_capability", lambda capability: float(capability) <= 8)
        monkeypatch.setattr(cudnn, "is_cuda_compute_capability_equal", lambda capability: capability == "8.0")


def stepper_of(run, dataset):
    batches = batches_of(run, dataset)
    buckets = {slots: run.cost(slots) for slots in run.buckets or [run.summary.slots]}
    return Stepper(Objective(run.learner, batches), batches, run.config.train, buckets)


def programs(config, slots, overrides):
    """The training step and the sampler as text. On a GPU they are run as well."""
    rng = np.random.default_rng(0)
    sets = [np.column_stack([rng.normal(size=(size, 3)), np.arange(size) % 2]) for size in [3, slots] * 10]
    options = {"config": config, "overrides": overrides | {"train.steps_per_dispatch": 4}}
    if config.startswith("molecules"):
        sets, options["types"] = typed_sets(sets), ("H", "C")
    if ON_GPU:
        drawn = efdm_jax.fit(sets, steps=20, **options).sample(KEY, 8)
        assert len(drawn) == 8
        assert np.isfinite(drawn.points).all()
    setup = efdm_jax.prepare(sets, **options)
    stepper, sampler = stepper_of(setup._run, setup._dataset), BatchSampler(setup._run, setup._run.weight_shapes)
    inputs = sampler.programs._plain_inputs(2 * jax.device_count())
    traced = stepper.traced(stepper.chunks), sampler.programs.traced(of_any_size, 4, slots, "threefry2x32", inputs)
    return [one.lower(lowering_platforms=("cuda",)).as_text() for one in traced]


@pytest.mark.parametrize("config", ["events", "events:tddm", "molecules"])
def test_the_default_recipes_never_call_the_host(config):
    for text in programs(config, 7, {"network.depth": 1}):
        assert "stablehlo.dot_general" in text
        assert "callback" not in text


@pytest.mark.skipif(ON_GPU and not precision.on_recent_gpu(), reason="cuDNN's attention needs Ampere or later.")
@pytest.mark.parametrize("slots", [7, 8])
@pytest.mark.parametrize("config", TRANSFORMERS)
def test_transformers_train_and_sample_with_cudnn_on_an_even_length(config, slots):
    step, sampler = programs(config, slots, SMALL)
    assert "fmhaSoftmax" in sampler
    assert set(re.findall(r"fmhaSoftmaxBackward.*? : \(tensor<\d+x(\d+)x", step)) == {"8"}


@pytest.mark.skipif(ON_GPU and not precision.on_recent_gpu(), reason="cuDNN's attention needs Ampere or later.")
def test_the_point_transformer_fuses_its_plain_heads():
    step, sampler = programs("events:xlarge", 131, {"points.width": 64, "points.depth": 2})
    assert ("fmhaSoftmaxBackward" in step, "fmhaSoftmax" in sampler) == (True, True)


def test_heads_that_cudnn_cannot_take_go_to_plain_jax():
    step, sampler = programs("events:paper", 7, SMALL | {"network.width": 8, "network.dtype": "bfloat16"})
    assert ("bf16" in step, "fmha" in step + sampler) == (True, False)


@pytest.mark.parametrize("slots", [7, 8])
@pytest.mark.parametrize("masked", [False, True])
def test_every_form_of_attention_is_that_of_jax(rng, monkeypatch, slots, masked):
    fused, plain = ON_GPU and precision.on_recent_gpu(), jax.nn.dot_product_attention
    if not fused:
        monkeypatch.setattr(
            jax.nn, "dot_product_attention", lambda *parts, implementation, **more: plain(*parts, **more)
        )
    parts = jnp.asarray(rng.normal(size=(3, 4, slots, 2, 8)), jnp.bfloat16 if fused else jnp.float32)
    mask = jnp.asarray(np.arange(slots) % 3 > 0)[None, None] if masked else None

    def output_and_gradient(attend):
        output, back = jax.vjp(lambda parts: jax.vmap(attend)(*parts), parts)
        return np.concatenate([output[None], *back(output)]).astype(float)

    with jax.default_matmul_precision("highest"):
        expected = output_and_gradient(lambda *parts: plain(*parts, mask=mask))
        for attend in (attention._cudnn, lambda query, *rest: attention._plain(query / 8**0.5, *rest)):
            ours = output_and_gradient(lambda *parts, attend=attend: attend(*parts, mask))
            np.testing.assert_allclose(ours, expected, atol=0.1 if fused else 1e-4)
