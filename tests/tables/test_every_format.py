"""One table, written in every format that is read, gives the same sets."""

import json
import zipfile

import geopandas
import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pyogrio
import pytest

from efdm_jax.data.events import ReadOptions, read_events
from tests.tables.test_formats import workbook


def shapes(frame):
    points = geopandas.points_from_xy(frame.longitude, frame.latitude)
    return geopandas.GeoDataFrame(frame[["time", "magnitude"]], geometry=points, crs=4326)


def nested(frame, path):
    rows = [{"time": t, "where": {"lat": y, "lon": x}, "magnitude": m} for t, x, y, m in frame.to_numpy()]
    path.write_text(json.dumps({"meta": {"count": len(rows)}, "result": {"records": rows}}))


def kml(frame):
    marks = "".join(
        f"<Placemark><TimeStamp><when>{t}</when></TimeStamp><ExtendedData><Data name='magnitude'><value>{m}</value>"
        f"</Data></ExtendedData><Point><coordinates>{x},{y},0</coordinates></Point></Placemark>"
        for t, x, y, m in frame.to_numpy()
    )
    return f'<kml xmlns="http://www.opengis.net/kml/2.2"><Document><Folder>{marks}</Folder></Document></kml>'


def kmz(frame, path):
    with zipfile.ZipFile(path, "w") as archive:
        archive.writestr("doc.kml", kml(frame))
        archive.writestr("files/pin.png", b"\x89PNG")


def quakeml(frame, path):
    def origin(name, t, x, y):
        values = {"time": t, "longitude": x, "latitude": y}.items()
        return f"<origin publicID='{name}'>{''.join(f'<{k}><value>{v}</value></{k}>' for k, v in values)}</origin>"

    events = "".join(
        f"<event publicID='smi:a/{at}'><preferredOriginID>smi:o/{at}</preferredOriginID>"
        f"{origin(f'smi:first/{at}', t, 0, 1)}{origin(f'smi:o/{at}', t, x, y)}"
        f"<magnitude publicID='smi:m/{at}'><mag><value>{m}</value></mag></magnitude></event>"
        for at, (t, x, y, m) in enumerate(frame.to_numpy())
    )
    path.write_text(
        "<?xml version='1.0'?><q:quakeml xmlns='http://quakeml.org/xmlns/bed/1.2' "
        f"xmlns:q='http://quakeml.org/xmlns/quakeml/1.2'><eventParameters publicID='smi:a/p'>{events}"
        "</eventParameters></q:quakeml>"
    )


class Wkb(pa.ExtensionType):
    """Which Arrow writes as Parquet's own type of geometry."""

    def __init__(self):
        super().__init__(pa.binary(), "geoarrow.wkb")

    def __arrow_ext_serialize__(self):
        return b'{"crs": "OGC:CRS84"}'

    @classmethod
    def __arrow_ext_deserialize__(cls, *_):
        return cls()


def parquet_geometry(frame, path):
    geometry = pa.ExtensionArray.from_storage(Wkb(), pa.array(shapes(frame).geometry.to_wkb().tolist()))
    pq.write_table(
        pa.table({"time": frame.time, "magnitude": frame.magnitude, "g": geometry}), path, store_schema=False
    )


def delimited(**options):
    return lambda frame, path: frame.to_csv(path, index=False, **options)


def as_json(**options):
    return lambda frame, path: frame.to_json(path, **options)


WRITERS = {
    **dict.fromkeys(["csv", "csv.gz", "csv.bz2", "csv.xz", "csv.zip"], delimited()),
    "semicolons.csv": delimited(sep=";", decimal=",", encoding="cp1252"),
    "tabs.txt": delimited(sep="\t", encoding="utf-16"),
    "aligned.txt": lambda frame, path: path.write_text(frame.to_string(index=False)),
    "xlsx": lambda frame, path: path.write_bytes(workbook(a=[list(frame), *frame.to_numpy().tolist()])),
    "ods": lambda frame, path: pyogrio.write_dataframe(frame, path),
    "parquet": pd.DataFrame.to_parquet,
    "text.parquet": lambda frame, path: frame.astype(str).to_parquet(path),
    "geoparquet": lambda frame, path: shapes(frame).to_parquet(path),
    "2.geoparquet": lambda frame, path: shapes(frame).to_parquet(path, schema_version="2.0.0"),
    "geometry.parquet": parquet_geometry,
    **dict.fromkeys(["shp", "gpkg", "fgb", "geojson", "geojsonl"], lambda frame, path: shapes(frame).to_file(path)),
    **{f"{orient}.json": as_json(orient=orient) for orient in ("records", "columns", "split", "table")},
    "jsonl": as_json(orient="records", lines=True),
    "nested.json": nested,
    "kml": lambda frame, path: path.write_text(kml(frame)),
    "kmz": kmz,
    "quakeml": quakeml,
    "npz": lambda frame, path: np.savez(path, **{name: frame[name].tolist() for name in frame}),
}


@pytest.mark.parametrize("form", WRITERS)
def test_every_format_gives_the_same_sets(tmp_path, form):
    for seed in range(4):
        rng, rows = np.random.default_rng(seed), 40
        seconds = np.sort(rng.integers(6 * 86_400, size=rows))
        times = np.datetime64("1990-01-01T00:00:00") + 86_400 * int(rng.integers(12_000)) + seconds
        x, y = (rng.uniform([-170, -60], [170, 60]) + rng.normal(size=(rows, 2))).round(rng.integers(2, 7)).T
        sizes = rng.uniform(1, 7, rows).round(3)
        frame = pd.DataFrame({"time": times.astype(str) + "Z", "longitude": x, "latitude": y, "magnitude": sizes})
        WRITERS[form](frame, path := tmp_path / f"{seed}.{form}")
        time = "timestamp" if form.startswith("km") else "time"
        found = read_events([str(path)], ReadOptions(time=time, every="day", marks=["magnitude"], with_time=True))
        expected = np.column_stack([x, y, sizes, seconds % 86_400 / 3600])
        assert (len(found.sets), found.dropped, found.degrees) == (6, {}, (0, 1))
        for day, points in enumerate(found.sets):
            np.testing.assert_allclose(sorted(points.tolist()), sorted(expected[seconds // 86_400 == day].tolist()))
