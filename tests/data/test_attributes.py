"""ReadOptions, coding and writing marks, covariates, times and windows. Nothing is trained."""

import dataclasses
import json

import numpy as np
import pytest
import shapely
from scipy import stats

from efdm_jax import EfdmError
from efdm_jax.data.cleaning import clean
from efdm_jax.data.collection import Collection
from efdm_jax.data.events import ReadOptions, read_events
from efdm_jax.data.in_memory import from_arrays
from efdm_jax.data.window import Window
from efdm_jax.fitting.covariates import Covariates
from efdm_jax.fitting.marks import Marks
from efdm_jax.fitting.ties import Ties
from efdm_jax.tables.attributes import Column
from efdm_jax.tables.samples import Generated, write_generated

TRIPS = """when;x;y;kind;fare;rain;zone
2021-01-02 06:30:15;1,5;2;b;1,25;0,5;7
2021-01-02 23:59:59;1,5;3;;NA;;007
2021-02-01 00:00:00;2,5;4;a;3;2;7
"""
PLANE = Collection([], ("x", "y"), 0)
FRAME = shapely.box(0, 0, 4, 4).difference(shapely.box(1, 1, 3, 3))


def read(path, **options):
    return read_events([path], ReadOptions(**{"time": "when", "every": "day", "empty": "drop"} | options))


def test_marks_times_and_covariates_get_their_values(table):
    found = read(table(TRIPS), marks=["kind", "Fare", "zone"], covariates=["weekday", "month", "rain"], with_time=True)
    assert [(one.name, one.levels) for one in found.marks] == [
        *[("kind", ("", "a", "b")), ("fare", ()), ("zone", ("007", "7")), ("hour", ())]
    ]
    expected = [[1.5, 2, 2, 1.25, 1, 6.5 + 15 / 3600], [1.5, 3, 0, np.nan, 0, 24 - 1 / 3600], [2.5, 4, 1, 3, 1, 0]]
    np.testing.assert_allclose(np.concatenate(found.sets), expected)
    assert found.settings.tolist() == [[5, 0, 0.5], [0, 1, 2]]
    assert any("1 point(s) have no fare" in note for note in found.notes)


@pytest.mark.parametrize(
    ("every", "zone", "hour"), [("week", "", 126.5), ("month", "", 30.5), ("day", "UTC,Asia/Tokyo", 15.5)]
)
def test_the_hour_counts_from_the_start_of_the_period(table, every, zone, hour):
    assert read(table(TRIPS), every=every, timezone=zone, with_time=True).sets[0][0, 2] == pytest.approx(
        hour + 15 / 3600
    )


def test_labels_that_look_alike_are_joined_or_bring_a_warning(table):
    found = read(
        table("when,x,kind\n" + "".join(f"2021-01-02,1,{one}\n" for one in ("é", "e\u0301", "Bike", "bike."))),
        marks=["kind"],
    )
    assert found.marks[0].levels == ("Bike", "bike.", "é")
    assert found.warnings == ["In kind, 'Bike' and 'bike.' count as different categories."]


def test_only_a_column_of_other_labels_comes_before_the_calendar(table):
    path = table("Year,Month,Day,Weekday,x\n2021,2,3,market,1\n")
    found = read(path, time="year,month,day", covariates=["month", "weekday"])
    labels = [column.written(values)[0] for column, values in zip(found.covariates, found.settings.T, strict=True)]
    assert labels == ["Feb", "market"]


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        (TRIPS, {"covariates": ["zone"]}, "'zone' is both '7' and '007' in the set of 2021-01-02"),
        (TRIPS, {"covariates": ["weekday"], "every": "week"}, "A week has no one weekday"),
        (TRIPS, {"marks": ["fair"]}, "Did you mean 'fare'"),
        (TRIPS, {"marks": ["fare"], "covariates": ["fare"]}, "twice|two columns"),
        (TRIPS, {"marks": ["x"], "coords": ["x", "y"]}, "twice"),
        (TRIPS.replace("NA", "free"), {"marks": ["fare"]}, "text such as 'free'.*fare:category"),
        (TRIPS.replace("fare", "hour"), {"marks": ["hour"], "with_time": True}, "two columns named 'hour'"),
        ("when,x\n2021-01-02,1\n", {"with_time": True}, "no time of day"),
        ("when,x,id\n" + "".join(f"2021-01-02,1,a{at}\n" for at in range(101)), {"marks": ["id"]}, "101 categories"),
    ],
)
def test_columns_that_cannot_serve_are_refused(table, text, options, message):
    with pytest.raises(EfdmError, match=message):
        read(table(text), **options)


def test_bounds_go_by_the_coordinates_alone(rng):
    sets, fares = [rng.random((50, 2)) for _ in range(4)], rng.random((4, 50))
    fares[0, 0], sets[1][0] = 1e9, 1e9
    found = from_arrays(sets, {"fare": fares, "zone:category": np.ones((4, 50))}, {"sky": ["wet", None, "dry", "wet"]})
    clean(found, (0, 0, 1, 1))
    assert found.dropped == {"outside the bounds": 1}
    assert found.sets[0][0, 2] == 1e9
    assert found.marks[1] == Column("zone", ("1",))
    np.testing.assert_array_equal(found.settings[:, 0], [1, np.nan, 0, 1])
    with pytest.raises(EfdmError, match="one value for each point"):
        from_arrays(sets, {"fare": fares[:, 1:]}, {})


def test_normal_scores_are_normal_and_come_back(rng):
    mostly_zero = rng.exponential(size=4000) * (rng.random(4000) < 0.4)
    hours = rng.integers(168 * 3600, size=4000) / 3600
    values = np.column_stack([rng.choice([0.1, 5, 900], 4000), mostly_zero, hours, rng.integers(3, size=4000)])
    marks = Marks.fit(
        (Column("a"), Column("b"), Column("hour", days=7), Column("c", tuple("xyz"))), values, np.arange(4000)
    )
    coded = marks.encode(rng, values)
    assert max(stats.kstest(scores, "norm").statistic for scores in coded.T[:3]) < 0.03
    np.testing.assert_allclose(marks.decode(coded), values, atol=1e-3, rtol=1e-3)
    assert set(marks.decode(rng.normal(size=(999, 4)))[:, 0]) == {0.1, 5, 900}
    assert np.isfinite(marks.encode(rng, np.full((9, 4), np.nan))).all()


def test_ties_are_put_where_their_link_to_other_marks_expects_them(rng):
    strength, hidden = rng.multivariate_normal([0, 0], [[1, 0.8], [0.8, 1]], 8000).T
    values = np.column_stack([np.floor(4 * (hidden - 1.8)).clip(0), strength, rng.integers(2, size=8000)])
    marks = Marks.fit((Column("rare"), Column("strength"), Column("free")), values, np.arange(8000))
    coded = marks.encode(rng, values)
    np.testing.assert_array_equal(marks.decode(coded)[:, ::2], values[:, ::2])
    np.testing.assert_allclose(np.cov(coded.T), [[1, 0.8, 0], [0.8, 1, 0], [0, 0, 1]], atol=0.06)

    one = np.tile([0, 0.5, 1.0], (2000, 1))  # a ratio of two densities has the mean 1 under the lower
    even = dataclasses.replace(marks, ties=Ties()).encode(rng, one)
    ratios = np.exp([marks.log_spread(one[:1], row[None]) for row in even])
    assert (ratios.mean(), ratios.std() > 0.3) == (pytest.approx(1, abs=0.06), True)


def test_covariates_that_are_not_given_come_from_like_sets():
    table = np.column_stack([np.arange(100) % 2, np.arange(100), np.arange(100) * 10])
    covariates = Covariates((Column("sky", ("dry", "wet", "unseen")), Column("day"), Column("other")), table * 1.0)
    rows, which = covariates.matching({"sky": "wet", "day": 51})
    assert which.tolist() == [47, 49, 51, 53, 55]
    assert rows.tolist() == [[1, 51, 10 * day] for day in range(47, 56, 2)]
    with pytest.raises(EfdmError, match=r"Choose from: dry, wet\."):
        covariates.matching({"sky": "unseen"})


@pytest.mark.parametrize("suffix", ["csv", "parquet", "geojson", "npz"])
def test_samples_with_marks_and_covariates_read_back(tmp_path, suffix):
    extras = Column("kind", ("", "=A1", "b, c")), Column("fare"), Column("rain")
    rows = np.array([[1.5, 2.5, 0, -1.25], [3.5, 4.5, 1, 2], [5.5, 6.5, 2, 3]])
    sets = [Generated.of([rows, rows[:0]], np.array([[0.5], [7.0]]))]
    write_generated(path := tmp_path / f"a.{suffix}", sets, ("x", "y"), extras, "")
    found = read_events([str(path)], ReadOptions(marks=["kind", "fare"], covariates=["rain"]))
    assert found.marks + found.covariates == extras
    assert [one.tolist() for one in found.sets] == [rows.tolist(), []]
    assert found.settings.tolist() == [[0.5], [7]]


def test_a_window_with_a_hole_drops_and_counts(table, inspect):
    feature = {"type": "Feature", "properties": {}, "geometry": shapely.geometry.mapping(FRAME)}
    window = table(json.dumps({"type": "FeatureCollection", "features": [feature]}), "area.geojson")
    data = table("set,lat,lon\n0,0.5,3.5\n0,2,2\n1,4,4\n1,5,1\n")
    found = inspect(f"--data={data}", "--coords=lat,lon", f"--window={window}")
    assert (found["points"], found["dropped"]) == (2, {"outside the window": 2})


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("{", "cannot be read as GeoJSON"),
        (shapely.to_geojson(shapely.Point(0, 0)), "holds a Point"),
        (shapely.to_geojson(shapely.Polygon([(0, 0), (1, 1), (1, 0), (0, 1)])), "Self-intersection"),
        ('{"type": "FeatureCollection", "features": []}', "Give GeoJSON"),
    ],
)
def test_a_bad_window_is_refused(table, text, message):
    with pytest.raises(EfdmError, match=message):
        Window.of(table(text, "area.geojson"), PLANE.coords)


def test_mirroring_gives_back_a_uniform_density(rng):
    window = Window.of(FRAME, PLANE.coords)
    points = rng.uniform(0, 4, (40_000, 2))
    blurred = rng.normal(points[window.holds(points)], 0.1)
    confined = window.confine(blurred, lambda moved: moved)
    assert window.holds(confined).all()
    near_edge = shapely.distance(FRAME.boundary, shapely.points(confined)) < 0.05
    assert near_edge.mean() == pytest.approx(1 - FRAME.buffer(-0.05).area / FRAME.area, rel=0.06)


def test_strays_of_a_sliver_end_inside_it_and_on_the_grid(rng):
    window = Window.of(shapely.Polygon([(0, 0), (10, 0.3), (10, 0.31)]).union(shapely.box(9, 0, 11, 2)), PLANE.coords)
    confined = window.confine(rng.normal(3, 5, (200, 2)).round(), np.round)
    assert window.holds(confined).all()
    np.testing.assert_array_equal(confined, confined.round())
