"""Sizes and marks go on past the largest seen, unless the data shows a hard limit."""

import numpy as np
import pytest
from scipy import stats

from efdm_jax.configs import find_config
from efdm_jax.data.collection import from_sets
from efdm_jax.data.dataset import Dataset
from efdm_jax.diffusion.counts import around, chances_within
from efdm_jax.diffusion.reference import Reference, size_law
from efdm_jax.fitting.covariates import Covariates
from efdm_jax.fitting.marks import Marks
from efdm_jax.fitting.reference import fit_sizes
from efdm_jax.fitting.tails import chances_past_largest
from efdm_jax.runs.planning import event_slots
from efdm_jax.runs.storage import RunDirectory
from efdm_jax.tables.attributes import CALENDAR, Column
from tests import SAVED


def law_of(sizes, config="events"):
    sets = [np.zeros((size, 1)) for size in sizes]
    slots = event_slots(find_config(config), from_sets(sets), Dataset(sets, [], [], 1.0))
    return size_law(Reference(*fit_sizes(sizes, chances_past_largest(sizes, slots)), None, None, None), slots)


@pytest.mark.parametrize("truth", [stats.lognorm(1, scale=10), stats.pareto(2, scale=5)], ids=["lognormal", "pareto"])
def test_about_one_size_in_300_passes_the_largest_of_300(rng, truth):
    passing, on_the_cap = [], []
    for sizes in truth.rvs((20, 300), rng).astype(int):
        law = law_of(sizes)
        passing.append(300 * law[sizes.max() + 1 :].sum())
        on_the_cap.append(law[-1] / law[sizes.max() + 1 :].sum())
    assert 1 / 3 < min(passing) <= max(passing) < 3
    assert max(on_the_cap) < 0.05


@pytest.mark.parametrize(
    "draw",
    [
        lambda rng: rng.integers(20, 401, 300),
        lambda rng: rng.choice([30, 90], 300),
        lambda rng: np.minimum(rng.lognormal(2.5, 1, 300).astype(int), 60),
    ],
    ids=["uniform", "two sizes", "capped"],
)
def test_a_hard_limit_on_sizes_is_kept(rng, draw):
    assert len(law_of(sizes := draw(rng))) == sizes.max() + 1


def test_a_method_that_pays_for_every_slot_gets_no_more(rng):
    sizes = rng.lognormal(2, 1, 300).astype(int)
    assert len(law_of(sizes, "events:paper")) == sizes.max() + 1 < len(law_of(sizes, "events:fddm"))


def test_forecast_sizes_do_not_pile_up_on_the_slots():
    law = chances_within(around(np.log([50.0]), np.log([0.5])), 50)[0]
    assert law.sum() == pytest.approx(1)
    assert law[50] == pytest.approx(law[49], rel=0.05)


def drawn(rng, values, column=Column("mark")):  # noqa: B008
    marks = Marks.fit((column,), values[:, None], np.arange(len(values)) // 5)
    return marks.decode(rng.normal(size=(100_000, len(marks.classes))))[:, 0]


@pytest.mark.parametrize("truth", [stats.lognorm(1), stats.pareto(2), stats.norm(), stats.nbinom(1, 0.02)])
def test_marks_have_their_law_and_a_tail(rng, truth):
    passing = []
    for values in truth.rvs((10, 1000), rng).astype(float):
        marks = drawn(rng, values)
        passing.append(1000 * np.mean(marks > values.max()))
        assert stats.ks_2samp(marks[:20_000], values).statistic < 0.02
        assert marks.min() >= truth.support()[0]
        assert np.all(marks % 1 == 0) == np.all(values % 1 == 0)
    assert 1 / 2 < np.mean(passing) < 2


@pytest.mark.parametrize(
    ("draw", "low", "high"),
    [
        (lambda rng: rng.random(2000), 0, 1),
        (lambda rng: 100 * rng.beta(5, 2, 2000), 0, 100),
        (lambda rng: rng.integers(1, 6, 2000), 1, 5),
        (lambda rng: np.arange(2000) < 3, 0, 1),
        (lambda rng: np.minimum(2.5 + rng.exponential(size=2000), 6).round(1), 2.5, 6),
    ],
    ids=["uniform", "percent", "rating", "rare flag", "censored"],
)
def test_a_hard_limit_on_a_mark_is_kept(rng, draw, low, high):
    marks = drawn(rng, draw(rng).astype(float))
    assert low <= marks.min()
    assert high - 0.02 * (high - low) < marks.max() <= high


@pytest.mark.parametrize("days", [1, 7])
def test_times_stay_in_their_period(rng, days):
    hours = drawn(rng, (4 * 24 * days * rng.beta(3, 3, 200)).astype(int) / 4, Column("hour", days=days))
    assert 0 <= hours.min() <= hours.max() < 24 * days
    assert np.all(4 * hours % 1 == 0)


def test_a_time_stays_in_the_month_of_its_set():
    run = RunDirectory(SAVED / "v4-far").read_run()
    run.marks = Marks((Column("fare"), Column("hour", days=31)))
    run.covariates = Covariates((Column("month", CALENDAR["month"]),))
    january_february_april = np.array([[0.0], [1], [3]])
    marks = run.within_month(np.full((3, 2), 730.0), january_february_april)
    assert marks.tolist() == [[730, 730], [730, 730 - 28 * 24], [730, 730 - 30 * 24]]
