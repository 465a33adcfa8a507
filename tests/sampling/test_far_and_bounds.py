"""Far points get their share of the samples, and bounds hold."""

import jax
import numpy as np
import pytest

import efdm_jax
from efdm_jax import EfdmError
from efdm_jax.data.bounds import Bounds
from efdm_jax.fitting.space import fit_space

KEY = jax.random.key(0)
TINY = {"network.latents": 2, "network.depth": 1, "network.width": 8, "interaction.learn": "no"}
TINY |= {"train.validation_sets": 16}


def streets(rng, size):
    """A town in kilometres, with a street along each whole one."""
    points, along = rng.normal(0, 2, (size, 2)), (np.arange(size), rng.integers(2, size=size))
    points[along] = rng.normal(np.rint(points[along]), 0.03)
    return points


def with_town(rng, points):
    return points + np.outer(rng.random(len(points)) < 0.02, [65, 0])


FAR = {
    "a second town": with_town,
    "a new town": lambda rng, points: np.vstack([points, rng.normal([65, 20], 1, (771, 2))]),
    "lone rows": lambda rng, points: np.vstack([points, rng.normal(0, 3000, (9, 2))]),
}


@pytest.mark.parametrize("case", FAR)
def test_far_points_come_within_reach_and_the_town_keeps_its_shape(rng, case):
    points = FAR[case](rng, streets(rng, 15_000))
    space, town = fit_space(points, np.arange(len(points)) // 50, snap=True), points[np.abs(points).max(axis=1) < 7]
    assert np.abs(space.standardise(points)).max() <= 8
    assert space.scale.max() < 2.5 * town.std()
    assert np.ptp(space.standardise(town) * space.scale - town, axis=0).max() < 1e-9
    np.testing.assert_allclose(space.decode(space.standardise(points)), points, atol=1e-7)


def test_a_skewed_coordinate_is_drawn_in_and_an_ordinary_one_is_left(rng):
    points = np.column_stack([rng.lognormal(0, 2, 15_000), rng.normal(size=15_000)])
    scaled = (space := fit_space(points, np.arange(len(points)) // 50, snap=True)).standardise(points)
    assert np.abs(scaled).max() < 9
    np.testing.assert_allclose(scaled[:, 1], (points[:, 1] - points[:, 1].mean()) / points[:, 1].std())
    np.testing.assert_allclose(space.decode(scaled), points, rtol=1e-6)


@pytest.mark.slow
def test_a_second_town_gets_its_share_and_the_first_keeps_its_streets(rng):
    sets = [with_town(rng, streets(rng, 48)) for _ in range(365)]
    model = efdm_jax.fit(sets, steps=400, overrides=TINY | {"method.known": 0.0})
    points, real = np.concatenate(model.sample(KEY, 1000).to_list()), np.concatenate(sets)
    first, second = points[np.abs(points[:, 0]) < 12], points[np.abs(points[:, 0] - 65) < 12]
    assert len(second) / len(points) == pytest.approx(np.mean(real[:, 0] > 30), rel=0.25)
    assert len(first) + len(second) > 0.999 * len(points)
    assert np.mean(np.abs(first - np.rint(first)).min(axis=1) < 0.09) > 0.9  # a smooth map gives a third


def test_samples_lie_within_the_bounds_and_do_not_pile_up_on_them(rng):
    sets = [rng.random((size, 2)) * [1, 10] for size in rng.poisson(12, 200)]
    model = efdm_jax.fit(sets, steps=2, overrides=TINY | {"data.bounds": (0, 0, 1, 10)})
    pure = jax.jit(jax.vmap(model.sampler()))(jax.random.split(KEY, 500))
    completed = model.sample(KEY, 500, observed=[[0.5, 5.0]], region=[0.4, 4, 0.6, 6])
    for drawn in (model.sample(KEY, 500), pure, completed):
        points = np.asarray(drawn.points)[np.asarray(drawn.mask)] / [1, 10]
        depth = np.minimum(points, 1 - points)
        assert depth.min() > 0
        assert np.mean(depth < 0.002) < 0.008  # a uniform law has 0.004
    with pytest.raises(EfdmError, match="outside the bounds"):
        model.sample(KEY, 1, observed=[[2.0, 5.0]], region=[0, 0, 3, 6])


def test_bounds_may_go_across_the_180th_meridian_and_poles_need_none():
    bounds = Bounds.of((170, -np.inf, -170, np.inf), (0, 1), np.zeros(2), np.zeros(2))
    points = np.array([[169, 0], [191, 91], [-169, 0], [-175, -5], [185, 5.0]])
    assert bounds.fold(points).tolist() == [[171, 0], [189, 89], [-171, 0], [-175, -5], [185, 5]]


def test_on_a_grid_the_values_at_the_bounds_get_their_share(rng):
    bounds = Bounds.of((0, 4.7), None, np.ones(1), np.zeros(1))
    values = np.rint(bounds.fold(rng.normal(rng.uniform(-0.5, 4.5, (50_000, 1)), 0.5)))
    np.testing.assert_allclose(np.bincount(values[:, 0].astype(int)) / 50_000, [0.2] * 5, atol=0.01)
