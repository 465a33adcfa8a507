import json
import re
import shutil
import subprocess
import sys

import numpy as np
import pytest

from efdm_jax.data.events import read_samples
from efdm_jax.tables.samples import write_samples
from tests import SAVED

RUN = SAVED / "v1-default"
HOSTILE = "<b>$\\x$</b>"
TINY_PAPER = [
    "--config=events:paper",
    "--config.network.width=8",
    "--config.network.hidden=8",
    "--config.network.depth=1",
    "--config.sample.steps=8",
]


def test_from_a_table_to_a_report(efdm, tmp_path, rng):
    sets = [rng.normal(rng.normal(100, 5), 0.3, (size, 1)).round(1) for size in rng.integers(0, 9, 60)]
    write_samples(tmp_path / "events.csv", sets, [HOSTILE])
    run, out = f"--workdir={tmp_path / 'run'}", tmp_path / "new" / "samples.csv"
    assert efdm("train", run, f"--data={tmp_path / 'events.csv'}", "--steps=30", *TINY_PAPER)[0] == 0
    assert efdm("sample", run, "--num=25", f"--out={out}")[0] == 0
    drawn = read_samples(out, [HOSTILE])
    assert len(drawn) == json.loads(efdm("inspect", f"--data={out}", "--set=set")[1])["sets"] == 25

    assert efdm("evaluate", run, f"--samples={out}")[0] == 0
    metrics = json.loads((tmp_path / "run/metrics.json").read_text())
    assert metrics["sets"] == {"generated": 25, "floor": 25, "train": 42, "test": 9}
    page = (tmp_path / "run/report.html").read_text()
    assert "Do not rely on this model" in page  # thirty steps teach this network nothing
    assert HOSTILE not in page
    assert "&lt;b&gt;" in page
    assert [source[:14] for source in re.findall(r'src="([^"]*)', page)] == ["data:image/png"] * 8


def test_a_saved_run_is_evaluated_over_seeds(efdm, tmp_path):
    run = shutil.copytree(RUN, tmp_path / "run")
    code, out, _ = efdm("evaluate", f"--workdir={run}", "--num=40", "--seeds=2")
    assert code == 0
    assert str(run / "report.html") in out
    model = json.loads((run / "metrics.json").read_text())["model"]
    sizes = [draw["size_w1"] for draw in model["draws"]]
    assert sizes[0] != sizes[1]
    assert (model["mean"]["size_w1"], model["spread"]["size_w1"]) == pytest.approx(
        (np.mean(sizes), np.std(sizes, ddof=1))
    )


def test_a_config_file_and_its_overrides(efdm, tmp_path):
    (tmp_path / "mine.py").write_text(
        "from efdm_jax.configs import synthetic\n"
        "def get_config(options=''):\n"
        "    config = synthetic.get_config(options)\n"
        "    config.data.sets = 7\n"
        "    return config\n"
    )
    assert json.loads(efdm("inspect", f"--config={tmp_path / 'mine.py'}:paper")[1])["sets"] == 7
    assert json.loads(efdm("inspect", "--config", tmp_path / "mine.py", "--config.data.sets=9")[1])["sets"] == 9


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("trian", "Did you mean 'train'"),
        ("train --config=synthetic", "--workdir"),
        ("train --workdir=run", "No data was given"),
        ("train --workdir=run --minute=2", "Did you mean '--minutes'"),
        ("train --workdir=run --minutes=two", "minutes"),
        ("train --workdir=run --config=synthetic:papr", "Did you mean 'paper'"),
        ("train --workdir=run --config=synthetic:fddm,tddm", "one method"),
        ("train --workdir=run --config=trips", "data.louisvilleky.gov"),
        ("train --workdir=run --config=synthetic --config.train.batch_size=0", "above 0"),
        ("train --workdir=run --config=synthetic --config.train.batch_size=many", "needs a number"),
        ("train --workdir=run --config=synthetic --data=a.csv", "brings its own data"),
        ("train --workdir=run --config=absent.py", "no config file"),
        ("train --workdir=run --data=absent.csv", "No file matches"),
        ("inspect --data a.csv b.csv", "quote a pattern"),
        ("sample --workdir=run --out=a.csv", "holds no run"),
        ("sample --workdir=RUN --out=a.txt", ".parquet"),
        ("sample --workdir=run --out=a.csv --num=0", "num"),
        ("evaluate --workdir=run", "holds no run"),
    ],
)
def test_mistakes_get_one_line_and_leave_nothing_behind(efdm, tmp_path, monkeypatch, arguments, message):
    monkeypatch.chdir(tmp_path)
    code, out, err = efdm(*(word.replace("RUN", str(RUN)) for word in arguments.split()))
    assert (code, out) == (1, "")
    assert message in err
    assert len(err.splitlines()) == 1
    assert not list(tmp_path.iterdir())


def in_fresh_python(code):
    return subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True).stdout


def test_help_does_not_import_jax():
    out = in_fresh_python("import sys, efdm_jax.cli as c; c.main(['train', '--help']); print('jax' in sys.modules)")
    assert "--every" in out
    assert out.endswith("False\n")


def test_the_library_defines_no_flags_of_its_own():
    code = "import efdm_jax; from absl import flags; efdm_jax.fit; print(list(flags.FLAGS.flags_by_module_dict()))"
    assert "efdm" not in in_fresh_python(code)


def test_an_entry_without_its_time_stamp_does_not_block_the_cache(tmp_path, monkeypatch):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    monkeypatch.delenv("JAX_COMPILATION_CACHE_DIR", raising=False)
    (folder := tmp_path / "efdm_jax" / "compiled").mkdir(parents=True)
    (folder / "killed-cache").write_bytes(b"half")
    in_fresh_python("import efdm_jax.cli.process as p; p.prepare_process(); import jax; jax.jit(lambda x: -x)(1)")
    assert len(list(folder.glob("*-cache"))) == 2
