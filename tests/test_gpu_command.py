"""The parts of `python -m experiments.gpu` that a rehearsal does not judge."""

import json
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from experiments.gpu.arithmetic import operations
from experiments.gpu.checks import compared
from tests import ROOT


def test_operations_count_every_turn_of_a_loop_and_the_gradient():
    def chain(matrix):
        return jax.lax.scan(lambda rows, _: (rows @ matrix, None), jnp.ones((3, 8)), length=5)[0].sum()

    assert operations(chain, jnp.ones((8, 8))) == 5 * 2 * 3 * 8 * 8
    assert operations(jax.grad(chain), jnp.ones((8, 8))) == 3 * 5 * 2 * 3 * 8 * 8


def test_a_part_that_is_stopped_is_recorded_and_the_rest_go_on(tmp_path):
    (out := tmp_path / "gpu.json").write_text(json.dumps({"parts": {"large": {"status": "passed"}}}))
    command = [sys.executable, "-m", "experiments.gpu", f"--out={out}", "--only=check-paper,qm9", "--minutes=0"]
    assert subprocess.run(command, cwd=ROOT).returncode == 1
    statuses = {name: part["status"] for name, part in json.loads(out.read_text())["parts"].items()}
    assert statuses == {"large": "passed"} | dict.fromkeys(["device", "check-paper", "qm9"], "out of time")


@pytest.mark.parametrize(("factor", "fails"), [(1.01, False), (1.5, True), (np.nan, True)])
def test_a_device_that_differs_from_the_cpu_fails_its_check(tmp_path, factor, fails):
    np.savez(tmp_path / "check-a-cpu.npz", samples=np.ones((3, 4)))
    np.savez(tmp_path / "check-a-device.npz", samples=factor * np.ones((3, 4)))
    assert (compared("check-a", tmp_path).get("status") == "failed") == fails
