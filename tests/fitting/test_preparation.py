"""Splitting, thinning, scaling, rounding and sites."""

import numpy as np
import pytest

from efdm_jax import EfdmError
from efdm_jax.configs import find_config
from efdm_jax.data.collection import from_sets
from efdm_jax.data.split import split_sets
from efdm_jax.fitting.space import fit_space
from efdm_jax.runs.planning import plan_run


def space_of(points):
    return fit_space(points, np.arange(len(points)) // 5, snap=True)


def test_each_set_lands_whole_in_one_split():
    dataset = split_sets([np.full((3, 1), index) for index in range(100)], 1.0, 0.15, 0.2, seed=0)
    parts = [[int(points.mean()) for points in sets] for sets in (dataset.train, dataset.validation, dataset.test)]
    assert list(map(len, parts)) == [65, 15, 20]
    assert sorted(parts[0] + parts[1] + parts[2]) == list(range(100))


def test_too_few_sets_get_an_explanation():
    with pytest.raises(EfdmError, match="only 2 set"):
        split_sets([np.zeros((5, 2))] * 2, 1.0, 0.15, 0.15, seed=0)


def test_a_kept_outlier_does_not_wreck_the_scaling(rng):
    space = space_of(np.vstack([rng.normal(5e6, 2, (5000, 2)), [[0, 0]]]))
    np.testing.assert_allclose(space.scale, 2, rtol=0.05)


def test_millions_and_constant_columns_survive_float32(rng):
    points = np.column_stack([rng.normal(5e6, 0.1, 500), np.full(500, 0.1)])
    space = space_of(points)
    back = space.decode(space.encode(rng, points).astype(np.float32) + np.float32([0, 0.01]))
    np.testing.assert_allclose(back, points, atol=1e-7, rtol=0)


@pytest.mark.parametrize(("step", "origin"), [(0.001, -85.7), (0.25, 0.125), (50, 4_000_025)])
def test_rounded_points_are_spread_and_come_back(rng, step, origin):
    points = np.round(origin + step * rng.integers(-300, 300, (2000, 2)), 3)
    space = space_of(points)
    np.testing.assert_allclose(space.step, step)
    encoded = space.encode(rng, points)
    assert len(np.unique(encoded[:, 0])) == len(points)
    np.testing.assert_array_equal(space.decode(encoded), points)


def test_sites_are_found_and_samples_move_to_them(rng):
    sites = rng.normal(size=(20, 2))
    points = rng.choice(sites, 2000)
    space = space_of(points)
    np.testing.assert_array_equal(space.decode(space.encode(rng, points) + 1e-3), points)
    free = space_of(rng.normal(size=(2000, 2)))
    assert not len(free.sites)
    assert not free.step.any()


def test_too_few_slots_are_reported(rng):
    config = find_config("events")
    config.data.slots = 10
    sets = [rng.normal(size=(30, 2)) for _ in range(20)]
    run = plan_run(config, from_sets(sets), split_sets(sets, 1.0, 0.15, 0.15, 0))
    assert any(note.startswith("14 training set(s) are larger") for note in run.account["notes"])
