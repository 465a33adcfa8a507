"""Several devices and processes, and as much of the GPU path as a CPU can check."""

import json
import logging
import os
import shutil
import socket
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax._src.cudnn import fused_attention_stablehlo as cudnn

import efdm_jax
from efdm_jax.cli.process import join_cluster
from efdm_jax.data.events import read_samples
from efdm_jax.networks import attention
from efdm_jax.networks.pairwise import Pairwise
from efdm_jax.networks.transformer import Transformer
from efdm_jax.runs.storage import RunDirectory
from efdm_jax.sampling import batches
from efdm_jax.sampling.batches import BatchSampler
from efdm_jax.tables import samples
from efdm_jax.tables.samples import write_samples
from efdm_jax.training.batches import Batches
from efdm_jax.training.step import Stepper
from tests import SAVED

KEY = jax.random.key(0)
SETS = [np.random.default_rng(size).normal(size % 7, 1, (size % 7, 2)) for size in range(60)]
TINY = {"network.width": 8, "network.hidden": 8, "network.depth": 1, "train.learning_rate": 0.01}
TINY |= {"train.validation_sets": 16, "train.validations": 3, "sample.steps": 4}


def read_log(workdir):
    return [json.loads(line) for line in (workdir / "log.jsonl").read_text().splitlines()]


def validation_losses(workdir):
    return [record["validation_loss"] for record in read_log(workdir) if "validation_loss" in record]


def command(*arguments, devices=1, processes=1, slurm=False):
    """Run efdm in processes that meet on loopback. Gives what each printed."""
    if processes > 1 and jax.__version_info__ >= (0, 12):
        pytest.skip("Several CPU processes can hang under JAX 0.12.1; see docs/devices.md.")
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    started = []
    for index in range(processes):
        env = os.environ | {"JAX_NUM_CPU_DEVICES": str(devices)}
        env["JAX_COMPILATION_CACHE_DIR"] = jax.config.jax_compilation_cache_dir
        cluster = [f"--cluster=127.0.0.1:{port},{processes},{index}"] if processes > 1 else []
        if slurm:
            cluster = ["--cluster=slurm"]
            env |= {"SLURM_JOB_ID": "1", "SLURM_STEP_NODELIST": "127.0.0.1", "SLURM_NTASKS": str(processes)}
            env |= {"SLURM_PROCID": str(index), "SLURM_LOCALID": str(index), "SLURM_STEP_NUM_NODES": "1"}
            env |= {"JAX_COORDINATOR_PORT": str(port), "JAX_COORDINATOR_BIND_ADDRESS": f"127.0.0.1:{port}"}
        line = [sys.executable, "-m", "efdm_jax", *arguments, *cluster]
        started.append(subprocess.Popen(line, env=env, stdout=subprocess.PIPE, stderr=subprocess.STDOUT, text=True))
    try:
        told = [process.communicate(timeout=300)[0] for process in started]
    finally:
        for process in started:
            process.kill()
    assert [process.returncode for process in started] == [0] * processes, told
    return told


@pytest.fixture(scope="module")
def train(tmp_path_factory):
    write_samples(data := tmp_path_factory.mktemp("data") / "events.csv", SETS, ("x", "y"))
    flags = [f"--data={data}", "--config=events:paper", "--steps=12", "--config.train.checkpoint_seconds=0"]
    flags += [f"--config.{key}={value}" for key, value in TINY.items()]
    return lambda workdir, **layout: command("train", f"--workdir={workdir}", *flags, **layout)


@pytest.fixture(scope="module")
def alone(train, tmp_path_factory):
    train(workdir := tmp_path_factory.mktemp("alone"))
    return workdir


@pytest.mark.parametrize(
    "layout",
    [{"devices": 4}, pytest.param({"processes": 2}, marks=pytest.mark.slow)],
    ids=["four devices", "two processes"],
)
def test_training_does_not_depend_on_the_devices(train, alone, tmp_path, layout):
    train(spread := tmp_path / "spread", **layout)
    np.testing.assert_allclose(validation_losses(spread), validation_losses(alone), rtol=1e-4)
    assert abs(np.ptp(validation_losses(alone))) > 0.01  # so the losses do tell the weights apart

    for workdir, resumed_on in ((spread, {}), (shutil.copytree(alone, tmp_path / "from one"), layout)):
        shutil.rmtree(workdir / "checkpoints" / "12")
        assert "Resuming from step" in train(workdir, **resumed_on)[0]
        np.testing.assert_allclose(validation_losses(workdir), validation_losses(alone), rtol=1e-4)


def test_two_processes_under_slurm_draw_the_sets_of_one(alone, tmp_path):
    told = command("sample", f"--workdir={alone}", "--num=9", f"--out={tmp_path / 'a.csv'}", processes=2, slurm=True)
    assert ["Wrote 9 sets" in text for text in told] == [True, False]
    expected = efdm_jax.load(alone).sample(KEY, 9).to_list()
    for ours, theirs in zip(read_samples(tmp_path / "a.csv", ("x", "y")), expected, strict=True):
        np.testing.assert_allclose(ours, theirs, rtol=1e-2, atol=1e-2)


@pytest.mark.parametrize(
    ("version", "backend", "warned"),
    [((0, 12, 1), "cpu", True), ((0, 10, 1), "cpu", False), ((0, 12, 1), "gpu", False)],
)
def test_a_cluster_that_can_hang_is_warned_of(monkeypatch, caplog, version, backend, warned):
    monkeypatch.setattr(jax.distributed, "initialize", lambda *_, **__: None)
    monkeypatch.setattr(jax, "process_count", lambda: 2)
    monkeypatch.setattr(jax, "default_backend", lambda: backend)
    monkeypatch.setattr(jax, "__version_info__", version)
    monkeypatch.setattr(logging.getLogger("efdm_jax"), "handlers", [caplog.handler])
    join_cluster("127.0.0.1:1,2,0")
    assert ("can hang" in caplog.text) == warned


def test_a_second_sample_command_compiles_nothing(alone, tmp_path):
    env = {key: value for key, value in os.environ.items() if "CACHE" not in key and "LOG_LEVEL" not in key}
    env["XDG_CACHE_HOME"] = str(tmp_path)
    cached = []
    for num in (3, 500):
        flags = [f"--workdir={alone}", f"--num={num}", f"--seed={num}", f"--out={tmp_path / 'a.csv'}"]
        line = [sys.executable, "-m", "efdm_jax", "sample", *flags]
        assert b"SIGILL" not in subprocess.run(line, env=env, check=True, capture_output=True).stderr
        cached.append({path.name: path.stat().st_mtime_ns for path in tmp_path.glob("efdm_jax/compiled/*-cache")})
    assert cached[0] == cached[1] != {}


def test_groups_of_steps_chunks_and_remat_change_only_the_rounding(alone, tmp_path):
    other = {"train.steps_per_dispatch": 3, "train.sets_at_once": 2, "network.remat": True}
    write_samples(tmp_path / "a.csv", SETS, ("x", "y"))  # in the order in which the command reads them
    sets = read_samples(tmp_path / "a.csv", ("x", "y"))
    efdm_jax.fit(sets, steps=12, config="events:paper", overrides=TINY | other, workdir=tmp_path / "run")
    np.testing.assert_allclose(validation_losses(tmp_path / "run"), validation_losses(alone), rtol=1e-4)


def stepper_and_arguments(trained):
    run = trained.run
    stepper = Stepper(run.method, run.config.train, run.slot_cost)
    batch = Batches(trained.dataset.train, run.space, 1.0, run.summary.slots, run.config.train.batch_size, 0)[0]
    return stepper, stepper.place(stepper.init(0, trained.params)), batch


def test_a_step_reuses_the_buffers_of_the_state(alone):
    stepper, state, batch = stepper_and_arguments(RunDirectory(alone).read_trained())
    stepper.steps(state, [batch], 0, 1)
    assert all(leaf.is_deleted() for leaf in jax.tree.leaves(state))


def lowered_for_cuda(trained):
    stepper, state, batch = stepper_and_arguments(trained)
    step = stepper.program.trace(state, *stepper.arguments([batch], 0, 1, (False, False)))
    sampler = BatchSampler(trained.run, trained.params).traced(4, 4)
    return [traced.lower(lowering_platforms=("cuda",)).as_text() for traced in (step, sampler)]


@pytest.mark.parametrize("name", ["default", "tddm", "molecules"])
def test_the_step_and_the_sampler_lower_for_cuda_and_never_call_the_host(name):
    for text in lowered_for_cuda(RunDirectory(SAVED / f"v1-{name}").read_trained()):
        assert "stablehlo.dot_general" in text
        assert "callback" not in text


@pytest.mark.parametrize(
    ("name", "width", "fused"), [("paper", 32, True), ("fddm-paper", 32, True), ("paper", 8, False)]
)
def test_cudnn_is_asked_for_where_its_conditions_hold(monkeypatch, name, width, fused):
    monkeypatch.setattr(attention, "on_recent_gpu", lambda: True)
    monkeypatch.setattr(cudnn, "check_cudnn_version", lambda: 91000)
    monkeypatch.setattr(cudnn, "check_compute_capability", lambda capability: float(capability) <= 8)
    monkeypatch.setattr(cudnn, "is_cuda_compute_capability_equal", lambda capability: capability == "8.0")
    trained = RunDirectory(SAVED / f"v1-{name}").read_trained()
    trained.run.config.network.update({"dtype": "bfloat16", "width": width})
    del trained.run.method
    trained = type(trained)(**vars(trained) | {"params": jax.jit(trained.run.method.init)(KEY)})
    step, sampler = lowered_for_cuda(trained)
    assert ["fmhaSoftmaxBackward" in step, "fmhaSoftmax" in sampler, "bf16" in step] == [fused, fused, True]


def test_every_form_of_attention_is_that_of_jax(rng, monkeypatch):
    query, key, value = rng.normal(size=(3, 7, 2, 8)).astype(np.float32)
    mask = np.array([[[0, 1, 1, 0, 0, 1, 0]]], bool)
    expected = jax.nn.dot_product_attention(query, key, value, mask=mask)
    np.testing.assert_allclose(attention.attention(query, key, value, mask), expected, atol=1e-5)
    plain = jax.nn.dot_product_attention
    monkeypatch.setattr(jax.nn, "dot_product_attention", lambda *parts, implementation, **more: plain(*parts, **more))
    np.testing.assert_allclose(attention._cudnn(query, key, value, jnp.asarray(mask)), expected, atol=1e-5)


@pytest.mark.parametrize("kind", ["transformer", "pairwise"])
def test_bfloat16_stays_close_to_float32(rng, kind):
    points = rng.normal(size=(9, 3)).astype(np.float32)
    make, sizes, inputs = {
        "transformer": (Transformer, (32, 64, 4, 2), (points, 500.0)),
        "pairwise": (Pairwise, (16, 16, 16, 4, 8, 2), (points, np.full((9, 4), 0.25, np.float32), 1.0, 0.5)),
    }[kind]
    shapes = jax.eval_shape(make(*sizes).init, KEY, *inputs)
    params = jax.tree.map(lambda leaf: rng.normal(0, 0.2, leaf.shape).astype(np.float32), shapes)

    def output_and_gradient(dtype):
        def output(params):
            return jnp.concatenate(
                [part.ravel() for part in jax.tree.leaves(make(*sizes, dtype).apply(params, *inputs))]
            )

        gradient = jax.jit(jax.grad(lambda params: jnp.sum(output(params) ** 2)))(params)
        return jax.jit(output)(params), np.concatenate([leaf.ravel() for leaf in jax.tree.leaves(gradient)])

    for exact, rough in zip(output_and_gradient("float32"), output_and_gradient("bfloat16"), strict=True):
        assert rough.dtype == np.float32
        assert 1e-6 < np.linalg.norm(rough - exact) / np.linalg.norm(exact) < 0.02


def test_the_batch_shrinks_to_fit_the_memory(alone, monkeypatch):
    trained = RunDirectory(alone).read_trained()
    roomy = BatchSampler(trained.run, trained.params)
    free = roomy.bytes_needed(roomy.batch_size, roomy.steps)
    monkeypatch.setattr(batches, "free_memory", lambda: free)
    tight = BatchSampler(trained.run, trained.params)
    assert roomy.batch_size / 10 < tight.batch_size < roomy.batch_size / 2
    assert tight.bytes_needed(tight.batch_size, tight.steps) < free / 2


def test_keys_of_any_kind_are_taken(alone):
    model = efdm_jax.load(alone)
    np.testing.assert_array_equal(model.sample(jax.random.PRNGKey(0), 3).points, model.sample(KEY, 3).points)
    assert len(model.sample(jax.random.key(0, impl="rbg"), 3)) == 3


@pytest.mark.parametrize("suffix", ["csv", "parquet", "geojson", "npz"])
def test_sets_written_in_pieces_are_all_there(tmp_path, monkeypatch, suffix):
    monkeypatch.setattr(samples, "PIECE_ROWS", 5)
    write_samples(tmp_path / f"a.{suffix}", iter(SETS[:10]), ("lon", "lat"))
    back = read_samples(tmp_path / f"a.{suffix}", ("lon", "lat"))
    assert [points.tolist() for points in back] == [points.tolist() for points in SETS[:10]]
