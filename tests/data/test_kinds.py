"""The files of microscopy, tracking and physics: sets, planes, rows that are no events, and headers."""

import datetime
import json

import numpy as np
import pandas as pd
import polars as pl
import pyproj
import pytest

from efdm_jax import EfdmError
from efdm_jax.data.events import ReadOptions, gather, read_events
from efdm_jax.tables.formats.frames import frame_table
from tests.tables.test_formats import sets_of, workbook, zipped

DAILY = {"time": "time", "every": "day"}


def read(path, **options):
    return read_events([str(path)], ReadOptions(**options))


def of_frame(columns, **options):
    return gather([frame_table(pl.DataFrame(columns))], ReadOptions(**options))


@pytest.mark.parametrize("form", ["csv", "xlsx", "parquet", "json", "pandas"])
def test_text_cells_follow_one_rule_in_every_format(tmp_path, table, form):
    frame = pd.DataFrame({"set": [" 007", "7", "7"], "x": ["1.208", "1.259,2", "980"]})
    writers = {
        "csv": lambda path: frame.to_csv(path, index=False),
        "xlsx": lambda path: path.write_bytes(workbook(a=[list(frame), *frame.to_numpy().tolist()])),
        "parquet": frame.to_parquet,
        "json": lambda path: frame.to_json(path, orient="records"),
    }
    if form == "pandas":
        found = gather([frame_table(frame)], ReadOptions())
    else:
        writers[form](tmp_path / "a")
        found = read(tmp_path / "a")
    assert sets_of(found) == [[[1208]], [[1259.2], [980]]]


def test_a_stored_number_neither_follows_nor_settles_the_decimal_mark(table):
    assert sets_of(read(table(workbook(a=[["set", "x"], [1.5, 1.208], ["1.5", "2,5"]])))) == [[[1.208], [2.5]]]
    with pytest.raises(EfdmError, match="--decimal"):
        read(table(workbook(a=[["set", "x"], [1, 1.5], [1, "1,259"]])))


def test_labels_may_be_bytes():
    found = of_frame({"set": [b"\xff\t", b"\xff ", b"\xff\t"], "x": [1, 2, 3], "gene": [b"Actb"] * 3}, marks=["gene"])
    assert (sets_of(found), found.marks[0].levels) == ([[[1, 0], [3, 0]], [[2, 0]]], ("Actb",))


def test_several_columns_name_a_set():
    found = of_frame({"a": [1, 11, 1, 1], "b": [11, 1, 11, 2], "x": [1, 2, 3, 4]}, set="a,b")
    assert sets_of(found) == [[[1], [3]], [[4]], [[2]]]


def test_each_file_of_a_folder_sheet_or_archive_is_a_set(tmp_path, table):
    texts = {"a.csv": "x,y,area\n1,2,9\n3,4,9\n", "b.csv": "x,y,area\n", "c.csv": "y,x\n6,5\n"}
    for name, text in (texts | {"README.txt": "Cells", "a.tif": "\0", ".DS_Store": "\0"}).items():
        table(text, name)
    expected = [[[1, 2], [3, 4]], [], [[5, 6]]]
    assert sets_of(read(tmp_path)) == sets_of(read(tmp_path / "*.csv")) == expected
    assert sets_of(read(table(zipped(**texts), "all.zip"))) == expected
    sheets = {name: [line.split(",") for line in text.splitlines()] for name, text in texts.items()}
    assert sets_of(read(table(workbook(about=[["Cells"]], **sheets), "all.xlsx"))) == expected


def test_arrays_in_several_files_have_sets_of_their_own(tmp_path):
    np.save(tmp_path / "a.npy", [[1.0, 2]])
    np.savez(tmp_path / "b.npz", points=[[3, 4], [5, 6]], sizes=[1, 1])
    assert sets_of(read(tmp_path)) == [[[1, 2]], [[3, 4]], [[5, 6]]]


def test_labels_that_restart_are_never_merged_in_silence(tmp_path, table):
    table("frame,x\n1,1\n2,2\n", "a.csv")
    table("frame,x\n1,3\n2,4\n", "b.csv")
    with pytest.raises(EfdmError, match=r"--set=file,frame.*--set=frame:shared"):
        read(tmp_path, set="frame")
    assert sets_of(read(tmp_path, set="file,frame")) == [[[1]], [[2]], [[3]], [[4]]]
    assert sets_of(read(tmp_path, set="frame:shared")) == [[[1], [3]], [[2], [4]]]
    table("frame,x\n2,3\n3,4\n", "b.csv")  # one table, cut within a set
    assert sets_of(read(tmp_path, set="frame")) == [[[1]], [[2], [3]], [[4]]]


def features(places):
    shapes = [{"type": "Point", "coordinates": place} for place in places.tolist()]
    rows = [{"type": "Feature", "geometry": shape, "properties": {"set": 1}} for shape in shapes]
    return json.dumps({"type": "FeatureCollection", "features": rows})


@pytest.mark.parametrize(
    ("low", "high", "first"),
    [
        ((0, 0), (900, 400), "x"),
        ((0, 0), (64, 64), "x"),
        ((100, 40), (200, 93), "x"),
        ((10, 45), (12, 47), "longitude"),
        ((-180, -60), (180, 70), "longitude"),
    ],
)
def test_geojson_is_in_degrees_unless_it_looks_like_a_picture(table, rng, low, high, first):
    found = read(table(features(places := rng.uniform(low, high, (200, 2)))))
    assert (found.coords[0], sets_of(found)) == (first, [places.tolist()])


@pytest.mark.parametrize("form", ["[{}, {}]", "({}, {})", "POINT ({} {})"])
@pytest.mark.parametrize(
    ("low", "high", "digits"), [((0, 0), (120, 80), 1), ((-52, -34), (52, 34), 5), ((70, 30), (88, 50), 2)]
)
def test_a_pitch_is_not_in_degrees(rng, form, low, high, digits):
    places = rng.uniform(low, high, (60, 2)).round(digits).tolist()
    found = of_frame({"set": [1] * 60, "location": [form.format(*place) for place in places]})
    assert (found.coords, sets_of(found)) == (("x", "y"), [places])


def test_a_third_value_in_a_pair():
    found = of_frame({"set": [1, 1], "at": ["(45.6535, -122.5268, 16.8)", "(45.3642, -122.5032)"]})
    assert sets_of(found) == [[[-122.5268, 45.6535], [-122.5032, 45.3642]]]
    assert sets_of(of_frame({"set": [1, 1], "at": [[1.0, 2, 3], [4.0, 5, 6]]})) == [[[1, 2, 3], [4, 5, 6]]]


def test_files_that_differ_on_degrees_stop(tmp_path, table):
    table(features(np.array([[45.5, 44.25]])), "a.geojson")
    table(features(np.array([[845.5, 344]])), "b.geojson")
    with pytest.raises(EfdmError, match="--coords=geometry:xy"):
        read(tmp_path, set="file")
    assert sets_of(read(tmp_path, set="file", coords=["geometry:xy"])) == [[[45.5, 44.25]], [[845.5, 344]]]


@pytest.mark.parametrize(
    ("column", "labels", "codes", "latitude"),
    [
        ("utm_zone", ["32N", "33N"], [32632, 32633], 47),
        ("Zone", ["32J", "33J"], [32732, 32733], -27),
        ("EPSG", [25832, 31467], [25832, 31467], 50),
    ],
)
def test_rows_in_different_systems_are_moved_to_degrees(column, labels, codes, latitude):
    places = [[11.9, latitude], [12.1, latitude]]
    moves = [pyproj.Transformer.from_crs(4326, code, always_xy=True).transform for code in codes]
    east, north = np.transpose([move(*place) for move, place in zip(moves, places, strict=True)])
    found = of_frame({"set": [1, 1], column: labels, "easting": east, "northing": north})
    assert (found.coords, found.crs) == (("longitude", "latitude"), "EPSG:4326")
    np.testing.assert_allclose(found.sets[0], places, atol=1e-6)


def test_one_zone_on_both_sides_of_the_equator_is_two_systems():
    columns = {"set": [1, 1], "zone": [36, 36], "hemisphere": ["N", "S"], "x": [5e5, 5e5], "y": [110530, 9889470]}
    np.testing.assert_allclose(of_frame(columns).sets[0], [[33, 1], [33, -1]], atol=1e-4)


def test_zones_with_no_hemisphere_stop_and_other_zones_are_left_alone():
    with pytest.raises(EfdmError, match="different zones"):
        of_frame({"set": [1, 1], "zone": [32, 33], "x": [7e5, 3e5], "y": [5e6, 5e6]})
    assert sets_of(of_frame({"set": [1, 1], "zone": [32, 33], "x": [7, 3], "y": [5, 6]})) == [[[7, 5], [3, 6]]]


SIZES = np.array([3, 0, 6, 1, 2])
REAL = np.arange(6) < SIZES[:, None]
BLOCKS = {
    "zeros": lambda block: {"jets": block * REAL[..., None]},
    "an array each": lambda block: {f"jet{at}": one for at, one in enumerate(block * REAL[..., None])},
    "-999": lambda block: {"jets": np.where(REAL[..., None], block, -999)},
    "NaN": lambda block: {"jets": np.where(REAL[..., None], block, np.nan)},
    "a mask": lambda block: {"positions": block, "velocities": -block, "node_mask": REAL[..., None] * 1.0},
    "a mask of the padding": lambda block: {"x": block, "key_padding_mask": ~REAL},
    "an inverted mask": lambda block: {"x": block * REAL[..., None], "mask": ~REAL},
    "an array for each axis": lambda block: dict(zip("xyz", np.moveaxis(block, 2, 0), strict=True), mask=REAL),
    "lengths": lambda block: {"clouds": block, "lengths": SIZES, "label": np.arange(5)},
    "a last feature": lambda block: {"jets": np.dstack([block, REAL])},
}


@pytest.mark.parametrize("form", BLOCKS)
def test_padding_is_no_point(tmp_path, rng, form):
    np.savez(tmp_path / "a.npz", **BLOCKS[form](block := rng.normal(size=(5, 6, 3))))
    assert sets_of(read(tmp_path / "a.npz")) == [one[:size].tolist() for one, size in zip(block, SIZES, strict=True)]


def test_an_array_that_may_be_a_mask_stops(tmp_path, rng):
    np.savez(tmp_path / "a.npz", pts=rng.normal(size=(5, 6, 2)), m=REAL.astype("u1"))
    with pytest.raises(EfdmError, match="m may be a mask"):
        read(tmp_path / "a.npz")


def test_points_that_really_lie_at_the_origin_stay(rng):
    grid, rings = rng.integers(-1, 2, (20, 9, 2)), rng.normal(size=(20, 9, 2)) * (np.arange(9) < 8)[:, None]
    for block in (grid, rings):
        x, y = block.reshape(-1, 2).T
        assert of_frame({"set": np.arange(180) // 9, "x": x, "y": y}).dropped == {}


def test_zeros_among_the_points_of_equal_sets_are_in_doubt(rng):
    x, y = rng.normal(size=(2, 60)) * (np.arange(60) % 6 > 1)
    with pytest.raises(EfdmError, match=r"padding.*--outliers=drop"):
        of_frame(columns := {"set": np.arange(60) // 6, "x": x, "y": y})
    assert [len(of_frame(columns, outliers=way).places()) for way in ("drop", "keep")] == [40, 60]


def cells(rest, count):
    return {"cell": [*map(str, np.arange(16) // 2 + 1), *[rest] * count], "x": np.arange(16 + count) + 0.5}


@pytest.mark.parametrize("label", ["UNASSIGNED", "not assigned", "NA", "nan", "-1"])
def test_rows_of_no_set_form_none(label):
    found = of_frame(cells(label, 9), set="cell")
    assert (len(found.sets), found.dropped) == (8, {f"labelled {label}, so in no set": 9})


@pytest.mark.parametrize("label", ["0", "background", "Hintergrund"])
def test_a_label_that_may_mean_no_set_stops(label):
    with pytest.raises(EfdmError, match=f"labelled {label}.*Row 17 of"):
        of_frame(cells(label, 9), set="cell")
    assert [len(of_frame(cells(label, 9), set="cell", outliers=way).sets) for way in ("drop", "keep")] == [8, 9]
    assert len(of_frame(cells("0", 3), set="cell").sets) == 9


def test_a_total_or_a_rule_below_the_table_is_no_set(table):
    found = read(table("set,x,y\nplot é,1,2\nplot\u00a0e\u0301,\uff13,4\nTotal,4,6\n```\n"))
    assert sets_of(found) == [[[1, 2], [3, 4]]]
    assert sets_of(read(table("id,set,x,y\n1,7,1,2\n2,7,3,4\nTotal,14,4,6\n"))) == [[[1, 2], [3, 4]]]
    assert len(read(table("set,x\nRex,1\nMax,2\nMax,3\n")).places()) == 3


@pytest.mark.parametrize(
    ("name", "values"),
    [
        ("visible", ["true", "false", "TRUE"]),
        ("is_valid", [1, 0, 1]),
        ("manually-marked-outlier", [None, True, None]),
        ("Outlier", ["no", "yes", "no"]),
    ],
)
def test_flagged_rows_are_left_out_unless_the_flag_is_a_mark(name, values):
    columns = {"set": [1, 2, 3], "x": [1, 2, 3], "y": [4, 5, 6], name: values}
    assert sets_of(of_frame(columns)) == [[[1, 4]], [], [[3, 6]]]
    assert len(of_frame(columns, marks=[name]).places()) == len(of_frame(columns, outliers="keep").places()) == 3


def test_a_flag_of_unclear_meaning_stops():
    with pytest.raises(EfdmError, match="mask is false"):
        of_frame({"set": [1, 2], "x": [1, 2], "y": [4, 5], "mask": [1, 0]})


def catalogue(rng):
    times = [datetime.datetime(2023, 2, 1) + datetime.timedelta(hours=5 * at) for at in range(60)]
    return pl.DataFrame({"time": times, "x": rng.random(60), "y": rng.random(60), "id": [f"e{at}" for at in range(60)]})


def test_the_overlap_of_two_downloads_counts_once(tmp_path, rng):
    (events := catalogue(rng))[:40].with_columns(pl.col("x") + 0.001 * (np.arange(40) >= 25)).write_csv(tmp_path / "a")
    events[25:].write_csv(tmp_path / "b")
    assert read(tmp_path, **DAILY).places().tolist() == events["x", "y"].to_numpy().tolist()
    for name, part in (("a", events[:40]), ("b", events[25:])):
        part.drop("id").with_row_index("id").write_csv(tmp_path / name)
    with pytest.raises(EfdmError, match=r"15 row.*overlaps"):
        read(tmp_path, **DAILY)
    assert len(read(tmp_path, **DAILY, outliers="drop").places()) == 60
    with pytest.raises(EfdmError, match=r"15 row.*same id"):
        of_frame(pl.concat([events[:40], events[25:]]), **DAILY)


def test_events_that_coincide_stay(tmp_path, rng):
    events = catalogue(rng)
    pl.concat([events, events]).drop("id").write_csv(tmp_path / "a")
    assert len(read(tmp_path, **DAILY).places()) == 120
    events.write_csv(tmp_path / "a")
    events.with_columns(pl.col("id") + "b").write_csv(tmp_path / "b")
    assert len(read(tmp_path, **DAILY).places()) == 120


HEADERS = {
    "units": "image,x,y,area\n,µm,µm,µm²\n",
    "units in brackets, between spaces": "image x y area\n- [mm] [mm] [1]\n",
    "names again": "IMAGE,POSITION_X,POSITION_Y,AREA\nImage,X,Y,Area\nImg,X,Y,A\n,(micron),(micron),\n",
    "pandas": ",centroid,centroid,shape\n,x,y,area\nimage,,,\n",
    "merged cells": "image,centroid,,shape\n,x,y,area\n",
    "groups": "id,centroid,centroid,shape\nimage,x,y,area\n",
}


@pytest.mark.parametrize("coords", [(), ("x", "y")])
@pytest.mark.parametrize("form", HEADERS)
def test_headers_of_several_rows(table, form, coords):
    text = HEADERS[form] + "a,1,2,9\na,3,4,9\nb,5,6,9\n".replace(",", " " if "spaces" in form else ",")
    sheet = workbook(a=[line.split(" " if "spaces" in form else ",") for line in text.splitlines()])
    for content in (text, sheet):
        found = read(table(content), set="image", coords=coords)
        assert (sets_of(found), found.rows) == ([[[1, 2], [3, 4]], [[5, 6]]], 3)


def test_groups_tell_names_apart(table):
    path = table("part,nose,,tail,\nframe,x,y,x,y\n1,1,2,3,4\n2,5,6,7,8\n")
    assert sets_of(read(path, set="frame", coords=["tail.x", "tail.y"])) == [[[3, 4]], [[7, 8]]]
    with pytest.raises(EfdmError, match=r"nose\.x, nose\.y, tail\.x"):
        read(path, set="frame")


@pytest.mark.parametrize(
    ("years", "every", "span"),
    [
        ([2016.16325, 2016.16548], "day", "2016-02-29 to 2016-03-01"),
        ([2015.1890, 2015.1918, 2015.1945], "day", "2015-03-11 to 2015-03-13"),  # midnights, rounded
        ([2015.083, 2015.167, 2015.917], "month", "2015-02-01 to 2015-12-01"),
    ],
)
def test_decimal_years(years, every, span):
    found = of_frame({"time": years, "x": years}, time="time", every=every, empty="keep")
    assert f"One set per {every}, from {span}." in found.notes


@pytest.mark.parametrize(("years", "every"), [([2015.01, 2015.12], "month"), ([2015.5, 2015.6], "day")])
def test_years_with_few_decimals_are_in_doubt(years, every):
    with pytest.raises(EfdmError, match="--dates=decimal_year"):
        of_frame({"time": years, "x": years}, time="time", every=every)
