"""Angles, places in one column, and GIS files, against shapely and GeoPandas."""

import sys
import zipfile

import geopandas
import numpy as np
import pandas as pd
import pyproj
import pytest
import shapely

from efdm_jax import EfdmError
from efdm_jax.data.cleaning import clean
from efdm_jax.data.events import ReadOptions, read_events, read_samples
from efdm_jax.tables import samples
from efdm_jax.tables.attributes import Column
from efdm_jax.tables.samples import Generated, write_generated

POINT = shapely.Point(-71.5, 42.25)


def one_row(tmp_path, coords=(), **cells):
    pd.DataFrame({"set": ["a"], **{name: [cell] for name, cell in cells.items()}}).to_csv(
        tmp_path / "a.csv", index=False
    )
    return read_events([str(tmp_path / "a.csv")], ReadOptions(coords))


@pytest.mark.parametrize(
    "text",
    [
        "71.5W",
        "W 71,5",
        "71.5° West",
        "-71.5W",
        "71°30'W",
        "-71°30'",
        "71° 29' 60\" W",
        "71d30m0s W",
        "-71 30 00",
        "71:30:00W",
        "71-30W",
        "07130.00W",
        "0713000W",
        "w71.5",
    ],
)
def test_angles(tmp_path, text):
    assert one_row(tmp_path, lon=text, lat="0°15'S").sets[0].tolist() == [[-71.5, -0.25]]


def test_grid_references_and_labels_are_no_angles(table):
    with pytest.raises(EfdmError, match="no possible angle"):
        read_events([table("set,x,y\n" + "a,500123E,4649776N\n" * 5)], ReadOptions())
    assert read_events([table("set,x,zone\na,1,5N\na,2,3W\n")], ReadOptions(marks=["zone"])).marks[0].levels == (
        "3W",
        "5N",
    )


@pytest.mark.parametrize(
    "cell",
    [
        *[
            "POINT (-71.5 42.25)",
            "point z(-71.5 42.25 3)",
            "SRID=4326;POINT(-71.5 42.25)",
            "MULTIPOINT ((-71.5 42.25))",
        ],
        *[shapely.to_wkb(POINT, hex=True, byte_order=0), "\\x" + POINT.wkb_hex.lower(), shapely.to_geojson(POINT)],
        shapely.to_wkb(shapely.set_srid(POINT, 4269), hex=True, include_srid=True),
        *["(42.25, -71.5)", "42.25,-71.5", "42.25 -71.5", "42,25; -71,5", "[-71.5, 42.25]", "71.5W 42.25N"],
        *["42°15'N, 71°30'W", "N42.25 W71.5", "1 Main St\nBoston\n(42.25°, -71.5°)"],
    ],
)
@pytest.mark.parametrize("coords", [(), ("where",)])
def test_a_place_in_one_column(tmp_path, cell, coords):
    found = one_row(tmp_path, coords, where=cell, count=3)
    assert (found.sets[0].tolist(), found.coords) == ([[-71.5, 42.25]], ("longitude", "latitude"))


@pytest.mark.parametrize(
    ("name", "suffix", "cell", "place"),
    [
        ("p", "", "(-120.5, 42)", [-120.5, 42]),
        ("lon_lat", "", "(10, 42)", [10, 42]),
        ("p", ":lonlat", "(10, 42)", [10, 42]),
        ("p", "", "(500000, 4000)", [500_000, 4000]),
        ("p", "", "42,5", [42.5]),
        ("p", "", "1,234.5", [1234.5]),
    ],
)
def test_the_order_of_a_pair(tmp_path, name, suffix, cell, place):
    assert one_row(tmp_path, [name + suffix], **{name: cell}).sets[0].tolist() == [place]


def test_a_line_in_wkt_is_refused(tmp_path):
    with pytest.raises(EfdmError, match="LineString, not a point"):
        one_row(tmp_path, shape="LINESTRING (0 0, 1 1)")


def geoframe(crs):
    times = pd.to_datetime(["2020-01-02 23:30", "2020-01-01 00:10", "2020-01-02 00:00"])
    points = geopandas.points_from_xy([-3.25, -3.5, -1], [55.5, 55.75, 56], [7, 8, 9])
    frame = geopandas.GeoDataFrame({"t": times.astype(str), "kind": ["é", "b", None]}, geometry=points, crs=4326)
    return frame.to_crs(crs)


def zipped(frame, path):
    frame.to_file(inner := path.with_suffix(""))
    with zipfile.ZipFile(path, "w") as archive:
        for part in inner.parent.glob(inner.name):
            archive.write(part, f"folder/{part.name}")


WRITERS = dict.fromkeys(["shp", "gpkg", "fgb", "geojson", "shp.zip"], geopandas.GeoDataFrame.to_file)
WRITERS |= {"gpkg.zip": zipped, "fgb.zip": zipped, "parquet": geopandas.GeoDataFrame.to_parquet}
WRITERS["native.parquet"] = lambda frame, path: frame.to_parquet(path, geometry_encoding="geoarrow")
LOCAL = "+proj=laea +lat_0=55 +lon_0=-3 +ellps=GRS80"


@pytest.mark.parametrize("crs", ["EPSG:4326", "EPSG:4277", "EPSG:27700", "EPSG:7405", LOCAL])
@pytest.mark.parametrize("suffix", WRITERS)
def test_what_geopandas_writes_is_read(tmp_path, suffix, crs):
    WRITERS[suffix](frame := geoframe(crs), path := tmp_path / f"a.{suffix}")
    theirs = (geopandas.read_parquet if "parquet" in suffix else geopandas.read_file)(
        path.with_suffix("") if WRITERS[suffix] is zipped else path
    )
    found = read_events([str(path)], ReadOptions(time="t", every="day", marks=["kind"], screened=True))
    np.testing.assert_allclose(np.sort(found.places(), axis=0), np.sort(frame.get_coordinates(), axis=0))
    assert (list(map(len, found.sets)), found.marks[0].levels, found.dropped) == ([1, 2], ("", "b", "é"), {})
    if not (suffix == "geojson" and crs == LOCAL):  # GDAL leaves out a system that has no code
        assert pyproj.CRS(found.crs).equals(theirs.crs, ignore_axis_order=True)
        assert found.coords == (("longitude", "latitude") if frame.crs.is_geographic else ("x", "y"))
        third = "altitude" if frame.crs.is_geographic else "z"
        heights = read_events([str(path)], ReadOptions([*found.coords, third], "t")).places()[:, 2]
        np.testing.assert_allclose(np.sort(heights), np.sort(frame.geometry.z))


@pytest.mark.parametrize("crs", ["EPSG:4326", "EPSG:4269", "EPSG:27700", pyproj.CRS(LOCAL).to_wkt()], ids=range(4))
@pytest.mark.parametrize("suffix", ["shp", "gpkg", "fgb", "geojson", "geoparquet", "shp.zip", "zip", "gpkg.zip"])
def test_geopandas_reads_what_is_written(tmp_path, monkeypatch, suffix, crs):
    monkeypatch.setattr(samples, "PIECE_ROWS", 2)
    rows = [np.array([[55.5, -3.25, 0], [56, -1, 1]]), np.empty((0, 3)), np.array([[55.75, -3.5, 1]])]
    sets, path = [Generated.of(rows)], tmp_path / f"a.{suffix}"
    write_generated(path, sets, ("lat", "lon"), [Column("kind", ("é", "=b"))], crs)
    frame = (geopandas.read_parquet if "parquet" in suffix else geopandas.read_file)(path)
    assert frame.geometry.to_wkt().fillna("").tolist() == [
        "POINT (-3.25 55.5)",
        "POINT (-1 56)",
        "",
        "POINT (-3.5 55.75)",
    ]
    assert (frame["set"].tolist(), frame["kind"].fillna("").tolist()) == ([0, 0, 1, 2], ["é", "=b", "", "=b"])
    np.testing.assert_allclose(pyproj.Transformer.from_crs(crs, frame.crs, always_xy=True).transform(1, 2), (1, 2))
    assert frame.crs.is_geographic == pyproj.CRS(crs).is_geographic
    assert [one.tolist() for one in read_samples(path, ("lat", "lon"))] == [one[:, :2].tolist() for one in rows]
    assert not list(tmp_path.glob(".*"))


def test_a_shapefile_says_that_it_cuts_a_name(tmp_path, caplog):
    sets = [Generated.of([np.ones((1, 3))])]
    write_generated(tmp_path / "a.shp", sets, ("x", "y"), [Column("trip_duration")], "")
    assert "trip_duration as trip_durat" in caplog.text


@pytest.mark.parametrize(("points_in", "window_in"), [(4326, 27700), (27700, 4326), (27700, 27700)])
@pytest.mark.parametrize("suffix", ["shp.zip", "gpkg", "fgb", "geojson", "parquet", "frame"])
def test_a_window_is_moved_to_the_system_of_the_points(tmp_path, suffix, points_in, window_in, caplog):
    caplog.set_level("INFO")
    geoframe(points_in).to_file(tmp_path / "a.gpkg")
    window = geopandas.GeoDataFrame(geometry=[shapely.box(-4, 55, -2, 57)], crs=4326).to_crs(window_in)
    if suffix != "frame":
        WRITERS[suffix](window, window := tmp_path / f"area.{suffix}")
    clean(found := read_events([str(tmp_path / "a.gpkg")], ReadOptions(set="t")), (), window)
    assert found.dropped == {"outside the window": 1}
    assert ("was transformed" in caplog.text) == (points_in != window_in)


def test_layers_are_chosen_as_sheets_are(tmp_path):
    geoframe(4326).to_file(path := tmp_path / "a.gpkg", layer="events")
    geopandas.GeoDataFrame(geometry=[shapely.box(-4, 55, -2, 57)], crs=4326).to_file(path, layer="area")
    clean(found := read_events([str(path)], ReadOptions(set="t")), (), str(path))
    assert (len(found.places()), "(layer area)" in found.warnings[0]) == (2, True)


def test_without_pyogrio_the_message_names_it(tmp_path, monkeypatch):
    geoframe(4326).to_file(tmp_path / "a.fgb")
    monkeypatch.setitem(sys.modules, "pyogrio", None)
    with pytest.raises(EfdmError, match=r"needs pyogrio.*\[gis\]"):
        read_events([str(tmp_path / "a.fgb")], ReadOptions(set="t"))
    with pytest.raises(EfdmError, match="needs pyogrio"):
        samples.check_output(tmp_path / "b.shp")


def test_hemispheres_in_columns_of_their_own_give_the_sign(tmp_path):
    assert one_row(tmp_path, lat=1, lon=2, **{"N/S": "S"}, lon_dir="W").sets[0].tolist() == [[-2, -1]]
    assert one_row(tmp_path, lat=1, lon=2, GPSLatitudeRef="South", GPSLongitudeRef="E").sets[0].tolist() == [[2, -1]]
