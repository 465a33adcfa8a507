"""Placeholders, swapped degrees, the 180th meridian and limits."""

import json

import jax
import numpy as np
import pandas as pd
import pytest

import efdm_jax
from efdm_jax.data.events import read_samples

TINY = {"network.width": 8, "network.latents": 3, "network.context_width": 8, "train.validation_sets": 16}


@pytest.fixture
def points(table):
    def write(header, rows):
        return "--data=" + table("\n".join([f"set,{header}", *(f"a,{a},{b}" for a, b in rows)]))

    return write


@pytest.mark.parametrize("header", ["lon,lat", "x,y"])
def test_placeholders_are_counted_even_where_they_are_most_rows(points, inspect, rng, header):
    real = rng.normal([-85.7, 38.2], 0.05, (50, 2))
    codes = [(0, 0)] * 100 + [(-999, -999), (999.9999, 99.9999), (-85.7, 99.9999), (-9999, 38.2)]
    account = inspect(points(header, [*real, *codes]))
    assert (account["points"], account["dropped"]) == (50, {"placeholder coordinate": 104})


def test_such_values_stay_where_the_data_has_them(points, inspect, rng):
    rows = [*rng.integers(-1000, 1000, (200, 2)), (0, 0), (-999, 999), (99, 5)]
    assert inspect(points("x,y", rows))["dropped"] == {}


def test_on_a_map_of_the_world_only_impossible_places_go(points, inspect, rng):
    rows = [*rng.uniform([-180, -70], [180, 70], (400, 2)), (99.9999, 10), (0, 0), (10, 99.9999), (10, 91.5)]
    account = inspect(points("lon,lat", rows))
    assert account["dropped"] == {"placeholder coordinate": 2, "longitude or latitude out of range": 1}
    assert account["coords"]["lon"]["max"] < 180


@pytest.mark.parametrize(
    ("centre", "warning"), [((36, 140), "look swapped"), ((38, -85), "look swapped"), ((3e5, 6e5), "plain numbers")]
)
def test_odd_degrees_are_kept_with_a_warning(points, efdm, rng, centre, warning):
    _, out, err = efdm("inspect", points("lon,lat", rng.normal(centre, 1, (50, 2))))
    assert (json.loads(out)["points"], warning in err) == (50, True)


def test_latitude_may_come_first(points, inspect, rng):
    [warning] = inspect(points("lat,lon", rng.normal((36, 140), 1, (50, 2))), "--coords=lat,lon")["warnings"]
    assert "only 1 set" in warning


@pytest.mark.parametrize(("bounds", "kept"), [("179,-20,-179,0", 2), ("179,-20,181,0", 2), ("-180,-90,180,90", 4)])
def test_bounds_go_across_the_180th_meridian(points, inspect, bounds, kept):
    rows = [(178.5, -17), (179.5, -17), (-179.5, -18), (-178.5, -18)]
    account = inspect(points("lon,lat", rows), f"--bounds={bounds}")
    assert (account["points"], account["coords"]["lon"]["mean"]) == (kept, 180)


@pytest.mark.slow
def test_a_frame_from_fiji_with_a_constant_column(rng, tmp_path, efdm):
    east = rng.normal(180, 1, 600).round(2)
    frame = pd.DataFrame({"day": rng.integers(60, size=600), "lon": np.where(east < 180, east, east - 360).round(2)})
    frame = frame.assign(lat=rng.normal(-17, 1, 600), depth=10.0)
    efdm_jax.fit(frame, set="day", coords=["lon", "lat", "depth"], steps=50, overrides=TINY).save(
        tmp_path / "run", with_data=True
    )
    model, run = efdm_jax.load(tmp_path / "run"), f"--workdir={tmp_path / 'run'}"
    drawn = model.sample_frame(jax.random.key(0), 30)
    assert list(drawn) == ["set", "lon", "lat", "depth"]
    assert (drawn["lon"].abs().between(173, 180).all(), set(drawn["depth"])) == (True, {10})
    assert (drawn["lon"] > 0).mean() == pytest.approx(0.5, abs=0.2)
    assert drawn["lon"].equals(drawn["lon"].round(2))
    shapes = model.sample_frame(jax.random.key(0), 30, geometry=True)
    assert (shapes.crs.to_epsg(), shapes.geometry.x.tolist()) == (4326, drawn["lon"].tolist())

    assert efdm("sample", run, "--num=30", f"--out={tmp_path / 'a.geojson'}")[0] == 0
    assert sorted(np.concatenate(read_samples(tmp_path / "a.geojson", ["lon"]))[:, 0]) == sorted(drawn["lon"])
    assert efdm("evaluate", run, f"--samples={tmp_path / 'a.geojson'}")[0] == 0
    assert json.loads((tmp_path / "run/metrics.json").read_text())["model"]["mean"]["unconditional"]["mean"] < 1


@pytest.mark.parametrize(
    ("shape", "config", "message"),
    [
        ((200_000, 1), "events", "limit of 100,000.*--keep=0.4"),
        ((5000, 1), "events:paper", "limit of 4,096"),
        ((3, 65), "events", "65 coordinates"),
    ],
)
def test_sets_past_the_limits_are_refused(rng, shape, config, message):
    with pytest.raises(efdm_jax.EfdmError, match=message):
        efdm_jax.fit([rng.random(shape)] * 5, config=config)


def test_too_few_sets_get_an_explanation(rng):
    with pytest.raises(efdm_jax.EfdmError, match=r"only 4 set.*shorter periods"):
        efdm_jax.fit([rng.random((9, 2))] * 4)
