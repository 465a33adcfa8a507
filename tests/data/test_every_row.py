"""With no flag but the data's, the rows that come out are those that went in, or the command stops with the cause."""

import datetime
import re

import numpy as np
import polars as pl
import pytest

from efdm_jax import EfdmError
from efdm_jax.configs import find_config
from efdm_jax.data.events import ReadOptions, gather
from efdm_jax.domains import DOMAINS
from efdm_jax.sets import sizes_of
from efdm_jax.tables import dates
from efdm_jax.tables.formats.frames import frame_table

MONDAY = np.datetime64("2021-01-04")


def events(rng, counts, start=MONDAY):
    """So many rows on each day, around one town."""
    days = np.repeat(np.arange(len(counts)), counts)
    times = start.astype("datetime64[ms]") + 86_400_000 * days + 1000 * rng.integers(86_400, size=len(days))
    lon, lat = rng.normal([-3.2, 55.95], 0.02, (len(days), 2)).T
    return pl.DataFrame({"time": times, "lon": lon, "lat": lat})


def read(frame, **options):
    found = gather([frame_table(frame)], ReadOptions(**{"time": "time", "every": "day"} | options))
    return DOMAINS.find("events").read(find_config("events"), found)


def same_rows(found, frame):
    return sorted(found.places().tolist()) == sorted(frame["lon", "lat"].to_numpy().tolist())


@pytest.mark.parametrize("case", ["a second town", "a town of the last fortnight", "a skewed coordinate"])
def test_far_points_stay(rng, case):
    frame = events(rng, rng.poisson(50, 350))
    shift = {
        "a second town": rng.random(len(frame)) < 0.02,
        "a town of the last fortnight": np.arange(len(frame)) > len(frame) - 400,
        "a skewed coordinate": rng.lognormal(-5, 2, len(frame)),
    }[case]
    found = read(frame := frame.with_columns(lon=frame["lon"] + 1.0 * shift))
    assert (same_rows(found, frame), found.dropped) == (True, {})


def test_only_impossible_places_go_and_a_far_town_may_lie_on_a_code(rng):
    frame = events(rng, rng.poisson(50, 100))
    far = frame[:15].with_columns(lon=pl.Series([0.0, 99.0, 0.01, 99.01, 0.0] * 3))
    impossible = frame[:3].with_columns(lon=pl.Series([0.0, -3.2, -999]), lat=pl.Series([0.0, 999, -999]))
    found = read(pl.concat([frame, far, impossible]))
    assert (same_rows(found, pl.concat([frame, far])), found.dropped) == (True, {"placeholder coordinate": 3})


def aftershocks(rng, days):
    counts = rng.poisson(0.1, days)
    for day in range(1, days):
        counts[day] += rng.poisson(0.9 * counts[day - 1] * rng.exponential())
    return counts


def summer(days):
    return np.sin(np.pi * np.arange(days) / 365.25) ** 6


PROCESSES = {
    "closed at weekends": lambda rng, days: rng.poisson(40, days) * (np.arange(days) % 7 < 5),
    "a weekly market": lambda rng, days: rng.poisson(40, days) * (np.arange(days) % 7 == 0),
    "true zero days": lambda rng, days: rng.poisson(40, days) * (rng.random(days) > 0.1),
    "closed at Christmas": lambda rng, days: rng.poisson(40, days) * (np.arange(days) % 365 < 354),
    "closed in winter": lambda rng, days: rng.poisson(40, days) * (summer(days) > 0.05),
    "a rate that fades": lambda rng, days: rng.poisson(20 * summer(days)),
    "storms in a season": lambda rng, days: rng.poisson(15, days) * (rng.random(days) < 0.02 + 0.8 * summer(days)),
    "spells": lambda rng, days: rng.poisson(20, days) * (np.cumsum(rng.random(days) < 0.15) % 2),
    "aftershocks": aftershocks,
    "rare events": lambda rng, days: rng.poisson(0.05, days),
}


@pytest.mark.parametrize("process", PROCESSES)
def test_rhythms_and_bursts_need_no_flag(rng, process):
    counts = PROCESSES[process](rng, 1100)
    assert sizes_of(read(events(rng, counts)).sets).tolist() == np.trim_zeros(counts).tolist()


@pytest.mark.parametrize("process", PROCESSES)
def test_a_year_without_records_stops(rng, process):
    counts = PROCESSES[process](rng, 1800)
    counts[700:1100] = 0
    with pytest.raises(EfdmError, match=r"no row from 2022-\S+ to 2024.*--empty=keep"):
        read(events(rng, counts))


@pytest.mark.parametrize(
    ("empty", "sets"), [("keep", 200), ("drop", 183), ("2021-02-23..2021-03-04,2021-05-04..2021-05-09", 184)]
)
def test_the_user_decides_on_a_long_run(rng, empty, sets):
    counts = rng.poisson(40, 200)
    counts[50:60] = counts[120:126] = counts[150] = 0
    with pytest.raises(EfdmError, match=r"--empty=2021-02-23\.\.2021-03-04,2021-05-04\.\.2021-05-09\.$"):
        read(frame := events(rng, counts))
    found = read(frame, empty=empty)
    assert (len(found.sets), same_rows(found, frame)) == (sets, True)


@pytest.mark.parametrize("empty", ["sometimes", "2021-03-04..2021-02-23", "2021-02-30", ""])
def test_a_wrong_value_of_empty_is_refused(empty):
    with pytest.raises(EfdmError, match="--empty"):
        ReadOptions(empty=empty)


@pytest.mark.parametrize(
    ("file", "every", "sets", "empty_sets"),
    [
        ("japan_earthquakes.csv", "day", 10957, 1265),
        ("california_earthquakes.csv.gz", "day", 17913, 1243),
        ("tornadoes.csv.gz", "day", 4742, 2554),
    ],
)
def test_public_catalogues_need_no_flag(public_data, inspect, file, every, sets, empty_sets):
    account = inspect("--data", public_data / file, "--time=time", f"--every={every}")
    assert (account["sets"], account["empty_sets"], account["dropped"]) == (sets, empty_sets, {})


def test_louisvilles_gaps_are_named(public_data, efdm):
    flags = "--coords=StartLongitude,StartLatitude", "--time=StartDate", "--every=day"
    code, _, err = efdm("inspect", "--data", public_data / "louisville_2020.csv", *flags)
    assert (code, "--empty=2020-03-24..2020-04-23,2020-06-02..2020-06-04" in err) == (1, True)


def test_a_partial_first_or_last_period_is_left_out(rng):
    found = read(events(rng, np.full(3 + 28 + 31 + 30 + 10, 20), np.datetime64("2021-01-29")), every="month")
    assert sizes_of(found.sets).tolist() == [560, 620, 600]
    assert found.dropped == {"in a partial first or last month": 260}
    frame = events(rng, np.full(30, 50))
    assert len(read(frame.filter(pl.col("time") < datetime.datetime(2021, 2, 2, 9))).sets) == 29


def test_a_closed_weekend_does_not_make_the_last_week_partial(rng):
    assert sizes_of(read(events(rng, [30, 30, 30, 30, 30, 0, 0] * 9), every="week").sets).tolist() == [150] * 9


@pytest.mark.parametrize("empty", ["auto", "keep", "drop"])
@pytest.mark.parametrize("year", [2202, 2032, 2012])
def test_a_stray_date_stops_with_its_row(rng, year, empty):
    frame = events(rng, rng.poisson(10, 300))
    frame[41, "time"] = datetime.datetime(year, 1, 8)
    with pytest.raises(EfdmError, match=f"Row 42 of .* is dated {year}-01-08") as caught:
        read(frame, empty=empty)
    assert len(read(frame, empty=re.search(r"--empty=(\S+)\.", str(caught.value))[1]).sets) == 301


@pytest.mark.parametrize("today", [2001, 2090])
@pytest.mark.parametrize(("written", "year"), [("28", 2028), ("39", 2039), ("45", 1945), ("99", 1999)])
def test_two_digit_years_do_not_depend_on_today(monkeypatch, today, written, year):
    then = type("date", (datetime.date,), {"today": staticmethod(lambda: datetime.date(today, 1, 1))})
    monkeypatch.setattr(dates, "datetime", type("datetime", (), {"date": then}))
    found = read(pl.DataFrame({"time": [f"25-Mar-{written}"], "x": [1.0]}))
    assert f"One set per day, from {year}-03-25 to {year}-03-25." in found.notes


@pytest.mark.parametrize(("name", "levels", "shift"), [("month", 12, 0), ("Month", 0, 1)])
def test_empty_days_have_their_month_where_the_table_has_one_too(rng, name, levels, shift):
    counts = rng.poisson(1, 700)
    counts[[0, -1]] = 1
    found = read(events(rng, counts).with_columns(Month=pl.col("time").dt.month()), covariates=[name])
    months = (MONDAY + np.arange(700)).astype("datetime64[M]").astype(int) % 12
    assert (len(found.covariates[0].levels), found.settings[:, 0].tolist()) == (levels, (months + shift).tolist())


def test_a_row_with_no_place_gives_the_covariates_of_an_empty_day():
    frame = pl.DataFrame({"time": ["2021-01-01", "2021-01-02", "2021-01-03"], "x": [1, None, 2], "rain": [0, 9, 1]})
    found = read(frame, covariates=["rain"])
    assert (sizes_of(found.sets).tolist(), found.settings[:, 0].tolist()) == ([1, 0, 1], [0, 9, 1])


def test_a_date_with_no_clock_has_no_hour():
    found = read(pl.DataFrame({"time": ["2021-01-01 06:00", "2021-01-01"], "x": [1, 2]}), with_time=True)
    np.testing.assert_array_equal(found.sets[0], [[1, 6], [2, np.nan]])


def test_generated_tables_keep_their_rows_or_stop_with_the_dates():
    stops = 0
    for rng in map(np.random.default_rng, range(120)):
        counts = PROCESSES[rng.choice(list(PROCESSES))](rng, days := int(rng.integers(200, 900)))
        for start in rng.integers(days, size=rng.integers(3)):
            counts[start : start + rng.choice([1, 2, 10, 60])] = 0
        frame = events(rng, counts)
        far = rng.random(len(frame)) < rng.choice([0, 0.001, 0.02, 0.3])
        frame = frame.with_columns(lat=frame["lat"] - far * rng.uniform(0.5, 100))
        try:
            found = read(frame)
        except EfdmError as error:
            stops += 1
            named = re.findall(r"from (\S+) to ([\d-]+)", str(error))
            spans = (np.array(named, "datetime64[D]") - MONDAY).astype(int)
            assert [counts[first : last + 1].sum() for first, last in spans] == [0] * max(len(spans), 1)
            found = read(frame, empty="keep")
        assert same_rows(found, frame)
        assert sizes_of(found.sets).tolist() == np.trim_zeros(counts).tolist()
    assert 10 < stops < 60
