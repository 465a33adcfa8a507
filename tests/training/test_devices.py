"""Several devices and processes, and as much of the GPU path as a CPU can check."""

import json
import os
import shutil
import socket
import subprocess
import sys
from types import SimpleNamespace

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import efdm_jax
from efdm_jax.cli.process import join_cluster
from efdm_jax.data.events import read_samples
from efdm_jax.networks.pairwise import Pairwise
from efdm_jax.networks.transformer import Transformer
from efdm_jax.runs.session import batches_of, stepper_of
from efdm_jax.runs.storage import RunDirectory
from efdm_jax.tables import samples
from efdm_jax.tables.samples import write_samples
from efdm_jax.training import loop
from efdm_jax.training.schedule import Schedule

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


@pytest.mark.slow
@pytest.mark.parametrize("layout", [{"devices": 4}, {"processes": 2}], ids=["four devices", "two processes"])
def test_training_does_not_depend_on_the_devices(train, alone, tmp_path, layout):
    train(spread := tmp_path / "spread", **layout)
    np.testing.assert_allclose(validation_losses(spread), validation_losses(alone), rtol=1e-4)
    assert np.ptp(np.log(validation_losses(alone))) > 20 * 1e-4  # so the losses do tell the weights apart

    for workdir, resumed_on in ((spread, {}), (shutil.copytree(alone, tmp_path / "from one"), layout)):
        shutil.rmtree(workdir / "checkpoints" / "12")
        assert "Resuming from step" in train(workdir, **resumed_on)[0]
        np.testing.assert_allclose(validation_losses(workdir), validation_losses(alone), rtol=1e-4)


@pytest.mark.slow
def test_two_processes_train_and_sample_the_default_recipe_twice_in_a_row(tmp_path):
    write_samples(data := tmp_path / "events.csv", SETS, ("x", "y"))
    for name, duration in (("a", "--steps=20"), ("b", "--minutes=0.1")):
        command("train", f"--workdir={tmp_path / name}", f"--data={data}", duration, processes=2)
        command("sample", f"--workdir={tmp_path / name}", "--num=900", f"--out={tmp_path / name}.csv", processes=2)
        assert len(read_samples(tmp_path / f"{name}.csv", ("x", "y"))) == 900


@pytest.mark.slow
def test_two_processes_under_slurm_draw_the_sets_of_one(alone, tmp_path):
    told = command("sample", f"--workdir={alone}", "--num=9", f"--out={tmp_path / 'a.csv'}", processes=2, slurm=True)
    assert ["Wrote 9 sets" in text for text in told] == [True, False]
    expected = efdm_jax.load(alone).sample(KEY, 9).to_list()
    for ours, theirs in zip(read_samples(tmp_path / "a.csv", ("x", "y")), expected, strict=True):
        np.testing.assert_allclose(ours, theirs, rtol=1e-2, atol=1e-2)


@pytest.mark.parametrize(
    ("env", "devices"),
    [
        ({"CUDA_VISIBLE_DEVICES": "0", "SLURM_GPUS_PER_TASK": "1"}, [0]),
        ({"CUDA_VISIBLE_DEVICES": "2,3", "SLURM_TRES_PER_TASK": "gres/gpu=2"}, [0, 1]),
        ({"CUDA_VISIBLE_DEVICES": "0,1,2,3", "SLURM_NTASKS": "2"}, [0, 1, 2, 3]),
        ({"CUDA_VISIBLE_DEVICES": "0,1,2,3"}, None),
    ],
)
def test_a_slurm_task_takes_the_gpus_that_are_its_own_and_no_cache(monkeypatch, env, devices):
    asked = {}
    monkeypatch.setattr(jax.distributed, "initialize", lambda **options: asked.update(options))
    monkeypatch.setattr(jax.config, "update", asked.__setitem__)
    job = {"SLURM_STEP_NODELIST": "127.0.0.1", "SLURM_STEP_NUM_NODES": "2", "SLURM_NTASKS": "8", "SLURM_LOCALID": "3"}
    monkeypatch.setattr(os, "environ", job | env)
    join_cluster("slurm")
    assert (asked["local_device_ids"], asked["jax_enable_compilation_cache"]) == (devices, False)


def test_a_stop_is_heard_when_every_group_of_steps_is_validated(monkeypatch):
    """With several processes, a request counts only once it has come back from the devices."""
    monkeypatch.setattr(loop, "jax", SimpleNamespace(**vars(jax) | {"process_count": lambda: 2}))
    seen = []

    def stop(record):
        seen.append(record["step"])
        raise StopIteration

    efdm_jax.fit(SETS, steps=12, config="events:paper", overrides=TINY | {"train.validations": 12}, callback=stop)
    assert seen == [1, 2]


@pytest.mark.slow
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


def test_a_step_reuses_the_buffers_of_the_state(alone):
    trained = RunDirectory(alone).read_trained()
    stepper = stepper_of(trained.run, batches_of(trained.run, trained.dataset))
    stepper.steps(state := stepper.place(stepper.init(0, trained.params)), range(1), Schedule([(0, 1)]))
    assert all(leaf.is_deleted() for leaf in jax.tree.leaves(state))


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
