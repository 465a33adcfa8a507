"""Runs that are killed, damaged, short of disk, or trained further."""

import contextlib
import json
import os
import resource
import shutil
import signal
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
import pytest

import efdm_jax
from efdm_jax import EfdmError
from efdm_jax.runs.storage import RunDirectory
from efdm_jax.tables.samples import write_samples
from efdm_jax.training.checkpoints import Checkpoints
from experiments.kills import kill_and_resume

SETS = [np.random.default_rng(size).normal(size % 7, 1, (size % 7, 2)) for size in range(60)]
TINY = {"network.width": 8, "train.validation_sets": 16, "train.checkpoint_seconds": 0.0, "reference.components": 2}


def fit(workdir, steps=6, **arguments):
    return efdm_jax.fit(SETS, steps=steps, config="events:idm", overrides=TINY, workdir=workdir, **arguments)


def weights(workdir):
    return np.concatenate(
        [leaf.ravel() for leaf in jax.tree.leaves(RunDirectory(workdir).read_trained().params)]
    ).tolist()


def state(workdir):
    """Checksums of the newest weights and of the optimiser's state."""
    return (workdir / "checkpoints" / str(saved_steps(workdir)[0]) / "checksums.json").read_text()


def saved_steps(workdir):
    return Checkpoints(workdir / "checkpoints").steps()


@pytest.fixture(scope="module")
def finished(tmp_path_factory):
    fit(workdir := tmp_path_factory.mktemp("finished"))
    return workdir


@pytest.fixture
def run(finished, tmp_path):
    return shutil.copytree(finished, tmp_path / "moved")


@pytest.mark.slow
def test_kills_lose_nothing(tmp_path, monkeypatch):
    monkeypatch.setenv("JAX_COMPILATION_CACHE_DIR", jax.config.jax_compilation_cache_dir)
    write_samples(tmp_path / "events.csv", SETS, ("x", "y"))
    settings = [f"--config.{key}={value}" for key, value in TINY.items()]
    flags = [f"--data={tmp_path / 'events.csv'}", "--config=events:idm", "--steps=40", *settings]
    result = kill_and_resume(tmp_path, flags, kills=2, seconds=0.05)
    assert (result["identical"], result["litter"]) == (True, 0)
    assert 0 < result["kills"][0]["saved_step"] < result["kills"][1]["saved_step"] < 40


def test_sigterm_saves_first(tmp_path, before_step, request):
    earlier = signal.signal(signal.SIGTERM, lambda *_: sys.exit(143))
    request.addfinalizer(lambda: signal.signal(signal.SIGTERM, earlier))
    before_step(2, lambda _: os.kill(os.getpid(), signal.SIGTERM))
    with pytest.raises(SystemExit):
        efdm_jax.fit(
            SETS, steps=6, config="events:idm", overrides=TINY | {"train.checkpoint_seconds": 1e3}, workdir=tmp_path
        )
    assert saved_steps(tmp_path) == [4]


def swap_in_other_weights(folder):
    other = jax.tree.map(lambda leaf: leaf + 1, RunDirectory(folder.parents[1]).read_trained().params)
    Checkpoints(folder.parents[2]).save(0, weights=other)
    shutil.rmtree(folder / "weights")
    shutil.copytree(folder.parents[2] / "0" / "weights", folder / "weights")


@pytest.mark.parametrize(
    "damage",
    [
        lambda folder: [path.write_bytes(b"") for path in folder.rglob("*") if path.is_file()],
        lambda folder: shutil.rmtree(folder / "weights"),
        swap_in_other_weights,  # orbax sees nothing wrong with these; only the checksum does
    ],
)
def test_a_damaged_checkpoint_gives_way_to_the_one_before(finished, run, caplog, damage):
    damage(run / "checkpoints" / "6")
    assert RunDirectory(run).read_trained().step == 5
    assert "is damaged" in caplog.text
    fit(run)
    assert state(run) == state(finished)
    assert len(list(run.glob("checkpoints/damaged-6-*"))) == 1


def test_with_no_whole_checkpoint_nothing_is_touched(run):
    for step in "56":
        shutil.rmtree(run / "checkpoints" / step / "weights")
    with pytest.raises(EfdmError, match="No checkpoint can be read"):
        fit(run)
    assert saved_steps(run) == [6, 5]


@contextlib.contextmanager
def files_of_at_most(size):
    """To a writer, this is a disk that fills up."""
    earlier = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (size, earlier[1]))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, earlier)


def test_a_full_disk_leaves_the_last_checkpoint_whole(finished, run):
    large = np.random.default_rng(0).random(10**6)
    with pytest.raises(EfdmError, match="7 cannot be written: File too large"), files_of_at_most(10**6):
        Checkpoints(run / "checkpoints").save(7, weights={"large": large})
    assert sorted(path.name for path in (run / "checkpoints").iterdir()) == ["5", "6"]
    assert weights(run) == weights(finished)


@pytest.mark.parametrize("suffix", ["csv", "parquet", "geojson", "npz"])
def test_a_full_disk_leaves_an_earlier_output_whole(tmp_path, rng, suffix):
    (path := tmp_path / f"a.{suffix}").write_text("earlier")
    with pytest.raises(EfdmError, match="cannot be written"), files_of_at_most(10**6):
        write_samples(path, [rng.random((10**5, 2))], ("lon", "lat"))
    assert (list(tmp_path.iterdir()), path.read_text()) == ([path], "earlier")


def test_a_loss_that_turns_nan_leaves_the_last_checkpoint_whole(tmp_path, before_step):
    before_step(3, lambda state: state._replace(weights=state.weights * np.nan))
    with pytest.raises(EfdmError, match="loss became nan by step 4"):
        fit(tmp_path)
    assert (saved_steps(tmp_path), np.isfinite(weights(tmp_path)).all()) == ([3, 2], True)


def test_a_second_trainer_is_refused_until_the_first_dies(run):
    code = "import filelock, sys; lock = filelock.FileLock(sys.argv[1]); lock.acquire(); print(flush=True); input()"
    with subprocess.Popen([sys.executable, "-c", code, run / "trainer.lock"], stdin=-1, stdout=-1) as first:
        first.stdout.readline()
        with pytest.raises(EfdmError, match="Another process is training"):
            fit(run)
        first.kill()
    assert fit(run).coords == ("x", "y")


def test_a_trainer_holds_the_lock(tmp_path, before_step):
    before_step(3, lambda _: fit(tmp_path))
    with pytest.raises(EfdmError, match="Another process is training"):
        fit(tmp_path)


def test_a_finished_run_is_extended_on_request_and_resumes(finished, run, tmp_path, before_step):
    with pytest.raises(EfdmError, match=r"train.steps was 6 and is now 10. Add --extend"):
        fit(run, 10)
    with pytest.raises(EfdmError, match="has had 6 steps"):
        fit(run, 4, extend=True)
    with pytest.raises(EfdmError, match=r"another run: seed was 0 and is now 1. "):
        fit(run, 10, extend=True, seed=1)
    fit(run, 10, extend=True)
    assert json.loads((run / "run.json").read_text())["stages"] == [6, 10]
    assert state(run) != state(finished)

    broken = shutil.copytree(finished, tmp_path / "broken")
    before_step(8, lambda _: sys.exit())
    with pytest.raises(SystemExit):
        fit(broken, 10, extend=True)
    for _ in range(2):  # a job that is queued again must not extend again
        fit(broken, 10, extend=True)
        assert (saved_steps(broken)[0], state(broken)) == (10, state(run))


def test_a_saved_model_is_extended_by_minutes(finished, tmp_path):
    efdm_jax.load(finished).save(tmp_path / "saved")
    spent = json.loads((finished / "log.jsonl").read_text().splitlines()[-1])["seconds"] / 60
    fit(tmp_path / "saved", None, minutes=spent + 0.005, extend=True)
    assert saved_steps(tmp_path / "saved")[0] > 6


@pytest.mark.parametrize("steps", [6, 8])
def test_training_on_the_same_data_brings_back_its_copy(finished, run, steps):
    (run / "data.npz").unlink()
    with pytest.raises(EfdmError, match="not the same"):
        efdm_jax.fit(SETS[1:], steps=steps, config="events:idm", overrides=TINY, workdir=run, extend=True)
    assert not (run / "data.npz").exists()
    fit(run, steps, extend=True)
    then, now = (RunDirectory(path).read_trained().dataset for path in (finished, run))
    assert now.fingerprint() == then.fingerprint()


def test_other_data_is_named(run):
    with pytest.raises(EfdmError, match="60 sets then, 59 now"):
        efdm_jax.fit(SETS[1:], steps=6, config="events:idm", overrides=TINY, workdir=run)


def test_a_pickle_in_a_run_is_not_opened(run):
    class Trap:
        def __reduce__(self):
            return Path.touch, (run / "ran",)

    np.savez(run / "constants.npz", mean=np.array([Trap()]))
    with pytest.raises(EfdmError, match=r"constants.npz cannot be read"):
        efdm_jax.load(run)
    assert not (run / "ran").exists()


def test_a_damaged_log_does_not_cost_the_model(finished, run, caplog):
    (run / "log.jsonl").write_bytes(b"\0\xff{\n")
    assert weights(run) == weights(finished)
    assert "Line 1" in caplog.text
