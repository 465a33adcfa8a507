"""Leaving out absent slots changes nothing but the rounding."""

import itertools

import jax
import numpy as np
import pytest

import efdm_jax
from efdm_jax.fitting import buckets
from efdm_jax.runs import session
from efdm_jax.runs.storage import RunDirectory
from efdm_jax.training import mesh
from tests.training.test_devices import validation_losses

KEY = jax.random.key(0)
TINY = {"network.depth": 1, "marks.depth": 1, "reference.components": 2, "sample.steps": 4}
TINY |= {"train.validations": 3, "train.validation_sets": 16, "train.learning_rate": 0.02}


def fit(workdir):
    rng = np.random.default_rng(0)
    sets = [rng.normal(size / 100, 1, (size, 2)) for size in rng.choice([0, 3, 7, 300], 80, p=[0.1, 0.4, 0.4, 0.1])]
    attributes = {"marks": {"fare": [one[:, 0] ** 2 for one in sets]}, "covariates": {"rain": rng.random(80)}}
    return efdm_jax.fit(sets, steps=12, overrides=TINY, workdir=workdir, **attributes)


@pytest.fixture(scope="module")
def padded(tmp_path_factory):
    return fit(workdir := tmp_path_factory.mktemp("padded")), workdir


@pytest.mark.slow
def test_training_in_buckets_equals_training_padded(padded, tmp_path, monkeypatch):
    monkeypatch.setattr(session, "_COMPILE_SECONDS", 0.0)
    fit(tmp_path)
    assert [RunDirectory(one).read_run().buckets for one in (padded[1], tmp_path)] == [(320,), (40, 304, 320)]
    np.testing.assert_allclose(validation_losses(tmp_path), validation_losses(padded[1]), rtol=1e-3)
    assert np.ptp(validation_losses(tmp_path)) > 0.01


@pytest.mark.slow
def test_sampling_in_buckets_equals_the_pure_sampler(padded):
    model = padded[0]
    fast, pure = model.sample(KEY, 40), jax.jit(jax.vmap(lambda i: model.sampler()(jax.random.fold_in(KEY, i))))
    whole = jax.device_get(pure(np.arange(40)))
    assert len(set(np.searchsorted(model._sampler.programs.buckets, fast.sizes))) > 1
    np.testing.assert_array_equal(fast.sizes, whole.sizes)
    np.testing.assert_allclose(fast.points[fast.mask], whole.points[whole.mask], atol=0.01)
    np.testing.assert_allclose(fast.marks["fare"][fast.mask], whole.marks["fare"][whole.mask], atol=0.05, rtol=0.02)


@pytest.mark.parametrize("count", [1, 2, 3])
def test_the_buckets_are_the_cheapest_of_their_number(rng, count):
    law, more = rng.dirichlet(1 / np.arange(1, 98)), iter(range(count - 1, -1, -1))

    def cost(choice):
        return law @ np.square(choice)[np.searchsorted(choice, np.arange(97))]

    chosen = buckets.choose_buckets(law, 1, np.square, lambda *_: next(more) > 0, np.inf)
    best = min(cost([*some, 96]) for some in itertools.combinations(range(8, 96, 8), count - 1))
    assert (len(chosen), cost(chosen)) == (count, pytest.approx(best))


def test_twelve_steps_find_sites_as_often_as_the_data_has_them(rng):
    sites, odds = rng.normal(size=(60, 2)) * rng.choice([0.2, 1], (60, 1)), rng.dirichlet(np.full(60, 2.0))
    setup = efdm_jax.prepare([rng.choice(sites, 40, p=odds) for _ in range(300)], overrides={"network.depth": 1})
    params = jax.jit(setup.init)(jax.random.key(0))
    params["params"]["favour"] -= 5  # no blobs, so that the denoiser is nearly the exact one
    drawn = setup.model(params).sample(jax.random.key(1), 300, steps=12)
    found = np.linalg.norm(drawn.points[drawn.mask][:, None] - sites, axis=-1).argmin(axis=1)
    assert np.abs(np.bincount(found, minlength=60) / len(found) - odds).sum() / 2 < 0.12


def test_threads_draw_what_one_does(padded, monkeypatch):
    drawn = []
    for cores in (1, 8):
        monkeypatch.setattr(mesh, "usable_cores", lambda cores=cores: cores)
        drawn.append(padded[0].sample(KEY, 40))
    assert mesh._pool(4)._threads
    jax.tree.map(np.testing.assert_array_equal, *drawn)
