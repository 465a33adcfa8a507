"""Work that is sized for an accelerator, run on the CPU by stating its memory."""

import contextlib
import threading

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.sharding import Mesh, NamedSharding, PartitionSpec

import efdm_jax
from efdm_jax.passes import in_passes, peak_bytes
from efdm_jax.runs.session import batches_of, stepper_of
from efdm_jax.sampling.batches import BatchSampler, of_size
from efdm_jax.training.capacity import capacity
from efdm_jax.training.checkpoints import Checkpoints
from efdm_jax.training.schedule import Schedule
from tests.methods.test_methods import given_size

KEY = jax.random.key(0)
SETS = [np.random.default_rng(at).normal(size=(size, 2)) for at, size in enumerate([2, 5, 7, 8] * 20 + [30, 40] * 5)]


@pytest.fixture(scope="module")
def setup():
    return efdm_jax.prepare(SETS, config="events:idm", overrides={"train.batch_size": 32, "network.depth": 1})


@pytest.fixture(scope="module")
def model(setup):
    return setup.model(setup.init(KEY))


@pytest.mark.slow
def test_the_fixed_course_of_an_accelerator_takes_the_steps_of_a_cpu(setup, monkeypatch):
    run, batches = setup._run, batches_of(setup._run, setup._dataset)
    monkeypatch.setattr(run, "buckets", (8, run.summary.slots))

    def trained():
        stepper = stepper_of(run, batches)
        state, outcome = stepper.steps(stepper.place(stepper.init(0)), range(3), Schedule([(0, 10)]))
        state, validation = stepper.losses(state, 2)
        return stepper.rounds, (state.weights, state.average, outcome.losses[:3], validation)

    _, expected = trained()
    monkeypatch.setenv("EFDM_DEVICE_GB", "0.0002")
    rounds, found = trained()
    assert [one.slots for one in rounds] == [run.summary.slots, 8]
    assert max(one.times for one in rounds) > 1
    for ours, theirs in zip(found, expected, strict=True):
        np.testing.assert_allclose(ours, theirs, rtol=1e-3, atol=1e-4)


def test_no_position_of_a_batch_gets_a_set_larger_than_planned(setup):
    batches = batches_of(setup._run, setup._dataset)
    sizes = jax.vmap(lambda step: setup._batches.pick(step // 2, jnp.arange(32), step % 2).size)(jnp.arange(400))
    np.testing.assert_array_equal(sizes.max(axis=0), batches.largest)


def test_passes_follow_the_memory_and_give_the_same_sets(model, monkeypatch):
    run, params, expected = model._trained.run, model._trained.params, model.sample(KEY, 200).to_list()
    inputs, sizes = lambda rows, _: (np.zeros((len(rows), 0), np.float32), np.zeros(len(rows), np.int32)), []
    for gigabytes in ("0.02", "0.002"):
        monkeypatch.setenv("EFDM_DEVICE_GB", gigabytes)
        sampler = BatchSampler(run, params)
        sizes.append(sampler.programs.full_pass(of_size, sampler.steps, run.summary.slots, inputs))
    assert sizes[0] / sizes[1] == pytest.approx(10, rel=0.1)
    for ours, theirs in zip(sampler.sets(KEY, 200), expected, strict=True):
        np.testing.assert_allclose(ours, theirs, atol=1e-3)


def test_other_numbers_of_sets_compile_nothing_more(model, monkeypatch):
    monkeypatch.setenv("EFDM_DEVICE_GB", "0.02")
    sampler = BatchSampler(model._trained.run, model._trained.params)
    sampler.sets(KEY, 5000)
    programs = sampler.programs._compiled.cache_info().currsize
    assert [len(sampler.sets(KEY, num)) for num in (3, 77, 1234)] == [3, 77, 1234]
    assert sampler.programs._compiled.cache_info().currsize == programs <= len(sampler.programs.buckets)


def test_a_vmap_over_a_million_sets_needs_the_memory_of_one_pass(model, monkeypatch):
    monkeypatch.setenv("EFDM_DEVICE_GB", "0.1")
    draw, keys = model.sampler(), jax.ShapeDtypeStruct((10**6, 2), np.uint32)
    needs = jax.jit(jax.vmap(draw)).lower(keys).compile().memory_analysis()
    assert needs.temp_size_in_bytes < 1e8 + 2 * needs.output_size_in_bytes


def test_passes_keep_the_order_under_nested_and_sharded_vmaps():
    seen = []

    def sums(rows, more):
        seen.append(len(rows))
        return {"sum": rows.sum(axis=1) + more}

    bounded, rows = in_passes(sums, lambda *_: 8), jnp.arange(2 * 5 * 7 * 3.0).reshape(2, 5, 7, 3)
    split = NamedSharding(Mesh(np.array(jax.devices()[:2]), ("a",)), PartitionSpec("a"))
    found = jax.jit(jax.vmap(jax.vmap(bounded, (0, None)), (0, None)))(jax.device_put(rows, split), jnp.arange(7.0))
    np.testing.assert_array_equal(found["sum"], rows.sum(axis=-1) + np.arange(7))
    assert max(seen) <= 8


def test_the_traced_memory_is_that_of_the_arrays_alive_at_once():
    def work(row):
        square = jax.jit(jnp.outer)(row, row)
        return jnp.sin(jnp.cos(jnp.exp(square))).sum()

    assert peak_bytes(work, jnp.zeros(1000)) == pytest.approx(2 * 4e6, rel=0.01)


@pytest.mark.parametrize("text", ["lots", "0", "-8", "inf"])
def test_a_stated_memory_must_be_a_positive_number(monkeypatch, text):
    monkeypatch.setenv("EFDM_DEVICE_GB", text)
    with pytest.raises(efdm_jax.EfdmError, match="gigabytes"):
        capacity()


def test_training_goes_on_while_a_checkpoint_is_written(tmp_path, monkeypatch):
    later, save, overtaken = threading.Event(), Checkpoints.save, []

    def slow_save(self, step, **items):
        overtaken.append(later.wait(60))
        save(self, step, **items)

    monkeypatch.setattr(Checkpoints, "save", slow_save)
    overrides = {"train.checkpoint_seconds": 0.0, "train.validation_sets": 16, "network.depth": 1}
    efdm_jax.fit(
        SETS, config="events:idm", steps=2, overrides=overrides, workdir=tmp_path, callback=lambda _: later.set()
    )
    assert overtaken == [True, True]
    assert Checkpoints(tmp_path / "checkpoints").steps() == [2, 1]


@pytest.mark.parametrize("name", ["run [new]", "a*b?", "back\\slash", "{a,b} 100%é"])
def test_a_checkpoint_can_lie_at_any_local_path(tmp_path, name):
    checkpoints, weights = Checkpoints(tmp_path / name / "checkpoints"), {"w": np.arange(3.0)}
    checkpoints.save(5, weights=weights)
    np.testing.assert_array_equal(checkpoints.newest(weights=weights)[1]["weights"]["w"], weights["w"])
    assert [path.name for path in tmp_path.iterdir()] == [name]


@contextlib.contextmanager
def three_digit_products():
    """As on a GPU's tensor cores, wherever a product asks for no more."""
    bind = jax.lax.dot_general_p.bind

    def rounded(*sides, precision, **options):
        sides = (
            sides
            if precision
            else [jax.lax.reduce_precision(one, 8, 10) if one.dtype == "f4" else one for one in sides]
        )
        return bind(*sides, precision=precision or (jax.lax.Precision.HIGHEST,) * 2, **options)

    jax.clear_caches()
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(jax.lax.dot_general_p, "bind", rounded)
        yield
    jax.clear_caches()


@pytest.mark.slow
@pytest.mark.parametrize("config", ["events", "events:tiny"])
def test_tensor_cores_move_an_estimate_far_less_than_the_lowest_noise(config, rng):
    setup = efdm_jax.prepare(SETS, config=config, steps=2)
    params = jax.tree.map(lambda leaf: leaf + np.float32(rng.normal(0, 0.02, leaf.shape)), setup.init(KEY))
    state, mask, log_snr = jnp.float32(SETS[-1]), jnp.ones(len(SETS[-1]), bool), np.float32(11)

    def in_units_of_the_noise():
        return jax.jit(lambda: given_size(setup._run.method)(params, state, mask, log_snr))() * np.exp(log_snr / 2)

    expected = in_units_of_the_noise()
    with three_digit_products():
        assert 0 < (error := np.std(in_units_of_the_noise() - expected)) < 0.005
    with three_digit_products(), pytest.MonkeyPatch.context() as patch:
        patch.setattr(jax, "default_matmul_precision", lambda _: contextlib.nullcontext())
        assert np.std(in_units_of_the_noise() - expected) > 10 * error  # so the exact products are what does it
