"""The examples for researchers learn what they say that they do."""

import runpy
import sys

import jax
import numpy as np
import pytest

from tests import ROOT, SAVED


def run_example(name, monkeypatch, *arguments):
    monkeypatch.setattr(sys, "argv", [name, *map(str, arguments)])
    return runpy.run_path(str(ROOT / "examples" / f"{name}.py"))


def test_a_plain_function_learns_that_the_place_follows_the_size(monkeypatch):
    found = run_example("own_function", monkeypatch, 1000)
    assert found["mask"].sum(axis=1).mean() == pytest.approx(12, abs=1.5)
    assert found["link"] > 0.7


def test_an_nnx_network_with_dropout_follows_the_image(monkeypatch):
    found = run_example("nnx_image", monkeypatch, 600)
    points, mask = np.asarray(found["points"]), np.asarray(found["mask"])
    assert mask.sum(axis=1).mean() == pytest.approx(6, abs=1)
    np.testing.assert_allclose(points[mask].mean(axis=0), [1.5, -1.5], atol=0.2)


def test_an_exported_sampler_draws_the_same_sets_without_the_package(monkeypatch, tmp_path):
    pytest.importorskip("flatbuffers")
    found = run_example("exported", monkeypatch, SAVED / "v1-idm", tmp_path / "sampler.bin")
    assert found["sizes"] == str(jax.jit(found["eight_sets"])(7)[1].sum(axis=1).tolist())
