import json

import numpy as np
import pytest
from scipy import stats
from scipy.spatial.distance import cdist

import efdm_jax
from efdm_jax.data.synthetic import synthetic_sets
from efdm_jax.evaluation.checks import all_checks
from efdm_jax.evaluation.copies import copy_check, nearest_chamfer
from efdm_jax.evaluation.distances import density_distance, distances
from efdm_jax.evaluation.statistics import set_statistics
from experiments import structured


def test_statistics_match_scipy(rng):
    points = rng.gamma(2.0, size=(50, 3))
    table = {name: values[0] for name, values in set_statistics([points]).items()}
    np.testing.assert_allclose(table["mean"], stats.tmean(points, axis=0))
    np.testing.assert_allclose(table["var"], stats.moment(points, 2))
    np.testing.assert_allclose(table["skew"], stats.skew(points))
    np.testing.assert_allclose(table["kurt"], stats.kurtosis(points))
    np.testing.assert_allclose(table["nn1"], np.sort(cdist(points, points))[:, 1].mean())


def test_conditional_w1_by_hand(rng):
    """With equal counts, W1 is the mean gap between sorted values."""
    real, ours = ([rng.normal(size=(size, 2)) for size in range(10, 50)] for _ in range(2))
    means = [np.array([points.mean(axis=0) for points in sets]) for sets in (real, ours)]
    binned = [np.sort(values.reshape(4, 10, 2), axis=1) for values in means]
    result = distances(ours, real)
    assert result["conditional"]["mean"] == pytest.approx(np.abs(binned[0] - binned[1]).mean())
    assert result["unconditional"]["mean"] == pytest.approx(np.abs(np.sort(means[0], 0) - np.sort(means[1], 0)).mean())
    assert result["size_w1"] == 0
    assert distances([np.vstack([points, points[:3]]) for points in real], real)["size_w1"] == pytest.approx(3)


def test_empty_bins_and_small_sets_are_reported(rng):
    real = [rng.normal(size=(size, 2)) for size in range(10, 50)]
    result = distances([rng.normal(size=(size, 2)) for size in (0, 1, 2, 3, 15, 25)], real)
    assert result["empty_bins"] == [30, 40]
    assert result["too_small"] == {"mean": 1, "var": 2, "skew": 3, "kurt": 4, "nn1": 2}


@pytest.mark.parametrize("dim", [1, 2])
def test_density_of_shifted_gaussians(rng, dim):
    real, shifted = rng.normal(size=(2, 400_000, dim))
    shifted[:, 0] += 1
    assert density_distance(shifted, real) == pytest.approx(2 * stats.norm.cdf(0.5) - 1, abs=0.01)
    assert density_distance(real + 100, real) > 0.97


def test_chamfer_matches_brute_force(rng):
    queries, train = ([rng.normal(size=(size, 2)) for size in rng.integers(1, 9, 12)] for _ in range(2))
    expected = [min(cdist(a, b).min(0).mean() + cdist(a, b).min(1).mean() for b in train) for a in queries]
    np.testing.assert_allclose(nearest_chamfer(queries, train, len(train)), expected)


def test_copy_check_tells_copies_from_new_sets(rng):
    train, test, fresh = (synthetic_sets(rng, count) for count in (300, 30, 30))
    copies = [points + rng.normal(0, 0.02, points.shape) for points in train[:30]]
    assert copy_check(copies, test, train)["ratio"] < 0.3
    assert copy_check(fresh, test, train)["ratio"] == pytest.approx(1, abs=0.25)


def test_independent_points_score_near_the_papers_idm_row(rng):
    real = synthetic_sets(rng, 1500)
    pooled = np.concatenate(real)
    mean, deviation = pooled.mean(axis=0), pooled.std(axis=0)
    real = [(points - mean) / deviation for points in real]
    pooled = np.concatenate(real)
    independent = [pooled[rng.integers(len(pooled), size=len(points))] for points in real]
    scores = list(distances(independent, real)["conditional"].values())
    np.testing.assert_allclose(scores, [0.8181, 0.5772, 0.6492, 0.5554, 0.0599], rtol=0.2)


@pytest.mark.parametrize(
    ("fake", "failing"),
    [
        (lambda fresh, train: fresh, None),
        (lambda fresh, train: train, "New sets, not copies"),
        (lambda fresh, train: [points + 1 for points in fresh], "Where points fall"),
        (lambda fresh, train: [points[::2] for points in fresh], "How many points"),
        (lambda fresh, train: [points[:0] for points in fresh], "Shape for a given size"),
    ],
)
def test_the_verdict_names_the_fault(rng, fake, failing):
    train, test, fresh = ([rng.normal(size=(size, 2)) for size in rng.integers(20, 60, 300)] for _ in range(3))
    grades = grades_of(fake(fresh, train), train, test)
    assert grades["all"] == ("poor" if failing else "good")
    assert failing is None or grades[failing] == "poor"


CLASSIFIER = "Telling generated from real"


def grades_of(samples, train, test):
    sets, split = train + test, ["validation"] * 40 + ["train"] * (len(train) - 40) + ["test"] * len(test)
    setup = efdm_jax.prepare(sets, split=split, overrides={"interaction.learn": "no", "reference.components": 1})
    verdict = json.loads(json.dumps(all_checks(setup._run, setup._dataset, [samples]), allow_nan=False))["verdict"]
    return {"all": verdict["grade"]} | {finding["title"]: finding["grade"] for finding in verdict["findings"]}


def test_the_classifier_finds_a_lost_rule_and_not_the_format_of_a_file(rng):
    train, test, fresh = ([structured.mirror(rng) for _ in range(200)] for _ in range(3))
    unpaired = [np.concatenate([one[: len(one) // 2], rng.random((len(one) // 2, 2)) * [-1, 1]]) for one in fresh]
    assert grades_of(unpaired, train, test)[CLASSIFIER] == "poor"
    assert grades_of([one.round(3) for one in fresh], train, test)[CLASSIFIER] == "good"
    assert grades_of(fresh, train, test[:12])[CLASSIFIER] == "unknown"
