"""Ripley's L and G against closed forms and spatstat, and the choice of the network."""

import jax
import numpy as np
import pytest
import shapely
from pyproj import Geod
from scipy.spatial import KDTree

import efdm_jax
from efdm_jax.data.synthetic import synthetic_sets
from efdm_jax.evaluation.spacing import count_neighbours, envelopes, in_metres
from efdm_jax.fitting.interaction import dependence_of
from experiments import interacting, structured

SQUARE = shapely.box(0, 0, 1, 1)
HOLED = SQUARE.difference(shapely.box(0.4, 0.3, 0.6, 0.7))
RADII = np.array([0.03, 0.06, 0.09, 0.12])


def test_a_poisson_process_has_its_closed_forms_in_a_window_with_a_hole(rng):
    curves = count_neighbours([interacting.poisson(rng) for _ in range(400)], HOLED, RADII).curves()
    np.testing.assert_allclose(curves["L"], RADII, rtol=0.02)
    np.testing.assert_allclose(curves["G"], 1 - np.exp(-100 * np.pi * RADII**2), atol=0.01)


def test_a_thomas_process_has_its_closed_form(rng):
    """The window is large, since each set's own size stands in for the intensity."""
    parents = [rng.uniform(-0.2, 4.2, (rng.poisson(12.5 * 4.4**2), 2)) for _ in range(300)]
    sets = [rng.normal(np.repeat(one, rng.poisson(8, len(one)), axis=0), 0.03) for one in parents]
    exact = np.sqrt(RADII**2 + (1 - np.exp(-(RADII**2) / (4 * 0.03**2))) / (12.5 * np.pi))
    np.testing.assert_allclose(count_neighbours(sets, shapely.box(0, 0, 4, 4), RADII).curves()["L"], exact, rtol=0.02)


def test_the_estimators_agree_with_spatstat():
    """Kest(X, correction="border") and Gest(X, correction="rs") of spatstat.explore 3.0.6, which has n for n - 1."""
    index = np.arange(1, 121)
    points = np.column_stack([index**2 * np.sqrt(2) % 1, index**2 * np.sqrt(3) % 1])
    size, curves = shapely.intersects_xy(HOLED, points).sum(), count_neighbours([points], HOLED, RADII).curves()
    k = np.pi * curves["L"] ** 2 * (size - 1) / size
    np.testing.assert_allclose(k, [0.0018459069, 0.0102985075, 0.0207, 0.0338839286], rtol=1e-6)
    np.testing.assert_allclose(curves["G"], [0.202247191, 0.76119403, 0.96, 0.96875], rtol=1e-6)


def test_envelopes_hold_the_same_process_and_not_another(rng):
    def counts(process, sets):
        return count_neighbours([process(rng) for _ in range(sets)], SQUARE, RADII)

    def inside(model, real):
        bands = envelopes(model, real, 0.1)
        return all(((bands[name][0] <= own) & (own <= bands[name][1])).all() for name, own in real.curves().items())

    same = [inside(counts(interacting.poisson, 12), counts(interacting.poisson, 6)) for _ in range(100)]
    assert 0.82 <= np.mean(same) <= 0.97
    assert not inside(counts(interacting.poisson, 12), counts(interacting.thomas, 6))


@pytest.mark.parametrize(("centre", "reach", "error"), [((-3.2, 55.9), 0.1, 1e-5), ((180, 35), 14, 0.016)])
def test_metres_agree_with_great_circles(rng, centre, reach, error):
    one, other = rng.uniform(-reach, reach, (2, 200, 2)) + centre
    ours = np.linalg.norm(in_metres(one, np.array(centre)) - in_metres(other, np.array(centre)), axis=1)
    np.testing.assert_allclose(ours, Geod(a=6_371_008.8, f=0).inv(*one.T, *other.T)[2], rtol=error)


def test_interaction_is_told_from_uneven_density(rng):
    for process in (interacting.thomas, interacting.hard_core, structured.mirror):
        assert dependence_of(rng, [process(rng) for _ in range(150)]) > 0.8
    hot_spots = rng.random((12, 2))
    assert dependence_of(rng, [rng.normal(rng.choice(hot_spots, 100), 0.01) for _ in range(150)]) == 0.5
    assert dependence_of(rng, synthetic_sets(rng, 2000)) == 0.5


def test_the_network_follows_the_data_the_time_and_what_was_asked(rng):
    sets = [structured.mirror(rng) for _ in range(1000)]

    def planned(overrides=None, **options):
        overrides = {"reference.components": 2} | (overrides or {})
        return efdm_jax.prepare(sets, overrides=overrides, **options)._run.config

    assert planned(steps=10).points.size == "auto"
    chosen = planned({"train.optimizer": "adam"}, minutes=10)
    assert (chosen.points.width > 0, chosen.method.sampler, chosen.train.optimizer) == (True, "stochastic", "adam")
    assert planned(config="events:large", steps=10).points.width == 96


def test_large_clustered_sets_take_few_passes_and_a_network_that_the_time_affords(rng):
    sets = [np.vstack([interacting.thomas(rng) for _ in range(3)]) for _ in range(150)]
    short, long = (efdm_jax.prepare(sets, minutes=time, overrides={"reference.components": 2}) for time in (5, 30))
    assert [(one._run.config.points.size, one._run.config.sample.steps) for one in (short, long)] == [
        ("tiny", 12),
        ("small", 12),
    ]


@pytest.mark.slow
def test_the_default_network_learns_a_hard_core(rng):
    def close_pairs(sets):
        return np.mean([len(KDTree(points).query_pairs(0.15)) for points in sets])

    proposals = [rng.random((60, 2)) for _ in range(400)]
    sets = [np.delete(one, KDTree(one).query_pairs(0.15, output_type="ndarray")[:, 1], axis=0) for one in proposals]
    model = efdm_jax.fit(
        sets, steps=600, overrides={"train.validations": 2, "reference.components": 16, "interaction.learn": "yes"}
    )
    drawn = model.sample(jax.random.key(0), 200).to_list()
    assert close_pairs(drawn) < 0.4 * close_pairs([rng.random(points.shape) for points in sets])
