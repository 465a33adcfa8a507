"""Event tables, mostly through `efdm inspect`."""

import datetime
import gzip
import json
import re

import polars as pl
import pytest

from efdm_jax.data.events import ReadOptions, read_events


def as_lists(found):
    return [points.tolist() for points in found.sets]


def test_csv_gzip_and_parquet_join_up(tmp_path, table):
    table("id,x,y\n007,1,2\n7,3,4\n", "a [1].csv")
    (tmp_path / "b.csv.gz").write_bytes(gzip.compress(b"y,id,x\n6,007,5\n"))
    pl.DataFrame({"id": [7], "x": [7.0], "y": [8]}).write_parquet(tmp_path / "c.parquet")
    found = read_events([str(tmp_path / "a [1].csv"), str(tmp_path / "*")], ReadOptions(set="id:shared"))
    assert as_lists(found) == [[[1, 2], [5, 6]], [[3, 4], [7, 8]]]


@pytest.mark.parametrize(
    ("header", "coords"),
    [
        ("set,depth,Latitude,Longitude", ["Longitude", "Latitude"]),
        ("set,pickup_lat,pickup_lon,fare", ["pickup_lon", "pickup_lat"]),
        ("set,Y,X,weight", ["X", "Y"]),
        ("set,z,y,x", ["x", "y", "z"]),
        ("set,a,b,c", ["a", "b", "c"]),
        ("set,pc1,pc2,pc3", ["pc1", "pc2", "pc3"]),
        ("set,x [nm],y [nm],sigma [nm]", ["x [nm]", "y [nm]"]),
        ("set,Area,XM,YM", ["XM", "YM"]),
        ("set,Area µm^2,Centroid X µm,Centroid Y µm", ["Centroid X µm", "Centroid Y µm"]),
        ("set,POSITION_Z,POSITION_X,POSITION_Y", ["POSITION_X", "POSITION_Y", "POSITION_Z"]),
        ("set,qv,x_location,y_location", ["x_location", "y_location"]),
        ("set,area,centroid-0,centroid-1", ["centroid-0", "centroid-1"]),
        ("set,xPos,yPos,size", ["xPos", "yPos"]),
        ("set,northing,easting,dbh", ["easting", "northing"]),
        ("set,Lat (°),Lon (°),depth", ["Lon (°)", "Lat (°)"]),
        ("set,pt,eta,phi", ["eta", "phi"]),
    ],
)
def test_coordinates_are_told_from_the_header(table, inspect, header, coords):
    assert list(inspect("--data", table(f"{header}\n0,1,2,3\n"))["coords"]) == coords


def test_every_row_is_accounted_for(table, inspect):
    rows = [f"a,{index % 7},{index % 5}" for index in range(100)] + ["a,,1", "a,NA,1", "a,inf,1", "a,?,1", ",1,1"]
    account = inspect("--data", table("\n".join(["set,x,y", *rows, "a,1e6,0", "empty,,"])))
    assert account["dropped"] == {
        "missing coordinate": 2,
        "coordinate is not a finite number": 2,
        "no set label": 1,
    }
    assert (account["rows"], account["points"], account["sets"], account["empty_sets"]) == (107, 101, 2, 1)


def test_only_bounds_and_keep_cut_the_data(table, inspect):
    data = "--data=" + table("\n".join(["set,x", *(f"a,{index}" for index in range(99)), "a,1e6"]))
    assert inspect(data)["coords"]["x"] == {"min": 0, "mean": 10048.51, "max": 1e6}
    assert inspect(data, "--bounds=10,1e6")["dropped"] == {"outside the bounds": 10}
    assert inspect(data, "--keep=0.25")["dropped"] == {"thinned by --keep": 75}


@pytest.mark.parametrize(("every", "sizes"), [("day", [1, 1, 1, 2]), ("week", [1, 4]), ("month", [2, 3])])
def test_periods_follow_the_dates_as_written(table, every, sizes):
    times = ["2021-05-30T23:30:00-05:00", "2021-05-31 00:00:00.5+02:00", "2021-05-31 24:00", "2021/6/2", "2021-06-02"]
    path = table("t,x\n" + "".join(f"{time},1\n" for time in times))
    assert [len(points) for points in read_events([path], ReadOptions(time="t", every=every)).sets] == sizes


def test_parquet_times_keep_their_own_zone(tmp_path):
    times = pl.Series("t", [datetime.datetime(2021, 5, 30, hour) for hour in (1, 23)])
    pl.DataFrame([times.dt.replace_time_zone("Asia/Tokyo"), pl.Series("x", [1, 2])]).write_parquet(tmp_path / "a")
    assert as_lists(read_events([str(tmp_path / "a")], ReadOptions(time="t", every="day"))) == [[[1], [2]]]


@pytest.mark.parametrize(
    ("text", "flags", "message"),
    [
        ("", [], "is empty"),
        ("set,x,y\n", [], "No usable row"),
        ("id,x,y\n1,2,3\n", [], "Say how the rows form sets"),
        ("id,x,y\n1,2,3\n", ["--set=ids"], "Did you mean 'id'? Choose from: id, x, y."),
        ("set,x,y\n1,2,3\n", ["--coords=x,why"], "no column 'why'"),
        ("set,x,x\n1,2,3\n", ["--coords=x"], "more than one column"),
        ("set,x,y\n1,2,3\n", ["--coords=x,x"], "used twice"),
        ("set,x,y\n1,2,3\n1,2,5,3\n", [], "cannot be read as a table"),
        ("set,east_of_road,height,weight\n1,2,3,4\n", [], "Which of east_of_road, height, weight are"),
        ("set,sigma_x,sigma_y,depth\n1,2,3,4\n", [], "Which of"),
        ("set,start_x,start_y,end_x,end_y\n1,2,3,4,5\n", [], "Several columns"),
        ("set,x,kind\n1,2,bike\n", [], "--coords"),
        ("set,a_lon,a_lat,b_lon,b_lat\n1,2,3,4,5\n", [], "Several columns"),
        ("t,x\n1/2/2020,1\n", ["--time=t", "--every=day"], "--dates=month_first"),
        ("t,x\n13/2/2020,1\n2/13/2020,1\n", ["--time=t", "--every=day"], "mix month first"),
        ("t,x\nyesterday,1\n", ["--time=t", "--every=day"], "'yesterday'"),
        ("t,x\n2020-01-01,1\n", ["--time=t"], "--every"),
        ("set,x,y\n1,2,3\n", ["--bounds=0,1"], "min_x,min_y,max_x,max_y"),
        ("set,x,y\n1,2,3\n", ["--bounds=0,0,1,1"], "the data spans 2,3,2,3"),
        ("set,x,y\n1,2,3\n", ["--keep=25"], "at most 1"),
    ],
)
def test_mistakes_get_one_line(table, efdm, text, flags, message):
    code, out, err = efdm("inspect", "--data", table(text), *flags)
    assert (code, out) == (1, "")
    assert message in err
    assert len(err.splitlines()) == 1


@pytest.mark.parametrize(
    ("files", "flags", "expected"),
    [
        (
            "louisville_2020.csv",
            "--coords=StartLongitude,StartLatitude --time=StartDate --every=day --empty=drop",
            (32962, 32962, 125, [5, 171, 1058]),
        ),
        (
            "edinburgh/*.csv.gz",
            "--coords=start_station_longitude,start_station_latitude --time=started_at --every=day --empty=drop",
            (192016, 192016, 662, [3, 259.5, 1102]),
        ),
        ("japan_earthquakes.csv", "--time=time --every=week", (37581, 37574, 1565, [1, 18, 1432])),
    ],
)
def test_public_data_matches_its_description(public_data, inspect, files, flags, expected):
    account = inspect("--data", public_data / files, *flags.split())
    assert (account["rows"], account["points"], account["sets"], list(account["size"].values())) == expected


def test_inspect_says_what_train_would_refuse(table, efdm, inspect):
    assert "only 1 set" in inspect("--data", table("set,x\na,1\n"))["warnings"][0]
    large = table("set,x\n" + "".join(f"{row % 5},{row}\n" for row in range(5 * 4097)))
    assert "past this recipe's limit" in efdm("inspect", "--data", large, "--config=events:paper")[2]


def test_the_files_of_microscopy_tracking_and_physics(public_data, efdm):
    folder = public_data.parent / "files" / "round3"
    for case in json.loads((folder / "expected.json").read_text()):
        if "--config=molecules" in case["flags"]:
            continue
        code, out, err = efdm("inspect", "--data", folder / case["file"], *case["flags"])
        if case["file"].startswith("movies"):
            assert re.search(case["message_must_name"], err)
            code, out, err = efdm("inspect", "--data", folder / case["file"], "--set=file,frame")
        assert not code, err
        account = json.loads(out)
        assert (account["sets"], account["points"]) == (case["sets"], case["points"]), case["file"]
        means = {name.lower(): axis["mean"] for name, axis in account["coords"].items()}
        assert means == pytest.approx(case["means"], abs=1e-5), case["file"]


def test_the_shared_files_read_as_described(public_data, efdm):
    folder = public_data.parent / "files"
    for case in json.loads((folder / "expected.json").read_text()):
        code, out, err = efdm("inspect", "--data", folder / case["file"], *case["flags"])
        if code:
            assert case.get("message_suffices"), err
            continue
        account = json.loads(out)
        assert (account["sets"], account["points"]) == (case["sets"], case["points"]), case["file"]
        means = [axis["mean"] for axis in account["coords"].values()]
        assert means == pytest.approx(case.get("means", means), abs=1e-5), case["file"]
