"""Catalogue forecasts are in UTC, in their names too."""

import json
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from efdm_jax import EfdmError
from efdm_jax.runs.storage import RunDirectory
from efdm_jax.sampling.csep import csep_files, zone_of
from efdm_jax.sampling.earlier import read_earlier
from efdm_jax.tables.periods import period_at
from tests import SAVED

TIMES = pd.date_range("2021-01-04", "2021-02-28 23:00", freq="5h")


def events(offsets):
    written = TIMES.strftime("%Y-%m-%dT%H:%M:%S") + np.resize(offsets, len(TIMES))
    return pd.DataFrame({"time": written, "lon": np.linspace(3, 7, len(TIMES)), "lat": 5.0, "fare": 20.0})


@pytest.fixture
def workdir(tmp_path):
    """A weekly model, whose coordinates are taken for degrees and whose fares for magnitudes."""
    folder = shutil.copytree(SAVED / "v3-history", tmp_path / "run")
    record = json.loads((folder / "run.json").read_text()) | {"coords": ["lon", "lat"], "crs": "EPSG:4326"}
    (folder / "run.json").write_text(json.dumps(record))
    return folder


@pytest.mark.parametrize(
    ("timezone", "offset", "starts"),
    [
        ("", "", ["03-08T00-00", "03-15T00-00"]),
        ("", "Z", ["03-08T00-00", "03-15T00-00"]),
        ("", "+05:30", ["03-07T18-30", "03-14T18-30"]),
        ("UTC,Asia/Tokyo", "", ["03-07T15-00", "03-14T15-00"]),
        ("America/Los_Angeles", "", ["03-08T08-00", "03-15T07-00"]),
    ],
)
def test_a_file_is_named_for_its_start_in_utc(workdir, timezone, offset, starts):
    run, first = RunDirectory(workdir).read_run(), period_at("2021-03-08", "week", "--from")
    run.config.data.timezone = timezone
    zone = zone_of(run, events([offset]), read_earlier(run, events([offset])))
    files = csep_files(Path("out"), run, zone, range(first, first + 2))
    assert [path.name for path in files.values()] == [f"efdm_2021-{start}-00-0.csv" for start in starts]


def test_offsets_that_change_need_a_zone(workdir):
    run, mixed = RunDirectory(workdir).read_run(), events(["+01:00", "+02:00"])
    with pytest.raises(EfdmError, match="--timezone=UTC"):
        zone_of(run, mixed, read_earlier(run, mixed))


@pytest.mark.filterwarnings("ignore")
@pytest.mark.slow
def test_pycsep_finds_each_event_in_the_week_after_the_start(workdir, efdm, tmp_path):
    csep = pytest.importorskip("csep")
    events(["+09:00"]).to_csv(data := tmp_path / "events.csv", index=False)
    flags = f"--workdir={workdir}", "--num=20", "--from=2021-02-22", "--to=2021-03-01", "--csep"
    assert efdm("forecast", *flags, f"--data={data}", f"--out={tmp_path / 'csep'}")[0] == 0
    forecast = csep.load_catalog_forecast(str(last := max((tmp_path / "csep").iterdir())))
    assert forecast.start_time == pd.Timestamp("2021-03-01T00:00+09:00")
    days = [(time - forecast.start_time) / pd.Timedelta(days=1) for one in forecast for time in one.get_datetimes()]
    assert 0 <= min(days) < 0.3
    assert 6 < max(days) <= 7

    shutil.copy(data, last)
    for outputs, cause in (
        ([f"--out={last.parent}"], "is an input"),
        ([f"--out={last}"], "a folder for several periods"),
        ([f"--out={tmp_path / 'new'}", f"--report={workdir / 'report.html'}"], "a run's own files"),
        ([f"--out={tmp_path / 'a.html'}", f"--report={tmp_path / 'a.html'}"], "Two outputs"),
    ):
        code, _, err = efdm("forecast", *flags, f"--data={last}", *outputs)
        assert (code, cause in err, last.read_bytes()) == (1, True, data.read_bytes())
