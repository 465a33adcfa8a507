"""No command replaces an input or a run's own files, and none takes a remote address."""

import json
import os
import shutil
from pathlib import Path

import jax
import pytest

import efdm_jax
import efdm_jax.report.comparison  # before HOME moves, or matplotlib would put its cache there
from efdm_jax import EfdmError
from efdm_jax.runs.overwriting import check_outputs, file_digests
from efdm_jax.runs.storage import RunDirectory
from efdm_jax.tables.files import local_path
from tests import SAVED

ROWS = "set,x,y\n0,1,2\n0,2,3\n1,4,4\n"
PACKAGED = Path(efdm_jax.__file__).parent / "pretrained"


def trained_on(folder, *files, window="", digests=True, saved="v3-points"):
    """A saved run that says it was trained on these files. An earlier release kept no digests."""
    shutil.copytree(SAVED / saved, folder)
    record = json.loads((folder / "run.json").read_text())
    record["config"]["data"] |= {"files": files, "window": window}
    record["data"] |= {"files": file_digests(record["config"]["data"])} if digests else {}
    (folder / "run.json").write_text(json.dumps(record))


def contents(folder):
    return {path: path.is_file() and path.read_bytes() for path in folder.rglob("*")}


@pytest.fixture
def project(tmp_path, monkeypatch):
    (folder := tmp_path / "project").mkdir()
    monkeypatch.chdir(folder)
    monkeypatch.setenv("HOME", str(folder))
    Path("events.csv").write_text(ROWS)
    return folder


@pytest.fixture
def refused(efdm, tmp_path):
    def run(*arguments):
        before = contents(tmp_path)
        code, _, err = efdm(*arguments)
        assert (code, len(err.splitlines()), contents(tmp_path)) == (1, 1, before), err
        return err

    return run


@pytest.mark.parametrize("digests", [True, False])
def test_the_training_file_under_any_spelling(project, refused, digests):
    trained_on(project / "run", "events.csv", digests=digests)
    Path("soft.csv").symlink_to("events.csv")
    Path("hard.csv").hardlink_to("events.csv")
    Path("alias").symlink_to(project)
    spellings = "./events.csv", "~/events.csv", "run/../events.csv", "new/../events.csv", "alias/events.csv"
    for out in (*spellings, project / "events.csv", "soft.csv", "hard.csv"):
        assert "trained on" in refused("sample", "--workdir=run", f"--out={out}")


@pytest.mark.parametrize("digests", [True, False])
@pytest.mark.parametrize("pattern", ["events.csv", "*.csv"])
def test_the_training_file_after_a_move(project, refused, tmp_path, monkeypatch, digests, pattern):
    trained_on(project / "run", pattern, digests=digests)
    monkeypatch.chdir(tmp_path)
    shutil.move("project/run", "moved")
    assert "trained on" in refused("sample", "--workdir=moved", "--out=project/events.csv")
    shutil.move("project", "elsewhere")
    assert "trained on" in refused("sample", "--workdir=moved", "--out=elsewhere/events.csv")


def test_the_training_file_after_a_change(project, refused, tmp_path):
    trained_on(tmp_path / "apart", "events.csv")
    trained_on(project / "run", "events.csv")
    Path("renamed.csv").write_text(ROWS + "2,0,0\n")
    assert "trained on" in refused("sample", "--workdir=run", "--out=renamed.csv")
    Path("events.csv").write_text("set,x,y\n7,7,7\n")
    os.chdir(tmp_path)
    assert "trained on" in refused("sample", "--workdir=apart", "--out=project/events.csv")
    shutil.move(project, "moved")
    assert "trained on" in refused("sample", "--workdir=moved/run", "--out=moved/events.csv")


@pytest.mark.parametrize("digests", [True, False])
def test_earlier_samples_may_be_replaced(project, digests):
    Path("old.dbf").write_text("fields")
    trained_on(project / "run", "*.csv", "events.csv", digests=digests)
    os.utime("run/run.json", (1e9, 1e9))
    source = RunDirectory(Path("run")).read_run(), Path("run")
    Path("out").mkdir()
    for name in ("samples.csv", "out/events.csv", "run/samples.csv", "out/data.npz", "old.shp"):
        Path(name).write_text("set,x,y\n")
        check_outputs([Path(name)], [], [source])
    with pytest.raises(EfdmError, match="trained on"):
        check_outputs([Path("events.csv")], [], [source])


def test_sampling_twice_writes_the_second_samples(project, efdm):
    trained_on(project / "run", "events.csv", saved="v1-idm")
    for seed in (0, 1):
        before = contents(project).get(project / "samples.csv")
        assert efdm("sample", "--workdir=run", "--num=2", f"--seed={seed}", "--out=samples.csv")[0] == 0
        assert Path("samples.csv").read_bytes() != before


def test_the_inputs_of_each_command(project, refused):
    for name in ("seen.csv", "area.geojson", "town.shp", "town.dbf", "part.xyz", "mine.py"):
        Path(name).write_text(f"# {name}")
    Path("link.csv").symlink_to("mine.py")
    trained_on(project / "run", "events.csv", window="town.shp")
    Path("run/metrics.json").write_text("[]")
    for arguments in (
        "sample --workdir=run --observed=se*.csv --region=0,0,1,1 --out=seen.csv",
        "sample --workdir=run --observed=seen.csv --region=area.geojson --out=~/area.geojson",
        "sample --pretrained=qm9 --fragment=part.xyz --out=part.xyz",
        "sample --workdir=run --plugin=mine.py --out=link.csv",
        "evaluate --workdir=run --samples=run/metrics.json",
    ):
        assert "is an input" in refused(*arguments.split())
    assert "is code" in refused("sample", "--workdir=run", "--out=link.csv")
    for out in ("town.shp", "town.SHP"):  # the second would replace town.dbf
        assert "trained on" in refused("sample", "--workdir=run", f"--out={out}")

    Path("scores").mkdir()
    Path("events.csv").rename("scores/comparison.csv")
    assert "trained on" in refused("compare", "run", "--out=scores")


def test_the_files_of_any_run(project, refused):
    trained_on(project / "run")
    trained_on(project / "other")
    Path("other/data.npz").unlink()
    Path("soft.npz").symlink_to("other/constants.npz")
    Path("hard.npz").hardlink_to("run/constants.npz")
    inside = "run/data.npz", "other/data.npz", "other/Constants.NPZ", "other/new/../constants.npz"
    for out in (*inside, "other/checkpoints/1/a.csv", "soft.npz", "hard.npz"):
        assert "a run's own files" in refused("sample", "--workdir=run", f"--out={out}")
    assert "a run's own files" in refused("compare", "run", "--out=other/checkpoints")
    for name in ("qm9/constants.npz", "qm9/new.csv"):
        with pytest.raises(EfdmError, match="a run's own files"):
            check_outputs([PACKAGED / name], [], [])


@pytest.mark.parametrize(
    "arguments",
    [
        "train --config=synthetic --workdir=gs://bucket/run",
        "train --config=synthetic --workdir=run --replay=gs://bucket/run",
        "sample --workdir=s3://bucket/run --out=a.csv",
        "sample --pretrained=qm9 --out=gs:/bucket/a.xyz",
        "forecast --workdir=run --data=events.csv --out=a.csv --report=https://example.invalid/a.html",
        "evaluate --workdir=GS://bucket",
        "compare az://bucket/run --out=scores",
        "compare run --out=anything://bucket",
    ],
)
def test_a_remote_address_is_refused_before_any_work(project, refused, monkeypatch, arguments):
    monkeypatch.setattr(f"efdm_jax.cli.{arguments.split()[0]}.main", lambda *_: pytest.fail("The command ran."))
    assert "remote address" in refused(*arguments.split())


def test_remote_addresses_are_told_from_local_names():
    for address in (Path("gs://bucket/run"), Path("s3://"), "simplecache::gs://bucket"):
        with pytest.raises(EfdmError, match="remote address"):
            local_path(address)
    for name in ("C:/runs", "12:30/run", "try:/run", "gs", "gs:1", "runs/gs:/a", "~nobody-at-all.csv"):
        assert local_path(name) == Path(name)


def test_the_library_refuses_them_too(project):
    Path("events.csv").write_text("set,x,y\n" + "".join(f"{at % 30},{at / 7},{at % 11}\n" for at in range(150)))
    Path("area.json").write_text('{"type": "Polygon", "coordinates": [[[-1, -1], [40, -1], [-1, 40], [-1, -1]]]}')
    sets = [[[at % 7, at % 5], [at / 9, 1]] for at in range(30)]
    for name, options in (
        ("events.csv", {"overrides": {"data.files": ["events.csv"]}}),
        ("area.json", {"sets": sets, "window": "area.json"}),
    ):
        setup = efdm_jax.prepare(config="events:idm", steps=1, **options)
        with pytest.raises(EfdmError, match="trained on"):
            setup.model(setup.init(jax.random.key(0))).evaluate(report=Path(name).rename(f"moved-{name}"))
    with pytest.raises(EfdmError, match="remote address"):
        RunDirectory(Path("gs://bucket/run"))
