"""The GPU's programs. Without a GPU they are lowered for CUDA, with 80 GB stated and cuDNN's versions mocked."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax._src.cudnn import fused_attention_stablehlo as cudnn
from jax.extend import core

import efdm_jax
from efdm_jax.data.synthetic import synthetic_sets
from efdm_jax.networks import attention, precision
from efdm_jax.runs.session import batches_of, stepper_of
from efdm_jax.sampling.batches import BatchSampler, of_any_size, of_size
from efdm_jax.sets import typed_sets

KEY = jax.random.key(0)
ON_GPU = jax.default_backend() == "gpu"
SMALL = {"network.width": 64, "network.hidden": 16, "network.depth": 1}
TRANSFORMERS = ["events:paper", "events:fddm,paper", "events:tddm,paper", "events:tddmv,paper"]
TRANSFORMERS += ["molecules:paper", "molecules:tddm,paper"]


@pytest.fixture(autouse=True)
def _recent_gpu(monkeypatch):
    if not ON_GPU:
        monkeypatch.setenv("EFDM_DEVICE_GB", "80")
        for module in (attention, precision):
            monkeypatch.setattr(module, "on_recent_gpu", lambda: True)
        monkeypatch.setattr(cudnn, "check_cudnn_version", lambda: 91000)
        monkeypatch.setattr(cudnn, "check_compute_capability", lambda capability: float(capability) <= 8)
        monkeypatch.setattr(cudnn, "is_cuda_compute_capability_equal", lambda capability: capability == "8.0")


def stepper(setup):
    return stepper_of(setup._run, batches_of(setup._run, setup._dataset))


def plain_inputs(run):
    return lambda rows, _=None: (np.zeros((len(rows), run.feature_count), np.float32), np.zeros(len(rows), np.int32))


def prepared(config, slots, overrides, **more):
    rng = np.random.default_rng(0)
    sets = [np.column_stack([rng.normal(size=(size, 3)), np.arange(size) % 2]) for size in [3, slots] * 10]
    if config.startswith("molecules"):
        pytest.importorskip("rdkit")
        sets, more["types"] = typed_sets(sets), ("H", "C")
    return efdm_jax.prepare(sets, config=config, overrides=overrides, **more)


def traced(setup):
    """The training step and the sampler."""
    run = setup._run
    inputs, programs = plain_inputs(run)(range(2 * jax.device_count())), BatchSampler(run, run.weight_shapes).programs
    return stepper(setup).traced(), programs.traced(of_any_size, 4, run.summary.slots, "threefry2x32", inputs)


def for_cuda(program):
    return program.lower(lowering_platforms=("cuda",)).as_text()


def programs(config, slots, overrides):
    return map(for_cuda, traced(prepared(config, slots, overrides)))


def equations(jaxpr):
    for equation in jaxpr.eqns:
        yield equation
        for inner in core.jaxprs_in_params(equation.params):
            yield from equations(inner)


@pytest.mark.parametrize("config", ["events", "events:tiny", "events:tddm", "events:paper", "molecules"])
def test_no_program_takes_a_course_that_depends_on_data_or_calls_the_host(config):
    """A `scan` has a length that the compiler knows. For a `while` or a `cond`, a GPU waits for the host."""
    marks = {"m": [np.arange(size) / 7 for size in [3, 7] * 10]} if config == "events" else {}
    for program in traced(prepared(config, 7, {"network.depth": 1}, marks=marks)):
        names, text = {equation.primitive.name for equation in equations(program.jaxpr.jaxpr)}, for_cuda(program)
        assert {"scan", "dot_general"} <= names
        assert not names & {"while", "cond"}
        assert not re.search(r"callback|stablehlo\.(case|if|infeed|outfeed|send|recv)\b", text)


@pytest.mark.skipif(ON_GPU, reason="The memory is the GPU's own.")
def test_with_80_gb_a_pass_holds_thousands_of_sets_and_a_call_many_steps():
    sets = synthetic_sets(np.random.default_rng(0), 200)
    for config, overrides in {"synthetic": {"interaction.learn": "no"}, "synthetic:paper": {}}.items():
        run = (setup := efdm_jax.prepare(sets, config=config, overrides=overrides))._run
        sampler = BatchSampler(run, run.weight_shapes)
        task = of_any_size if "paper" in config else of_size
        full = sampler.programs.full_pass(task, 8, run.summary.slots, plain_inputs(run))
        assert 4000 < full / jax.device_count() < sampler.block_size
        assert (stepper(setup).group, {one.times for one in stepper(setup).rounds}) == (16, {1})
        assert run.config.train.batch_size == (16 if "paper" in config else 256 * jax.device_count())


def test_only_products_that_carry_places_ask_for_the_highest_precision():
    setup = prepared("events:small", 7, {"points.dtype": "float32"})
    jaxpr = jax.make_jaxpr(setup.loss)(setup._run.weight_shapes, KEY, jax.eval_shape(setup.batch, 0)).jaxpr
    products = [one for one in equations(jaxpr) if one.primitive.name == "dot_general"]
    highest = [one for one in products if "HIGHEST" in str(one.params["precision"])]
    layers = [
        one for one in products if re.search(r"/(query|up|down|mix|context_hidden)\b", str(one.source_info.name_stack))
    ]
    assert min(len(highest), len(layers)) > 8
    assert not any(one.params["precision"] for one in layers)


def test_cudnn_is_never_given_more_sequences_than_it_can_take():
    parts = jax.ShapeDtypeStruct((1000, 1000, 7, 2, 8), jnp.bfloat16)
    many = jax.vmap(jax.vmap(lambda part: attention.attention(part, part, part, part[None, None, :, 0, 0] > 0)))
    batches = re.findall(r"fmhaSoftmax.*? : \(tensor<(\d+)x8x2x8x", for_cuda(jax.jit(many).trace(parts)))
    assert [30_000 < int(batch) < 65_536 for batch in batches] == [True]


@pytest.mark.skipif(ON_GPU and not precision.on_recent_gpu(), reason="cuDNN's attention needs Ampere or later.")
@pytest.mark.parametrize("slots", [7, 8])
@pytest.mark.parametrize("config", TRANSFORMERS)
@pytest.mark.slow
def test_transformers_train_and_sample_with_cudnn_on_an_even_length(config, slots):
    step, sampler = programs(config, slots, SMALL)
    assert "fmhaSoftmax" in sampler
    assert set(re.findall(r"fmhaSoftmaxBackward.*? : \(tensor<\d+x(\d+)x", step)) == {"8"}


@pytest.mark.skipif(ON_GPU and not precision.on_recent_gpu(), reason="cuDNN's attention needs Ampere or later.")
@pytest.mark.slow
def test_the_point_transformer_fuses_its_plain_heads():
    step, sampler = programs("events:xlarge", 131, {"points.width": 64, "points.depth": 2})
    assert ("fmhaSoftmaxBackward" in step, "fmhaSoftmax" in sampler) == (True, True)


def test_heads_that_cudnn_cannot_take_go_to_plain_jax():
    step, sampler = programs("events:paper", 7, SMALL | {"network.width": 8, "network.dtype": "bfloat16"})
    assert ("bf16" in step, "fmha" in step + sampler) == (True, False)


@pytest.mark.parametrize("slots", [7, 8])
@pytest.mark.parametrize("masked", [False, True])
def test_every_form_of_attention_is_that_of_jax(rng, monkeypatch, slots, masked):
    monkeypatch.setattr(attention, "_MOST_SEQUENCES", 3)
    fused, plain = ON_GPU and precision.on_recent_gpu(), jax.nn.dot_product_attention
    if not fused:
        monkeypatch.setattr(
            jax.nn, "dot_product_attention", lambda *parts, implementation, **more: plain(*parts, **more)
        )
    parts = jnp.asarray(rng.normal(size=(3, 4, slots, 2, 8)), jnp.bfloat16 if fused else jnp.float32)
    mask = jnp.asarray(np.arange(slots) % 3 > 0)[None, None] if masked else None

    def output_and_gradient(attend):
        output, back = jax.vjp(lambda parts: jax.vmap(attend)(*parts), parts)
        return np.concatenate([jax.vmap(attend)(*parts)[None], output[None], *back(output)]).astype(float)

    with jax.default_matmul_precision("highest"):
        expected = output_and_gradient(lambda *parts: plain(*parts, mask=mask))
        for attend in (attention._cudnn, lambda query, *rest: attention._plain(query / 8**0.5, *rest)):
            ours = output_and_gradient(lambda *parts, attend=attend: attend(*parts, mask))
            np.testing.assert_allclose(ours, expected, atol=0.1 if fused else 1e-4)
