"""The examples, and every code block of the README and the docs.

All run at a tiny size, on made-up files. A shell runs each block with the commands only noted down; they are then
carried out here, where compiled code is shared. Installs, make and the experiments are only checked.
"""

import gzip
import re
import runpy
import shutil
import subprocess
import sys
import tomllib
from pathlib import Path

import jax
import numpy as np
import pandas as pd
import pytest
import shapely
from rdkit import Chem

import efdm_jax
from efdm_jax.configs import settings
from efdm_jax.data.sources import SOURCES
from efdm_jax.molecules import domain
from efdm_jax.sampling.batches import BatchSampler
from tests import ROOT, SAVED
from tests.molecules.examples import SMILES, write_sdf

PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
NOTED = ("efdm", "make", "pip", "python", "source", "srun", "tensorboard")
TINY = {"train.batch_size": 2, "train.validation_sets": 2, "evaluate.num": 12, "evaluate.seeds": 1, "data.sets": 30}
TINY |= {"reference.components": 2, "network.depth": 1, "marks.depth": 1, "interaction.learn": "no"}
TINY |= {"method.rider_depth": 1}
SMALLER = {r"(?<=[=,])\s?1000?(?=[,) ])(?!, 150)": "4", r"(?<=size=)120": "3", r"100(\.\.|, )150": r"2\g<1>3"}
SMALLER[r"box\(0, 0, 1, 1\)"] = "box(-4, 55, -3, 57)"


def blocks(page):
    return re.findall(r"^```(\w*)\n(.*?)^```$", page.read_text(), re.DOTALL | re.MULTILINE)


@pytest.fixture
def tiny(monkeypatch):
    def two_steps(config, minutes, steps):
        settings.override(config, {key: value for key, value in TINY.items() if key in settings.flatten(config)})
        config.train.update({"minutes": 0.0, "steps": 2})

    monkeypatch.setattr(settings, "set_duration", two_steps)
    monkeypatch.setattr(BatchSampler, "checked_steps", lambda self, *_: 6 if self.run.types else 2)
    monkeypatch.setitem(SOURCES, "qm9", lambda _: domain.read_molecules(["mine/a.sdf"]))


@pytest.fixture
def names(tmp_path, monkeypatch, rng):
    """Makes the files that the pages speak of, and gives the variables that they take for granted."""
    monkeypatch.chdir(tmp_path)
    day = np.repeat(np.arange(0, 240, 1), 3)
    time, unit = (
        pd.Timestamp("2020-01-01") + pd.to_timedelta(day + rng.random(len(day)), "D"),
        rng.random((2, len(day))),
    )
    frame = pd.DataFrame({"started_at": time, "lon": -3.4 + 0.4 * unit[0], "lat": 55.9 + 0.1 * unit[1]})
    frame.to_csv("trips.csv", index=False)
    split = np.array(["train", "train", "validation", "test"])[day % 4]
    pd.DataFrame({"sequence": day, "split": split, "t": 24 * unit[0]}).to_csv("posts.csv", index=False)
    hires = frame.rename(columns={"lon": "start_station_longitude", "lat": "start_station_latitude"})
    Path("edinburgh").mkdir()
    Path("edinburgh/a.csv.gz").write_bytes(gzip.compress(pd.concat([hires] * 4).to_csv(index=False).encode()))
    (west := hires[unit[0] < 0.5][:2]).to_csv("west.csv", index=False)
    hires[:3].query("started_at < '2020-01-01 12:00'").to_csv("morning.csv", index=False)
    quakes = {"time": time, "longitude": 138 + 8 * unit[0], "latitude": 34 + 8 * unit[1], "magnitude": 4 + unit[0]}
    pd.DataFrame(quakes).to_csv("japan_earthquakes.csv", index=False)
    Path("mine").mkdir()
    records = write_sdf(Path("mine/a.sdf"), SMILES).read_text().split("$$$$")
    Path("mine/a.sdf").write_text("".join(f"{one}> <dipole>\n{at}\n\n$$$$" for at, one in enumerate(records[:-1])))
    Chem.MolToMolFile(Chem.MolFromXYZBlock("2\n\nC 0 0 0\nO 0.8 0.8 0.8\n"), "part.sdf")
    shutil.copytree(SAVED / "v1-default", "runs/demo")
    frame = frame.assign(time=time, rain=day % 5, magnitude=unit[0])
    sets = [[-3.4, 55.9] + 0.1 * rng.random((size, 2)) for size in rng.integers(3, 9, 30)]
    variables = {"frame": frame, "sets": sets, "rain": np.arange(30.0), "points": west.to_numpy()[:, 1:].astype(float)}
    return variables | {"efdm_jax": efdm_jax, "jax": jax, "shapely": shapely, "key": jax.random.key(0)}


def run_shell(block, efdm):
    noting = "".join(f"{name}() {{ printf '%s\\0' {name} \"$@\"; echo; }}\n" for name in NOTED)
    noted = subprocess.run(["bash", "-ec", noting + block], capture_output=True, text=True, check=True).stdout
    for name, *arguments in (line.split("\0")[:-1] for line in noted.splitlines()):
        if name == "srun":
            name, *arguments = arguments[arguments.index("efdm") :]
        if name == "efdm":  # test_devices.py has the clusters
            if arguments[0] in ("sample", "forecast") and not any(one.startswith("--num") for one in arguments):
                arguments.append("--num=4")
            code, _, error = efdm(*(one for one in arguments if "--cluster" not in one))
            assert code == 0, (arguments, error)
        elif name == "make":
            assert re.search(rf"^{arguments[0]}:", (ROOT / "Makefile").read_text(), re.MULTILINE)
        elif name == "pip" and (extras := re.fullmatch(r"\.\[(.*)\]", arguments[-1])):
            project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
            assert set(extras[1].split(",")) <= set(project["optional-dependencies"])
        elif name == "python":
            subprocess.run([sys.executable, *arguments, "--only_check_args"], cwd=ROOT, check=True)


@pytest.mark.usefixtures("tiny")
@pytest.mark.slow
@pytest.mark.parametrize("page", list(filter(blocks, PAGES)), ids=lambda page: page.name)
def test_the_code_blocks_run(page, names, efdm):
    for language, block in blocks(page):
        assert language in ("sh", "python")
        for pattern, smaller in SMALLER.items():
            block = re.sub(pattern, smaller, block)
        if language == "sh":
            run_shell(block, efdm)
        else:
            if block.startswith("model.sample") and "model" not in names:
                names["model"] = efdm_jax.load("runs/hires")
            sets = names["sets"]
            exec(block, names)
            if isinstance(names["sets"], efdm_jax.PointSets):  # a later block means the data, and not these samples
                names["sets"] = sets


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.stem)
def test_links_lead_somewhere(page):
    for target, anchor in re.findall(r"\]\(([^)#:]*)#?([^):]*)\)", page.read_text()):
        path = page.parent / target if target else page
        assert path.exists(), target
        if anchor:
            headings = re.findall(r"^#+ (.*)", path.read_text(), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings]


def run_example(name, monkeypatch, *arguments):
    monkeypatch.setattr(sys, "argv", [name, *map(str, arguments)])
    return runpy.run_path(str(ROOT / "examples" / f"{name}.py"))


@pytest.mark.slow
def test_ones_own_loop_learns_that_the_centre_follows_the_size(monkeypatch):
    found = run_example("own_loop", monkeypatch, 300)
    assert found["slope"] == pytest.approx(1, abs=0.2)
    assert found["intercept"] + 35 * found["slope"] == pytest.approx(1035, abs=3)


@pytest.mark.slow
def test_ones_own_network_learns_it_too(monkeypatch):
    assert run_example("own_network", monkeypatch, 600)["link"] > 0.8


def test_all_devices_draw_what_one_does(monkeypatch):
    found = run_example("all_devices", monkeypatch, SAVED / "v1-default", 40)
    keys = jax.random.split(jax.random.key(0), len(found["counts"]))
    np.testing.assert_array_equal(found["counts"], jax.jit(jax.vmap(found["points_in_the_first_quadrant"]))(keys))
