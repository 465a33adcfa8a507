"""Given sizes, covariates, completion, marks, times and a window, on data with known answers."""

import json
import logging

import jax
import numpy as np
import pandas as pd
import pytest
import shapely

import efdm_jax
from efdm_jax import EfdmError
from tests import SAVED

KEY = jax.random.key(0)
WINDOW = shapely.box(-6, -6, 6, 6).difference(shapely.box(-0.5, -0.5, 0.5, 0.5))
WEST = [-np.inf, -np.inf, 0, np.inf]
FORMULA = "=1+1, or $x$ <b>"


def events():
    """Weekends are large and tall, other days small and wide. Rain moves a set north. Marks follow the side."""
    rng, days = np.random.default_rng(0), []
    for day in pd.date_range("2020-01-01", periods=700):
        weekend, rain = day.weekday() >= 5, rng.uniform(0, 10)
        size = rng.integers(28, 33) if weekend else rng.integers(8, 13)
        points = rng.normal(size=(3 * size, 2)) * ([0.6, 1.5] if weekend else [2.0, 0.5]) + [0, 0.2 * rain - 1]
        x, y = points[shapely.contains_xy(WINDOW, points)][:size].T
        kind = np.where(rng.random(size) < 0.04, "rare", np.where(x > 0, "east", FORMULA))
        time = day + pd.to_timedelta(rng.normal(15 if weekend else 8, 1, size), "h")
        weight = np.round(rng.exponential(np.where(x > 0, 4, 1)), 1)
        days.append(pd.DataFrame({"time": time, "x": x, "y": y, "kind": kind, "weight": weight, "rain": rain}))
    return pd.concat(days)


@pytest.fixture(scope="module")
def workdir(tmp_path_factory):
    return tmp_path_factory.mktemp("run")


def fit(steps, overrides, workdir=None):
    extras = {"marks": ["kind", "weight"], "covariates": ["weekday", "rain"], "with_time": True, "window": WINDOW}
    overrides = overrides | {"interaction.learn": "no", "train.validations": 4, "reference.components": 16}
    return efdm_jax.fit(events(), time="time", every="day", steps=steps, workdir=workdir, overrides=overrides, **extras)


@pytest.fixture(scope="module")
def model(workdir):
    """Small and barely trained, for what must hold whatever the weights."""
    small = {"network.latents": 4, "network.depth": 1, "network.width": 16, "marks.width": 8, "marks.depth": 1}
    return fit(40, small | {"sample.steps": 4, "train.validation_sets": 16}, workdir)


@pytest.fixture(scope="module")
def trained():
    return fit(900, {})


@pytest.mark.slow
def test_covariates_set_the_size_the_shape_and_the_time(trained):
    for day, size, deviation, hour in (("Sat", 30, 0.6, 15), ("tue", 10, 2.0, 8)):
        frame = trained.sample_frame(KEY, 100, given={"weekday": day})
        assert set(frame.weekday) == {day.title()}
        assert len(frame) / 100 == pytest.approx(size, abs=2.5)
        assert frame.x.std() == pytest.approx(deviation, rel=0.3)
        assert frame.hour.median() == pytest.approx(hour, abs=1)
        assert frame.rain.std() > 2
    dry, wet = (trained.sample_frame(KEY, 100, given={"rain": rain}) for rain in (1, 9))
    assert wet.y.mean() - dry.y.mean() == pytest.approx(1.6, abs=0.4)
    assert set(wet.rain) == {9}
    assert wet.weekday.nunique() == 7


@pytest.mark.slow
def test_marks_have_their_law_and_follow_the_place(trained):
    sets = trained.sample(KEY, 400)
    east, kind, weight = sets.points[sets.mask][:, 0] > 0, *(sets.marks[name][sets.mask] for name in ("kind", "weight"))
    assert np.mean(kind == "rare") == pytest.approx(0.04, abs=0.015)
    assert min(np.mean(kind[east] == "east"), np.mean(kind[~east] == FORMULA)) > 0.85
    np.testing.assert_allclose([weight[east].mean(), weight[~east].mean()], [4, 1], rtol=0.25)
    assert weight.min() == 0
    np.testing.assert_array_equal(weight, weight.round(1))
    assert sets.covariates["weekday"].shape == (400,)


@pytest.mark.slow
def test_no_point_is_outside_the_window_and_none_is_dropped_for_it(model):
    sets = model.sample(KEY, 200, size=30)
    assert shapely.intersects_xy(WINDOW, sets.points[sets.mask]).all()
    assert set(sets.sizes) == {30}


def test_a_size_is_exact_and_brings_its_covariates(model):
    large = model.sample(KEY, 100, size=(29, 31))
    assert set(large.sizes) == {29, 30, 31}
    assert np.isin(large.covariates["weekday"], ["Sat", "Sun"]).mean() > 0.9
    assert not model.sample(KEY, 2, size=0).mask.any()


@pytest.mark.slow
def test_a_size_brings_its_shape(trained):
    large, small = trained.sample(KEY, 100, size=(29, 31)), trained.sample(KEY, 100, size=10)
    assert large.points[large.mask][:, 0].std() < 0.5 * small.points[small.mask][:, 0].std()


def test_completion_keeps_what_was_seen_and_adds_only_elsewhere(model):
    observed = np.array([[-1.0, 1.0], [-2.5, 0.1], [-0.7, -0.9]])
    sets = model.sample(KEY, 20, observed=observed, region=WEST).to_list()
    assert all(np.array_equal(points[:3], observed) for points in sets)
    rest = np.concatenate([points[3:] for points in sets])
    assert rest[:, 0].min() > 0
    assert shapely.intersects_xy(WINDOW, rest).all()
    assert set(model.sample(KEY, 9, observed=observed, region=WEST, size=11).sizes) == {11}
    assert (model.sample_frame(KEY, 9, observed=[], region=WEST).x.dropna() > 0).all()


def test_a_region_may_be_a_polygon(model):
    triangle = shapely.Polygon([(-6, -6), (6, -6), (-6, 6)])
    sets = model.sample(KEY, 20, observed=[[-2.0, 1.0]], region=triangle).to_list()
    assert all(points[0].tolist() == [-2, 1] for points in sets)
    rest = np.concatenate([points[1:] for points in sets])
    assert len(rest) > 20
    assert not shapely.intersects_xy(triangle, rest).any()


def test_the_rest_of_a_day_comes_after_what_was_seen(model):
    morning = events().query("time < '2020-01-01 08:00'")
    frame = model.sample_frame(KEY, 20, observed=morning, until="8:00")
    seen = frame.groupby("set").cumcount() < len(morning)
    hours = (morning.time - pd.Timestamp("2020-01-01")) / pd.Timedelta("1h")
    np.testing.assert_allclose(frame.hour[seen], np.tile(hours, 20), atol=1e-3)
    assert frame.hour[~seen].min() >= 8
    with pytest.raises(EfdmError, match="come after hour 1"):
        model.sample(KEY, 1, observed=morning, until=1)


@pytest.mark.slow
def test_completion_infers_the_rest(trained):
    rng = np.random.default_rng(1)
    for seen, hidden, deviations in ((15, 15, [0.6, 1.5]), (5, 5, [2.0, 0.5])):
        points = rng.normal(size=(99, 2)) * deviations
        observed = points[(points[:, 0] < 0) & shapely.contains_xy(WINDOW, points)][:seen]
        sets = trained.sample(KEY, 50, observed=observed, region=WEST).to_list()
        assert all(np.array_equal(points[:seen], observed) and (points[seen:, 0] > 0).all() for points in sets)
        rest = np.concatenate([points[seen:] for points in sets])
        assert len(rest) / 50 == pytest.approx(hidden, abs=3)
        assert len(np.unique(rest, axis=0)) > 0.98 * len(rest)


@pytest.mark.parametrize(
    "question", [{}, {"size": (8, 30)}, {"observed": [[-1.0, 1.0]] * 4, "region": WEST}], ids=["free", "size", "seen"]
)
def test_an_answer_depends_only_on_the_key_and_its_index(model, question):
    many = model.sample_frame(KEY, 120, **question)
    pd.testing.assert_frame_equal(model.sample_frame(KEY, 3, **question), many[many.set < 3])


def test_the_command_line_completes_a_file_with_its_marks(model, workdir, efdm, table, tmp_path):
    seen, out = table("x;y;kind;weight\n-1,25;0,1;rare;123,456\n-2,5;0;;\n"), tmp_path / "out.csv"
    flags = f"--observed={seen}", "--region=-6,-6,-1,6", "--given=weekday=Mon,rain=2.5", "--size=9..10"
    assert efdm("sample", f"--workdir={workdir}", "--num=5", f"--out={out}", *flags)[0] == 0
    frame = pd.read_csv(out)
    assert list(frame) == ["set", "x", "y", "kind", "weight", "hour", "weekday", "rain"]
    first = frame.groupby("set").first()[["x", "y", "kind", "weight", "weekday", "rain"]]
    assert first.to_numpy().tolist() == [[-1.25, 0.1, "rare", 123.456, "Mon", 2.5]] * 5
    assert frame.notna().all(axis=None)
    assert frame.kind.isin(["east", "rare", f"'{FORMULA}"]).all()


@pytest.mark.slow
def test_the_report_shows_spacing_marks_and_covariates(model, workdir, efdm):
    assert efdm("evaluate", f"--workdir={workdir}", "--num=100", "--seeds=1")[0] == 0
    page = (workdir / "report.html").read_text()
    assert all(title in page for title in ("Ripley", "Marks", "Sizes by covariate", "to expect where"))
    found = json.loads((workdir / "metrics.json").read_text())["likelihood"]
    assert f"log-density of {found['model']:,.1f}" in page
    assert found["model"] > found["poisson"] + 1  # it knows the weekday's size, which the Poisson fit does not


@pytest.mark.slow
def test_the_spacing_of_a_trained_model_is_the_datas(trained, efdm, tmp_path):
    trained.save(tmp_path / "run", with_data=True)
    assert efdm("evaluate", f"--workdir={tmp_path / 'run'}", "--num=100", "--seeds=1")[0] == 0
    curve = json.loads((tmp_path / "run/metrics.json").read_text())["spacing"]["G"]
    np.testing.assert_allclose(curve["model"], curve["train"], atol=0.1)


@pytest.mark.parametrize(
    ("question", "message"),
    [
        ({"given": {"weekday": "Saturday"}}, "Choose from: Mon, Tue, Wed, Thu, Fri, Sat, Sun"),
        ({"given": {"rian": 1}}, "Did you mean 'rain'"),
        ({"given": {"rain": "wet"}}, "rain is a number"),
        ({"size": 33}, "at most 32 points"),
        ({"size": (9, 8)}, "rising range"),
        ({"size": -1}, "whole number"),
        ({"region": WEST}, "go together"),
        ({"observed": [[1.0, 1.0]], "region": WEST}, r"\(1, 1\), lie outside the region"),
        ({"observed": [[-0.1, 0.0]], "region": WEST}, "outside the window"),
        ({"observed": [[-1.0, 1.0]], "region": [0, 1]}, "needs 4: min_x,min_y,max_x,max_y"),
        ({"observed": [[-1.0, 1.0]] * 9, "region": WEST, "size": 8}, "9 points were observed"),
        ({"observed": pd.DataFrame({"set": [0, 1], "x": -1, "y": 1}), "region": WEST}, "holds 2 sets"),
        ({"observed": pd.DataFrame({"x": [-1], "y": "?"}), "region": WEST}, "no number"),
    ],
)
def test_a_question_that_cannot_be_answered_is_refused(model, question, message):
    with pytest.raises(EfdmError, match=message):
        model.sample(KEY, 1, **question)


def test_a_guess_brings_a_warning(model, caplog):
    with caplog.at_level(logging.WARNING, "efdm_jax"):
        model.sample(KEY, 1, size=10, given={"rain": 5})
        assert not caplog.text
        model.sample(KEY, 1, size=1, given={"rain": 50})
    assert "rare or absent" in caplog.text
    assert "50 counts as the nearer end" in caplog.text


def test_runs_of_format_1_take_a_size_or_say_why_not():
    for name in ("v1-default", "v1-fddm"):
        assert efdm_jax.load(SAVED / name).sample(KEY, 3, size=6).sizes.tolist() == [6] * 3
    with pytest.raises(EfdmError, match="this run's method is TDDM"):
        efdm_jax.load(SAVED / "v1-tddm").sample(KEY, 1, size=3)
    with pytest.raises(EfdmError, match="train one with --covariates=rain"):
        efdm_jax.load(SAVED / "v1-default").sample(KEY, 1, given={"rain": 1})


def test_a_run_that_never_saw_known_points_completes_a_set_from_its_own(monkeypatch):
    model = efdm_jax.load(SAVED / "v1-default")
    monkeypatch.setattr("efdm_jax.legacy.pooled._POOL_RANGE", (100, 100))
    sets = model.sample(KEY, 10, observed=[[5.0, 6.0], [5.5, 6.5]], region=[0, 0, 6, 20], steps=4).to_list()
    assert all(points[:2].tolist() == [[5, 6], [5.5, 6.5]] and (points[2:, 0] > 6).all() for points in sets)
    assert np.mean(list(map(len, sets))) > 3


def test_an_edit_keeps_the_covariates_and_a_weak_one_stays_near_the_marks(model):
    old = model.sample(KEY, 30)
    same, new = (model.edit(KEY, old, strength, steps=8) for strength in (0, 0.1))
    jax.tree.map(np.testing.assert_array_equal, (same.to_list(), same.covariates), (old.to_list(), old.covariates))
    jax.tree.map(np.testing.assert_array_equal, new.covariates, old.covariates)

    def moved(sets):
        before, after = (np.where(one.mask, one.marks["hour"], np.nan) for one in (old, sets))
        return np.nanmedian(np.fmin.reduce(np.abs(after[:, :, None] - before[:, None]), axis=-1))

    assert 0 < moved(new) < 0.5 * moved(model.sample(jax.random.key(1), 30))
    assert shapely.intersects_xy(WINDOW, new.points[new.mask]).all()
    with pytest.raises(EfdmError, match="needs the covariate 'weekday'"):
        model.edit(KEY, old.to_list())


def test_a_file_is_scored_with_its_labels_and_covariates(model, workdir, efdm, tmp_path):
    rows = events().query("time < '2020-01-21'")
    tuesday = rows[rows.time.dt.day == 4].assign(time=pd.Timestamp("2020-01-21 08:00"))  # with a Saturday's points
    pd.concat([rows, tuesday]).to_csv(data := tmp_path / "days.csv", index=False)
    flags = f"--workdir={workdir}", f"--data={data}", "--draws=8", f"--report={tmp_path}/odd.html"
    assert "most unusual is 2020-01-21" in efdm("score", *flags, f"--out={tmp_path}/scores.csv")[1]
    scores = pd.read_csv(tmp_path / "scores.csv", index_col="set")
    assert scores["size"].tolist() == [*rows.groupby(rows.time.dt.day).size(), len(tuesday)]
    assert (scores.unusual_size["2020-01-21"], scores.unusual_size["2020-01-04"] < 1) == (1, True)
    assert "2020-01-21" in (tmp_path / "odd.html").read_text()
    assert "which is an input" in efdm("score", *flags, f"--out={data}")[2]


def test_another_window_is_another_run(model, workdir):
    extras = {"marks": ["kind", "weight"], "covariates": ["weekday", "rain"], "with_time": True}
    with pytest.raises(EfdmError, match="the window is not the same"):
        efdm_jax.fit(events(), time="time", every="day", workdir=workdir, window=WINDOW.buffer(0.1), **extras)


@pytest.mark.parametrize("config", ["events:fddm", "events:idm"])
@pytest.mark.slow
def test_arrays_take_marks_or_covariates_alone(config, rng):
    sets = [rng.random((size, 1)) for size in [2, 9] * 30]
    extras = {"marks": {"tag": [["a"] * len(one) for one in sets]}}
    if config.endswith("fddm"):
        extras = {"covariates": {"day": ["quiet", "busy"] * 30}}
    model = efdm_jax.fit(sets, steps=2, config=config, overrides={"train.validation_sets": 16}, **extras)
    if "marks" in extras:
        drawn = model.sample(KEY, 5)
        assert set(drawn.marks["tag"][drawn.mask]) == {"a"}
    else:
        assert np.mean(model.sample(KEY, 50, given={"day": "busy"}).sizes == 9) > 0.9
