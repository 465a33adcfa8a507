"""The same events give the same sets, whatever file holds them."""

import bz2
import datetime
import gzip
import io
import json
import lzma
import zipfile

import geopandas
import numpy as np
import pandas as pd
import polars as pl
import pytest
import xlsxwriter
from hypothesis import given
from hypothesis import strategies as st

from efdm_jax import EfdmError
from efdm_jax.data.events import ReadOptions, gather, read_events, read_samples
from efdm_jax.tables import limits
from efdm_jax.tables.formats import delimited
from efdm_jax.tables.formats.frames import frame_table
from efdm_jax.tables.samples import write_samples

TEXT = "Zone,Länge,Breite,note\né,-3.25,55.5,a\nè,-3.5,55.75,b\né,1,56,c\n"
SETS = [[[-3.5, 55.75]], [[-3.25, 55.5], [1, 56]]]
BY_ZONE = ReadOptions(("Länge", "Breite"), "Zone")
SEMICOLONS = TEXT.replace(",", ";").replace(".", ",")


def sets_of(found):
    return [points.tolist() for points in found.sets]


def zipped(**files):
    with zipfile.ZipFile(buffer := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in files.items():
            archive.writestr(name, content)
    return buffer.getvalue()


def workbook(**sheets):
    with xlsxwriter.Workbook(buffer := io.BytesIO(), {"default_date_format": "dd/mm/yy hh:mm"}) as book:
        for name, rows in sheets.items():
            sheet = book.add_worksheet(name)
            for index, row in enumerate(rows):
                sheet.write_row(index, 0, row)
    return buffer.getvalue()


CELLS = [["Zone", "Länge", "Breite"], ["é", -3.25, 55.5], [], ["è", "-3,5", 55.75], ["é", 1, "56"]]
FORMS = {
    **{name: TEXT.encode(name) for name in ("utf-8-sig", "utf-16", "utf-32", "cp1252")},
    "semicolons": SEMICOLONS,
    "semicolons and points": TEXT.replace(",", ";"),
    "tabs": SEMICOLONS.replace(";", "\t"),
    "bars": TEXT.replace(",", "|"),
    "quoted decimal commas": '"' + SEMICOLONS.strip().replace(";", '","').replace("\n", '"\n"') + '"',
    "crlf": TEXT.replace("\n", "\r\n"),
    "cr": TEXT.replace("\n", "\r"),
    "crcrlf": TEXT.replace("\n", "\r\r\n"),
    "title": "Trips by Zone, 2020\nZone,all,,\n\n" + TEXT,
    "excel's hint": "sep=;\n" + SEMICOLONS,
    "empty rows": "\n" + TEXT.replace("\n", "\n\n,,,\n  \n"),
    "case and spaces": TEXT.replace("Zone,Länge,Breite", " ZONE , länge,BREITE "),
    "padded cells": TEXT.replace(",", " , "),
    "trailing separators": TEXT.replace("\n", ",\n").replace("note,", "note"),
    "short rows": TEXT.replace(",b", ""),
    "line break in a cell": TEXT.replace(",a", ',"a\nand, b"'),
    "stray quotes": TEXT.replace(",a", ',5" a').replace(",b", ',6" b'),
    "typographic minus": TEXT.replace("-", "\u2212"),
    "gzip": gzip.compress(TEXT.encode("utf-16")),
    "bzip2": bz2.compress(TEXT.encode()),
    "xz": lzma.compress(TEXT.encode()),
    "zip": zipped(**{"a/b.csv": TEXT, "__MACOSX/a/._b.csv": b"\0\5", "README.txt": "See b."}),
    "xlsx": workbook(about=[["Made in 2020"]], trips=[["Trips"], [], *CELLS]),
    "zipped xlsx": zipped(a=workbook(trips=CELLS)),
}


@pytest.mark.parametrize("form", FORMS)
def test_forms_of_one_table(table, form):
    found = read_events([table(FORMS[form])], BY_ZONE)
    assert (sets_of(found), found.rows, found.dropped) == (SETS, 3, {})


@pytest.mark.parametrize("form", ["crlf", "cp1252", "semicolons", "line break in a cell", "stray quotes", "empty rows"])
@pytest.mark.parametrize("block", [1, 30])
def test_blocks_may_end_anywhere(table, monkeypatch, form, block):
    monkeypatch.setattr(delimited, "_BLOCK", block)
    assert sets_of(read_events([table(FORMS[form])], BY_ZONE)) == SETS


def test_what_was_guessed_or_passed_over_is_said(table):
    assert "windows-1252" in str(read_events([table(FORMS["cp1252"])], BY_ZONE).notes)
    assert "2 line(s) above the header" in str(read_events([table(FORMS["title"])], BY_ZONE).notes)
    assert "(sheet about)" in read_events([table(FORMS["xlsx"])], BY_ZONE).warnings[0]


@pytest.mark.parametrize("encoding", ["utf-8", "cp1252"])
def test_the_first_accent_may_come_late(table, monkeypatch, encoding):
    monkeypatch.setattr(delimited, "_BLOCK", 64)
    text = "set,x,name\n" + "a,1,Jo\n" * 100 + "a,2,Zoë €\n" * 30
    assert read_events([table(text.encode(encoding))], ReadOptions(marks=["name"])).marks[0].levels == ("Jo", "Zoë €")


def test_utf_16_with_no_mark_asks_for_its_name(table):
    with pytest.raises(EfdmError, match="--encoding=utf-16-le"):
        read_events([path := table(TEXT.encode("utf-16-le"))], BY_ZONE)
    assert sets_of(read_events([path], ReadOptions(("Länge", "Breite"), "Zone", encoding="utf-16-le"))) == SETS


def test_another_code_page_can_be_named(table, inspect, efdm):
    data = "--data=" + table("set;широта\n1;2\n".encode("cp1251"))
    assert "--encoding" in efdm("inspect", data, "--coords=широта")[2]
    assert list(inspect(data, "--encoding=cp1251")["coords"]) == ["широта"]
    assert "unknown encoding" in efdm("inspect", data, "--encoding=klingon")[2]


@pytest.mark.parametrize(
    ("text", "decimal", "values"),
    [
        ("set;x\na;1.234\na;2,5\na;1.000,5", "auto", [1234, 2.5, 1000.5]),
        ('set,x\na,"1,234"\na,2.5\na,"1,000.5"', "auto", [1234, 2.5, 1000.5]),
        ("set;x\na;38,255\na;1 234,125", "auto", [38.255, 1234.125]),
        ("set;x\na;38,255", "auto", [38.255]),
        ("set;x\na;38.255", "auto", [38.255]),
        ('set,x\na,"1,234"', "point", [1234]),
        ('set,x\na,"1,234"', "comma", [1.234]),
        ('set,lon,lat\na,"-85,757","38,255"', "auto", [-85.757]),
    ],
)
def test_decimal_and_thousands_marks(table, text, decimal, values):
    assert read_events([table(text)], ReadOptions(decimal=decimal)).sets[0][:, 0].tolist() == values


def test_excel_dates_and_labels(table):
    rows = [["t", "id", "x"], [datetime.datetime(2020, 1, 2, 23, 59), 7, 0.1234567890123], [43833, "007", 2]]
    path = table(workbook(a=[*rows, [datetime.date(2020, 1, 3), "7", 3]]))
    assert sets_of(read_events([path], ReadOptions(["x"], time="t", every="day"))) == [[[0.1234567890123]], [[2], [3]]]
    assert sets_of(read_events([path], ReadOptions(["x"], "id"))) == [[[2]], [[0.1234567890123], [3]]]


def events_frame():
    times = pd.to_datetime(["2020-01-02 23:30", "2020-01-01 00:10", "2020-01-02 00:00", None]).tz_localize("Asia/Tokyo")
    return pd.DataFrame({"t": times, "lon": [-3.25, -3.5, 1, 2], "lat": pd.array([55.5, 55.75, 56, None], "Float64")})


def events_geoframe():
    frame = events_frame()
    points = geopandas.points_from_xy(frame["lon"], frame["lat"].astype(float))
    return geopandas.GeoDataFrame(frame[["t"]], geometry=points, crs=4326)


@pytest.mark.parametrize(
    "frame", [events_frame(), events_frame().set_index("t"), events_geoframe(), pl.from_pandas(events_frame())]
)
def test_frames(frame):
    found = gather([frame_table(frame)], ReadOptions(time="t", every="day"))
    assert (sets_of(found), found.dropped) == (SETS, {"no readable date": 1})


@pytest.mark.parametrize("suffix", ["geojson", "parquet"])
def test_files_from_geopandas(tmp_path, suffix):
    frame, path = events_geoframe()[:3], tmp_path / f"a.{suffix}"
    write = geopandas.GeoDataFrame.to_file if suffix == "geojson" else geopandas.GeoDataFrame.to_parquet
    write(frame, path)
    found = read_events([str(path)], ReadOptions(time="t", every="day"))
    assert (sets_of(found), found.coords) == (SETS, ("longitude", "latitude"))
    write(frame.to_crs(27700), path)
    found = read_events([str(path)], ReadOptions(time="t", every="day"))
    assert (found.coords, found.crs[-5:]) == (("x", "y"), "27700")


def test_geopandas_reads_our_geojson_with_longitude_first(tmp_path):
    write_samples(tmp_path / "a.geojson", [np.array([[55.5, 9, -3.25]]), np.empty((0, 3))], ("lat", "depth", "lon"))
    frame = geopandas.read_file(tmp_path / "a.geojson")
    assert (frame.geometry[0].wkt, frame.geometry[1], frame["depth"][0]) == ("POINT (-3.25 55.5)", None, 9)


ROWS = np.array([[-3.5, 55.75], [-3.25, 55.5], [1, 56]])


@pytest.mark.parametrize(
    "arrays",
    [
        {"points": ROWS, "sizes": [1, 2]},
        {"points": ROWS, "set": ["a", "b", "b"]},
        {"set": [0, 1, 1], "x": ROWS[:, 0], "y": ROWS[:, 1]},
        {"points": ROWS[[[0, 0], [1, 2]]], "mask": [[False, True], [True, True]]},
        {"monday": ROWS[:1], "tuesday": ROWS[1:]},
    ],
)
def test_layouts_of_npz(tmp_path, arrays):
    np.savez(tmp_path / "a.npz", **arrays)
    assert sets_of(read_events([str(tmp_path / "a.npz")], ReadOptions())) == SETS


POINT = st.tuples(*[st.floats(allow_nan=False, allow_infinity=False)] * 2)
NAME = st.sampled_from(["x", "=cmd()", "'@a", 'a "b", c', "a;b", "007", "<é>", "^a$", "two\nlines"])


@pytest.mark.parametrize("suffix", ["csv", "parquet", "geojson", "npz"])
@given(
    st.lists(st.lists(POINT, max_size=3), min_size=1, max_size=9), st.lists(NAME, min_size=2, max_size=2, unique=True)
)
def test_what_is_written_is_read_back_exactly(tmp_path_factory, suffix, sets, coords):
    path = tmp_path_factory.getbasetemp() / f"samples.{suffix}"
    write_samples(path, [np.reshape(points, (-1, 2)) for points in sets], coords)
    assert [list(map(tuple, points)) for points in read_samples(path, coords)] == sets


def test_a_spreadsheet_takes_names_for_text(tmp_path):
    write_samples(tmp_path / "a.csv", [np.empty((0, 2))], ("=cmd()", 'a "b", c'))
    assert (tmp_path / "a.csv").read_text().splitlines() == ['set,\'=cmd(),"a ""b"", c"', "0,,"]


def pickled():
    np.savez(buffer := io.BytesIO(), sets=np.array([{}], dtype=object))
    return buffer.getvalue()


LINE = {"type": "Feature", "properties": {"set": 1}, "geometry": {"type": "LineString", "coordinates": []}}
BAD_FILES = {
    "--decimal=point or --decimal=comma": 'set,x\na,"1,234"\n',
    "line 4 has 3 cells and the header has 2": "Title\nset,x\na,1\na,1,5\n",
    "from line 3 on": 'set,x,note\na,1,\na,2,"open, and, on\nb,3,\n',
    "line 3 has 2 cells between spaces and the header has 3": "set x y\na 1.5 2\nbb 3\nc 4 5\n",
    "cannot be decompressed": gzip.compress(TEXT.encode())[:-9],
    "Is the file whole": FORMS["zip"][:-30],
    "is not text": b"\x89PNG\r\n\x1a\n\0\0\0\rIHDR",
    "as Parquet": b"PAR1 cut short",
    "as a workbook": b"\xd0\xcf\x11\xe0 cut short",
    "has a LineString": json.dumps({"type": "FeatureCollection", "features": [LINE]}),
    "cannot be read as GeoJSON": '{"features": [',
    "allow_pickle": pickled(),
    "65 coordinates, and the limit is 64": "set," + ",".join(f"c{axis}" for axis in range(65)) + "\n",
}


@pytest.mark.parametrize("message", BAD_FILES)
def test_a_bad_file_gets_its_cause(table, message):
    with pytest.raises(EfdmError, match=message):
        read_events([table(BAD_FILES[message])], ReadOptions())


@pytest.mark.parametrize("pack", [bytes, gzip.compress])
def test_too_many_rows_are_refused_before_they_are_read(table, monkeypatch, pack):
    monkeypatch.setattr(limits, "MOST_VALUES", 100)
    monkeypatch.setattr(delimited, "_plain_piece", None)
    with pytest.raises(EfdmError, match=r"rows, and with 1 coordinate.* the limit is 50"):
        read_events([table(pack(b"set,x\n" + b"a,1\n" * 100))], ReadOptions())


def test_a_small_gzip_of_very_many_rows_is_refused_before_it_is_read(table, monkeypatch):
    monkeypatch.setattr(delimited, "_plain_piece", None)
    packed = gzip.compress(b"set,x,y\n") + gzip.compress(b"1,2,3\n" * 1_000_000) * 210
    with pytest.raises(EfdmError, match=r"about 2[01]\d,\d{3},\d{3} rows"):
        read_events([table(packed)], ReadOptions())


def test_a_stray_cell_far_from_the_table_is_named(table):
    with xlsxwriter.Workbook(buffer := io.BytesIO()) as book:
        sheet = book.add_worksheet()
        sheet.write_row(0, 0, ["set", "x"])
        sheet.write("CQ1048576", "oops")
    cell = '<table:table-cell table:number-columns-repeated="94"/><table:table-cell>oops</table:table-cell>'
    rows = f'<table:table><table:table-row table:number-rows-repeated="1048575"/><table:table-row>{cell}'
    for content in (buffer.getvalue(), zipped(**{"content.xml": rows})):
        with pytest.raises(EfdmError, match="row 1,048,576 and column 95"):
            read_events([table(content)], ReadOptions())


def test_a_workbook_is_measured_unpacked(table, monkeypatch):
    monkeypatch.setattr(limits, "MOST_BYTES_AT_ONCE", len(FORMS["xlsx"]))
    with pytest.raises(EfdmError, match="CSV or Parquet"):
        read_events([table(FORMS["xlsx"])], BY_ZONE)


@pytest.mark.parametrize("separator", ",\t;")
@pytest.mark.parametrize("block", [40, 2**24])
@given(
    st.lists(st.sampled_from(["pond", '"Long Pond', 'depth 6"', '"', '"Old" mill', '"a b"']), min_size=4, max_size=12)
)
def test_stray_quotes_swallow_no_row_in_silence(tmp_path_factory, separator, block, places):
    rows = [["set", "place", "x", "y"], *([str(at), place, f"{at}.5", "7"] for at, place in enumerate(places))]
    (path := tmp_path_factory.getbasetemp() / "stray.txt").write_text("\n".join(map(separator.join, rows)))
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(delimited, "_BLOCK", block)
        try:
            found = read_events([str(path)], ReadOptions())
        except EfdmError as error:
            if "look like rows" not in str(error):
                raise
            return
    assert sorted(np.concatenate(found.sets).tolist()) == [[at + 0.5, 7] for at in range(len(places))]


def test_lines_that_are_no_rows_are_accounted_for(table):
    found = read_events([table('set,x,note\na,1,"two\nlines"\n\n# the end\nb,2,\n')], ReadOptions(["x"]))
    told = [note.partition("1 line(s) from line ")[2] for note in found.notes]
    assert told == ["3 on go on with a quoted cell, and are no rows.", "4 on are blank.", "5 on are comments."]
    with pytest.raises(EfdmError, match="line 2 on: lines that look like rows"):
        read_events([table(TEXT.replace(",a", ',"a\nè,9,9,"'))], BY_ZONE)


def test_two_stray_quotes_in_one_line_move_no_column(table):
    found = read_events([table('set,a,b,x,y\n1,u,v,2,3\n1,"u,v",4,5\n')], ReadOptions())
    assert sets_of(found) == [[[2, 3], [4, 5]]]


ALIGNED = {
    "blank cells and names of several words": """
Origin Time          Mag  Region                 Lon     Lat
-------------------  ---  ----------------  --------  ------
2021-03-08 04:07:00  2.1  Off the coast       -71.25  42.500
2021-03-08 06:48:00       Salem                -9.50  42.125
2021-03-09 01:00:00  1.0                     -171.00   2.000
""",
    "pandas": pd.DataFrame(
        {
            "origin_time": pd.to_datetime(["2021-03-08 04:07", "2021-03-08 06:48", "2021-03-09 01:00"]),
            "region": ["Off the coast", "Salem", "Cape Ann"],
            "lon": [-71.25, -9.5, -171],
            "lat": [42.5, 42.125, 2],
        }
    ).to_string(),
    "R": """"origin_time" "region" "lon" "lat"
"1" 2021-03-08 04:07:00 "Off the \\"coast\\"" -71.25 42.5
"2" 2021-03-08 06:48:00 NA -9.5 42.125
"7" 2021-03-09 01:00:00 "" -171 2
""",
    "comments": """# A catalogue, made up
# lon and lat are in degrees, and origin_time in UTC
# origin_time lon lat
2021-03-08T04:07 -71.25 42.5
2021-03-08T06:48\t-9.5   42.125
# a new day
2021-03-09T01:00 -171 2
""",
}


@pytest.mark.parametrize("form", ALIGNED)
def test_columns_between_spaces(table, form):
    found = read_events([table(ALIGNED[form])], ReadOptions(["lon", "lat"], time="origin time", every="day"))
    assert (sets_of(found), found.dropped) == ([[[-71.25, 42.5], [-9.5, 42.125]], [[-171, 2]]], {})


@pytest.mark.parametrize(
    ("text", "flags"),
    [
        ("1,2,3\n1,4,5\n2,6,7\n", "1 2 3"),
        ("Some title\na;2,0;3\na;4;5\nb;6;7\n", "1 2 3"),
        ("a  2 3\na  4 5\nb  6 7\n", "1 2 3"),
        ("id,east,north\na,2,3\na,4,5\nb,6,7\n", "1 2 3"),
        ("0,1,2\na,2,3\na,4,5\nb,6,7\n", "0 1 2"),
    ],
)
def test_columns_by_number_lose_no_first_row(table, text, flags):
    label, *coords = flags.split()
    found = read_events([table(text)], ReadOptions(coords, label))
    assert (sets_of(found), found.rows) == ([[[2, 3], [4, 5]], [[6, 7]]], 3)
