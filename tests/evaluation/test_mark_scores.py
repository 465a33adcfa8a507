"""The verdict on marks and times, for sets whose places are right."""

import jax
import numpy as np
import pandas as pd
import pytest

import efdm_jax
from efdm_jax.classifier.features import gap_features
from efdm_jax.classifier.links import Links
from efdm_jax.evaluation.mark_scores import mark_scores
from efdm_jax.tables.attributes import Column
from experiments.marks import shuffled, swarm
from experiments.sequences import mmd
from tests.methods.test_marks import STILL

COLUMNS = Column("kind", ("0", "1", "2")), Column("a"), Column("b"), Column("hour", days=1)


def swarms(seed, count):
    rng = np.random.default_rng(seed)
    return [swarm(rng) for _ in range(count)]


def worst(sets):
    real = swarms(0, 500)
    scores = mark_scores(Links(COLUMNS, lambda places: (places - 5) / 3, real), sets, real, ("x", "y"))
    return [row for kind in ("laws", "links") for row in scores[kind] if row["grade"] != "good"]


def test_fresh_sets_are_good_in_nine_tries_of_ten():
    assert sum(not worst(swarms(seed, 200)) for seed in range(1, 11)) >= 9


@pytest.mark.parametrize(
    ("columns", "within", "name"),
    [
        (slice(2, 5), True, "the likeness of kind between neighbours in space"),
        (slice(2, 5), False, "the likeness of kind within a set"),
        (slice(5, 6), True, "the drift along x between neighbours in space"),
        (slice(4, 5), False, "the link of a to b"),
    ],
)
def test_a_link_that_is_lost_is_named(rng, columns, within, name):
    found = worst(shuffled(rng, swarms(1, 200), columns, within))
    assert {row["name"]: row["grade"] for row in found}[name] == "poor"
    assert all(row["family"] != "law of a mark" for row in found)


@pytest.fixture(scope="module")
def workdir(tmp_path_factory):
    days = as_frame(swarms(0, 400))
    days["time"] = pd.Timestamp("2000-01-01") + pd.to_timedelta((1440 * days.set + 60 * days.hour).round(), "min")
    options = {"time": "time", "every": "day", "with_time": True, "marks": ["kind:category", "a", "b"]}
    overrides = {"reference.components": 1, "method.known": 0.0, "method.doubt": 0.0, "sample.steps": 2}
    setup = efdm_jax.prepare(days, coords=["x", "y"], network=STILL, overrides=overrides, **options)
    return setup.model(setup.init(jax.random.key(0))), days, tmp_path_factory.mktemp("judged")


def as_frame(sets):
    frame = pd.DataFrame(np.concatenate(sets), columns=["x", "y", "kind", "a", "b", "hour"]).astype({"kind": int})
    return frame.assign(set=np.arange(len(sets)).repeat(list(map(len, sets))))


def test_a_file_of_absurd_marks_is_poor_and_the_report_draws_why(workdir):
    model, _, folder = workdir
    as_frame(swarms(1, 60)).assign(b=100, hour=3).to_csv(folder / "absurd.csv", index=False)
    verdict = model.evaluate(samples=folder / "absurd.csv", report=folder / "page.html")["verdict"]
    grades = {finding["title"]: finding["grade"] for finding in verdict["findings"]}
    assert grades["The law of each mark"] == grades["Telling generated from real"] == verdict["grade"] == "poor"
    assert grades["Where points fall"] == "good"
    assert "Mark correlation, cross-type L" in (folder / "page.html").read_text()


def test_marks_that_a_file_lacks_are_left_out_and_named(workdir):
    model, _, folder = workdir
    as_frame(swarms(1, 60)).drop(columns=["a", "hour"]).to_csv(folder / "some.csv", index=False)
    metrics = model.evaluate(samples=folder / "some.csv")
    assert "no a, hour" in metrics["verdict"]["cautions"][-1]
    assert {row["grade"] for row in metrics["marks"]["links"]} == {"good"}


@pytest.mark.parametrize("dropped", ["set", "time"])
def test_the_runs_own_sets_are_refused(workdir, dropped):
    model, days, folder = workdir
    days[days.set < 100].drop(columns=dropped).to_csv(folder / "own.csv", index=False)
    with pytest.raises(efdm_jax.EfdmError, match="that this run has seen"):
        model.evaluate(samples=folder / "own.csv")


def test_gaps_show_their_order():
    gaps = np.arange(1.0, 41)
    rising, alternating = (gap_features(np.cumsum([0, *one])) for one in (gaps, gaps.reshape(2, -1).T.ravel()))
    np.testing.assert_allclose(rising[:7], alternating[:7])
    assert rising[7] > 0.9 > -0.4 > alternating[7]


def test_the_benchmarks_mmd_by_hand():
    """The distances are 0 within a side, 0.25 and 0.75 from the first set, and 0.5 between the others."""
    ours, theirs = [np.array([[5.0]])], [np.array([[2.5]]), np.array([[5.0], [2.5]])]
    near, far = np.exp(-np.array([0.25, 0.5, 0.75]) / (2 * 0.25**2))[[0, 2]], np.exp(-0.5 / (2 * 0.25**2))
    assert mmd(ours, theirs, 10) == pytest.approx(100 * np.sqrt(1 + (1 + far) / 2 - near.sum()))
