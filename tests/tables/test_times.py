import datetime
from zoneinfo import ZoneInfo

import numpy as np
import polars as pl
import pytest
from hypothesis import given
from hypothesis import strategies as st

from efdm_jax import EfdmError
from efdm_jax.data.collection import Collection
from efdm_jax.tables.times import TimeReader

MARCH_25 = datetime.datetime(2020, 3, 25)


def read(*columns, **options):
    """The dates as ISO text, and what the user is told."""
    reader, found = TimeReader("t", **options), Collection([], (), 0)
    for start in range(0, len(columns[0]), 2):
        reader.add([pl.Series(column[start : start + 2]) for column in columns])
    days = [None if np.isnan(day) else str(np.datetime64(int(day), "D")) for day in reader.seconds(found) // 86_400]
    return days, " ".join(found.notes + found.warnings)


@pytest.mark.parametrize(
    "text",
    [
        *[
            "2020-03-25",
            "2020/3/25 7:05",
            "2020-03-25T23:59:59.999999999Z",
            "2020-03-25 00:00:00,5+02",
            "2020-03-24 24:00",
        ],
        *["3/25/2020 12:00:00 AM", "3/25/2020 11:59 p.m.", "3/25/2020 11pm", "25.03.2020, 10:00", "25.3.2020 10.30"],
        *[
            "3/25/20",
            "25-Mar-20",
            "25MAR2020:10:00:00",
            "March 25th, 2020 at 10:00 EDT",
            "25. März 2020",
            "25 mars 2020",
        ],
        *["Wed, 25 Mar 2020 10:00:00 GMT", "Wed Mar 25 10:00:00 CET 2020", "25 de marzo de 2020", "2020年3月25日"],
        *["Wed Mar 25 2020 10:00:00 GMT+0100 (Central European Time)", "2020-03-25T10:00+01:00[Europe/Paris]"],
        *[
            "20200325",
            "202003251030",
            "20200325103000",
            "20200325T103000Z",
            "2020-03-25 10",
            "2020-03-25 10:00 Europe/Rome",
        ],
        *["1585130400", "1585130400.5", "1585130400000", "1585130400000000", "1.5851304e18", "43915", "43915,75"],
    ],
)
def test_ways_to_write_a_day(text):
    assert read([text])[0] == ["2020-03-25"]


@given(
    st.lists(st.datetimes(datetime.datetime(1970, 1, 1), datetime.datetime(2050, 1, 1)), max_size=6),
    st.sampled_from(["%Y-%m-%d", "%m/%d/%Y", "%d.%m.%Y", "%d %B %Y", "%a, %b %d, %Y"]),
    st.sampled_from(["", " %H:%M", "T%H:%M:%S.%fZ", " %I:%M:%S %p", " %H:%M:%S -0500"]),
)
def test_dates_are_read_back(times, date, clock):
    times = [*times, MARCH_25]  # the last piece settles the order for all
    assert read([time.strftime(date + clock) for time in times])[0] == [str(time.date()) for time in times]


@given(
    st.lists(st.tuples(st.integers(10**9, 2 * 10**9), st.integers(-48, 56)), min_size=1, max_size=5),
    st.sampled_from(["UTC", "America/New_York", "Asia/Kathmandu"]),
)
def test_instants_fall_on_the_day_of_the_chosen_zone(instants, zone):
    def at(second, zone):
        return datetime.datetime.fromtimestamp(second, zone)

    written = [
        at(second, datetime.timezone(datetime.timedelta(minutes=15 * by))).isoformat() for second, by in instants
    ]
    expected = [str(at(second, ZoneInfo(zone)).date()) for second, _ in instants]
    assert read(written, timezone=zone)[0] == expected
    assert read([1000 * second for second, _ in instants], timezone=zone)[0] == expected


def test_the_zone_is_named():
    assert "midnight in UTC" in read([1585130400])[1]
    assert "as written" in read(["2020-03-25 10:00+01:00", "2020-06-25 10:00+02:00"])[1]
    assert "offsets from -5 to +0" in read(["2020-03-25 10:00-05:00", "2020-03-25 10:00Z"])[1]
    days, told = read(["2020-03-25 20:00"], timezone="Asia/Tokyo")
    assert (days, "--timezone=UTC,Asia/Tokyo" in told) == (["2020-03-25"], True)
    assert read(["2020-03-25 03:00", "2020-03-25"], timezone="UTC,America/Chicago")[0] == ["2020-03-24", "2020-03-25"]


@pytest.mark.parametrize(
    "columns",
    [
        ([2020], [3], [25]),
        ([2020.0], ["March"], ["25"]),
        (["20"], ["03"], ["24"], ["24"]),
        ([2020], [3], [25], [23], [5], [59.5]),
        (["3/24/2020"], ["24:00"]),
        (["2020-03-25 00:00:00"], ["1899-12-30 10:00:00"]),
    ],
)
def test_a_time_in_several_columns(columns):
    assert read(*columns)[0] == ["2020-03-25"]


def test_time_columns_by_flag(table, inspect):
    account = inspect(
        "--data", table("Year,Month,Day,x\n2020,3,25,1\n2020,4,1,2\n"), "--time=YEAR,MONTH,DAY", "--every=month"
    )
    assert (account["sets"], list(account["coords"])) == (2, ["x"])


@pytest.mark.parametrize(
    ("texts", "dates", "expected"),
    [
        (["1/2/2020"], "day_first", ["2020-02-01"]),
        (["1/2/2020"], "month_first", ["2020-01-02"]),
        (["20-03-25"], "year_first", ["2020-03-25"]),
        (["13/03/20", "25/03/20"], "auto", ["2020-03-13", "2020-03-25"]),
        (["2020032510", "2020032523"], "auto", ["2020-03-25"] * 2),
        (["202003251030.00", "20200326", "20200327235959999"], "auto", ["2020-03-25", "2020-03-26", "2020-03-27"]),
        (["2020085", "2020366"], "auto", ["2020-03-25", "2020-12-31"]),
        (["3252020", "12012020"], "auto", ["2020-03-25", "2020-12-01"]),
        (["10082021"], "day_first", ["2021-08-10"]),
        (["200301", "200331", "200402"], "year_first", ["2020-03-01", "2020-03-31", "2020-04-02"]),
        (["43001", "43015", "43030"], "auto", ["2017-09-23", "2017-10-07", "2017-10-22"]),
        (["31-Dec-68", "01-Jan-69", "1-Mar-50"], "auto", ["1968-12-31", "1969-01-01", "1950-03-01"]),
        ([f"6/30/{year}" for year in range(18, 36)], "month_first", [f"20{year}-06-30" for year in range(18, 36)]),
        (
            ["2020-03-25/27", "2020-03-25T23:00Z/2020-03-26T01:00Z", "2020-W13-3", "2020-085"],
            "auto",
            ["2020-03-25"] * 4,
        ),
        (["86400"], "epoch_s", ["1970-01-02"]),
        (["3654"], "excel", ["1910-01-01"]),
        (["1585130400", "0", ""], "auto", ["2020-03-25", None, None]),
        (["2020-03-25"] * 60 + ["2020-02-30", "-999", "9999-12-31"], "auto", ["2020-03-25"] * 60 + [None] * 3),
    ],
)
def test_whole_columns(texts, dates, expected):
    assert read(texts, dates=dates)[0] == expected


@pytest.mark.parametrize(
    ("columns", "options", "message"),
    [
        ([["1/2/2020", "3/2/2020"]], {}, "--dates=month_first or --dates=day_first"),
        ([["20-03-13", "20-03-25"]], {}, "--dates=day_first or --dates=year_first"),
        ([["13/2/2020", "1/1/2020", "2/13/2020"]], {}, r"mix month first \(2/13/2020\) and day first \(13/2/2020\)"),
        ([["25/3/2020"]], {"dates": "month_first"}, "not dates when read month_first"),
        ([["2020", "2021"]], {}, "numbers such as 2020"),
        ([["2020"], ["3"]], {}, "--every=month"),
        ([["2020-03", "2020-04"]], {}, "'2020-03' is a month, with no day"),
        ([["202003", "202104"]], {}, "holds months"),
        ([["2020-03-25"], ["noon"]], {}, "a date and a clock"),
        ([["10082021", "10092021"]], {}, "MMDDYYYY or DDMMYYYY"),
        ([["2.02103E+11", "2.02104E+11"]], {}, "Has a spreadsheet rounded them"),
        ([["1503080427"]], {}, "--dates=epoch_s"),
        ([["2020-03-25"]], {"timezone": "Mars/Olympus"}, "no time zone 'Mars/Olympus'"),
    ],
)
def test_what_cannot_be_settled_is_asked(columns, options, message):
    with pytest.raises(EfdmError, match=message):
        read(*columns, **options)


@pytest.mark.parametrize("columns", [["2020-03"], ["3/2020"], ["March 2020"], ["202003"], ["2020M03"], ["2020", "3"]])
def test_a_year_and_a_month_alone(columns):
    assert read(*([cell] for cell in columns), every="month")[0] == ["2020-03-01"]


@pytest.mark.parametrize(
    "clocks",
    [
        [15, 430, 2300],
        [1500, 43000, 230000],
        [0.25, 4.5, 23.0, 9.75],
        ["0.15", "4.30", "23.00"],
        [900, 16200, 82800, 77],
    ],
)
def test_clocks_as_numbers(clocks):
    reader = TimeReader("t")
    reader.add([pl.Series(["1970-01-01"] * len(clocks)), pl.Series(clocks)])
    assert reader.seconds(Collection([], (), 0))[:3].tolist() == [900, 16200, 82800]
