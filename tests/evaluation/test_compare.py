"""`efdm compare`, and the trips config."""

import csv
import json
import re
import shutil
from pathlib import Path

import numpy as np
import pytest

from efdm_jax.evaluation.classical import CLASSICAL, KernelEstimate
from efdm_jax.evaluation.published import published_rows
from efdm_jax.evaluation.statistics import STATISTICS
from efdm_jax.report import table
from efdm_jax.sampling.batches import BatchSampler
from efdm_jax.sets import sizes_of
from tests import SAVED
from tests.methods.test_baselines import run_for


def copy_of(fixture, to, **changes):
    """A saved run, with values of run.json changed by their path, as in config__seed=1."""
    record = json.loads((shutil.copytree(SAVED / fixture, to) / "run.json").read_text())
    for path, value in changes.items():
        *parents, key = path.split("__")
        section = record
        for parent in parents:
            section = section[parent]
        section[key] = value
    (to / "run.json").write_text(json.dumps(record))
    return to


@pytest.mark.slow
def test_runs_side_by_side(efdm, tmp_path, monkeypatch):
    hostile = "<i>&$^$_"
    runs = [
        copy_of("v1-idm", tmp_path / "a"),
        copy_of("v1-idm", tmp_path / "b", config__seed=1),
        copy_of("v1-idm", tmp_path / hostile, config__sample__steps=2),
        copy_of("v1-tddm-paper", tmp_path / "jumps"),
    ]
    (runs[0] / "data.npz").unlink()  # one copy of the data is enough
    out = tmp_path / "out"
    arguments = ["compare", *runs, f"--out={out}", "--num=40", "--seeds=2"]
    code, printed, _ = efdm(*arguments)
    assert code == 0
    assert str(out / "comparison.html") in printed

    scores = json.loads((out / "comparison.json").read_text())
    labels = ["IDM: a", f"IDM: {hostile}", "TDDM, paper recipe"]
    assert [(row["label"], len(row["draws"])) for row in scores["rows"]] == list(zip(labels, [4, 2, 2], strict=True))
    means = [draw["unconditional"]["mean"] for draw in scores["rows"][0]["draws"]]
    assert len(set(means)) == 4
    lines = list(csv.DictReader((out / "comparison.csv").open()))
    assert [line["method"] for line in lines] == [*labels, *CLASSICAL, "Noise floor"]
    assert float(lines[0]["unconditional_mean"]) == pytest.approx(np.mean(means))
    assert float(lines[0]["unconditional_mean_sd"]) == pytest.approx(np.std(means, ddof=1))
    assert [line["passes"] for line in lines[:2]] == ["32", "2"]

    page, latex = (out / "comparison.html").read_text(), (out / "comparison.tex").read_text()
    assert "<i>" not in page
    assert f"{np.mean(means):.4f}" in page
    assert [source[:14] for source in re.findall(r'src="([^"]*)', page)] == ["data:image/png"] * 2
    assert r"IDM: \textless{}i\textgreater{}\&\$\textasciicircum{}\$\_" in latex
    assert {len(re.findall(r"(?<!\\)&", line)) for line in latex.splitlines() if line.startswith(("IDM", "Noise"))} == {
        12
    }

    monkeypatch.setattr(BatchSampler, "sets", lambda *_: pytest.fail("The samples were not kept."))
    assert efdm(*arguments)[0] == 0
    assert json.loads((out / "comparison.json").read_text()) == scores


def test_the_classical_models_have_the_datas_density_and_their_own_sizes(rng):
    def blobs(count):
        return [rng.normal(rng.choice([-1.0, 1.0], (size, 1)), 0.05) for size in [10, 50] * count]

    estimate = KernelEstimate(run_for("idm", [10, 50] * 20), blobs(40), blobs(10))
    poisson, real = (estimate.sets(0, 1000, poisson) for poisson in (True, False))
    assert (sizes_of(poisson).mean(), sizes_of(poisson).var()) == pytest.approx((30, 30), rel=0.1)
    assert set(sizes_of(real)) == {10, 50}
    for points in map(np.concatenate, (poisson, real)):
        assert np.mean(points > 0) == pytest.approx(0.5, abs=0.03)
        assert (np.abs(points).mean(), np.abs(points).std()) == pytest.approx((1, 0.05), abs=0.01)


def test_a_baseline_has_a_report(efdm, tmp_path):
    run = copy_of("v1-tddm-paper", tmp_path / "run")
    assert efdm("evaluate", f"--workdir={run}", "--num=40", "--seeds=1")[0] == 0
    assert "adds points" in (run / "report.html").read_text()


def test_runs_that_cannot_be_compared(efdm, tmp_path):
    run, out = SAVED / "v1-idm", f"--out={tmp_path / 'out'}"
    other, bare = copy_of("v1-idm", tmp_path / "other", data_fingerprint="0"), copy_of("v1-idm", tmp_path / "bare")
    (bare / "data.npz").unlink()
    for arguments, message in [
        ([out], "Name the runs"),
        ([run, run, out], "named twice"),
        ([run, other, out], "other data"),
        ([run, tmp_path, out], "holds no run"),
        ([bare, out], "data.npz"),
        ([run, f"--out={run / 'run.json'}"], "needs a directory"),
    ]:
        code, _, error = efdm("compare", *arguments)
        assert code == 1
        assert message in error
    assert not (tmp_path / "out").exists()


def scores_of(value, spread, empty_bins=()):
    def side(figure):
        return {"size_w1": figure} | {
            kind: dict.fromkeys(STATISTICS, figure) for kind in ("conditional", "unconditional")
        }

    return {"mean": side(value), "spread": side(spread), "draws": [{"empty_bins": empty_bins}]}


def test_a_lead_within_the_spread_is_no_win():
    rows = [scores_of(1.0, 0.1), scores_of(1.05, None), scores_of(1.3, 0.1), scores_of(0.2, 0.0, [80])]
    rows = [row | {"label": "x"} for row in [*rows, scores_of(None, None)]]
    lines = table.sections({"rows": rows, "floor": scores_of(0.5, 0.01), "published": []})[0]
    assert [line.cells[1].best for line in lines] == [True, True, False, False, False]  # an empty bin cannot win
    assert [line.cells[6].best for line in lines] == [False, False, False, True, False]


def test_the_papers_rows_stand_only_beside_its_data():
    trips = {"source": "trips", "keep": 0.1, "bounds": ()}
    assert published_rows(trips, 434_582)[0]["conditional"]["kurt"] == 0.8623
    assert published_rows(trips, 32_962) == []
    assert published_rows(trips | {"source": "synthetic", "keep": 1.0}, 0)[4]["unconditional"]["nn1"] == 0.0617
    assert published_rows(trips | {"source": "synthetic"}, 0) == []


def test_trips_reads_the_citys_format(efdm, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    code, _, error = efdm("inspect", "--config=trips")
    assert code == 1
    assert "data.louisvilleky.gov" in error

    rows = ["TripID,StartDate,StartTime,EndDate,EndTime,StartLatitude,StartLongitude,EndLatitude,EndLongitude"]
    for day, trips in [(1, 100), (2, 200), (9, 300)]:
        for trip in range(trips):
            clock = "24:00" if trip < 50 else "08:15"
            rows.append(f"a,2019-08-0{day},{clock},2019-08-0{day},24:00,38.2{trip % 10},-85.75,0,0")
    rows += ["a,2019-08-01,08:15,,,25.775,-122.657,,", "a,2019-08-02,24:00,,,45.573,-73.969,,"]
    Path("DocklessTripOpenData_9.csv").write_text("\n".join(rows))
    found = json.loads(efdm("inspect", "--config=trips:tddm,paper")[1])
    assert (found["sets"], found["size"]) == (3, {"min": 10, "median": 20, "max": 30})
    assert found["dropped"] == {"outside the bounds": 2, "thinned by --keep": 540}


def test_trips_takes_another_file(efdm, public_data):
    found = json.loads(efdm("inspect", "--config=trips", f"--data={public_data / 'louisville_2020.csv'}")[1])
    assert (found["sets"], found["size"]["max"], found["dropped"]["outside the bounds"]) == (125, 106, 5)
