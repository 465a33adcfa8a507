"""Batches as the devices draw them."""

import jax
import numpy as np
from scipy import stats
from scipy.spatial.distance import pdist

import efdm_jax

PLAIN = {"reference.components": 1, "interaction.learn": "no"}


def many(setup, steps):
    return jax.device_get(jax.jit(jax.vmap(setup.batch))(np.arange(steps)))


def test_thinning_takes_distinct_points_of_one_training_set_and_all_equally_often():
    sets = [100.0 * index + np.arange(size)[:, None] * np.pi for index, size in enumerate([30, 0, 9, 30, 30])]
    options = {"split": ["train"] * 3 + ["validation", "test"], "overrides": PLAIN | {"data.keep": 0.4}}
    setup = efdm_jax.prepare(sets, **options)
    batches = many(setup, 200)
    drawn = [setup._run.space.unstandardise(points)[:, 0].round(2) for points in batches.standardised.to_list()]
    assert {(len(points), len(set(points))) for points in drawn} == {(12, 12), (0, 0), (4, 4)}
    for size, source in ((12, sets[0]), (4, sets[2])):
        values, counts = np.unique([points for points in drawn if len(points) == size], return_counts=True)
        np.testing.assert_allclose(values, source[:, 0], atol=0.01)
        assert stats.chisquare(counts).pvalue > 0.001
    assert len({tuple(sorted(points)) for points in drawn}) > 1000
    assert (np.sort(batches.times * 16).astype(int) == np.arange(16)).all()
    np.testing.assert_array_equal(setup.batch(3).standardised.points, batches.standardised.points[3])


def test_rounded_points_and_tied_marks_are_spread_and_labels_are_kept(rng):
    sets = [rng.integers(0, 3, (20, 1)) * 10.0 + 1000 * rng.integers(100, size=(20, 1)) for _ in range(40)]
    sets = [np.hstack([points, rng.normal(size=points.shape)]) for points in sets]
    marks = {"tied": [rng.choice([1.0, 5, np.nan], 20) for _ in sets], "side": [one[:, 1] > 0 for one in sets]}
    setup = efdm_jax.prepare(sets, marks=marks, overrides=PLAIN)
    drawn = many(setup, 20).standardised
    points, marks = setup._run.space.unstandardise(drawn.points[drawn.mask]), drawn.marks[drawn.mask]
    assert stats.kstest((points[:, 0] + 5) % 10 / 10, "uniform").statistic < 0.03
    assert stats.kstest(marks[:, 0], "norm").statistic < 0.03
    np.testing.assert_array_equal(marks[:, 1], points[:, 1] > 0)


def test_rotations_keep_distances_and_favour_no_direction():
    shape = np.array([[1.0, 1, 1], [-1, -1, 1], [1, -1, -1], [-1, 1, -1]]) + np.pi
    drawn = many(
        efdm_jax.prepare([shape] * 9, overrides=PLAIN | {"data.rotate": True, "data.snap": False}), 100
    ).standardised
    np.testing.assert_allclose([pdist(points) for points in drawn.to_list()], 8**0.5, rtol=1e-4)
    heights = [points[0, 2] / 3**0.5 for points in drawn.to_list()]
    assert stats.kstest(heights, "uniform", (-1, 2)).statistic < 0.05
