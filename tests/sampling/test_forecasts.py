"""Forecasts from a history, on a self-exciting process."""

import json
import logging

import jax
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import efdm_jax
from efdm_jax import EfdmError
from efdm_jax.data.timeline import Records, Timeline
from efdm_jax.evaluation.skill import Grids, crps
from efdm_jax.fitting.clusters import clusters
from efdm_jax.sampling.earlier import periods_to_forecast, read_earlier
from tests import SAVED

KEY = jax.random.key(0)
DAYS = 700


def quakes(days=DAYS):
    """With no record of days 600 to 639. The larger an event, the more aftershocks it has, within hours."""
    rng = np.random.default_rng(0)
    parents, rows = rng.random((2 * days, 3)) * [days, 1, 1], []
    while len(parents):
        excess = rng.exponential(0.5, len(parents)).clip(max=2.5)
        rows.append(np.column_stack([parents, 3 + excess]))
        parents = parents.repeat(rng.poisson(0.1 * np.exp(2 * excess)), axis=0)
        parents += np.column_stack([rng.exponential(0.4, len(parents)), rng.normal(0, 0.01, (len(parents), 2))])
    day, x, y, magnitudes = np.vstack(rows).T
    time = pd.Timestamp("2000-01-01") + pd.to_timedelta(day, "D").floor("s")
    frame = pd.DataFrame({"time": time, "longitude": 10 + x, "latitude": 40 + y, "magnitude": magnitudes})
    return frame[(day < 600) | ((day >= 640) & (day < days))].sort_values("time")


EVENTS = quakes()


def date(day):
    return str(np.datetime64("2000-01-01") + day)


@pytest.fixture(scope="module")
def workdir(tmp_path_factory):
    return tmp_path_factory.mktemp("run")


@pytest.fixture(scope="module")
def model(workdir):
    """The network is barely trained, but the kernels are fitted in full."""
    small = {"network.latents": 2, "network.depth": 1, "network.width": 8, "marks.width": 8, "marks.depth": 1}
    small |= {"data.empty": f"{date(600)}..{date(639)}"}
    small |= {"interaction.learn": "no", "reference.components": 4, "train.validation_sets": 16, "data.slots": 16}
    options = {"marks": ["magnitude"], "covariates": ["weekday"], "with_time": True, "overrides": small}
    return efdm_jax.fit(EVENTS, time="time", every="day", history=10, steps=2, workdir=workdir, **options)


@settings(max_examples=8)
@given(day=st.integers(20, 600) | st.integers(642, DAYS - 1), horizon=st.integers(1, 2))
@pytest.mark.slow
def test_later_rows_have_no_bearing(model, day, horizon):
    earlier = EVENTS[EVENTS.time < date(day)]
    whole, cut = (model.forecast(KEY, rows, 4, start=date(day), horizon=horizon) for rows in (EVENTS, earlier))
    pd.testing.assert_frame_equal(whole, cut, check_exact=True)


def test_a_set_depends_only_on_the_key_its_number_and_its_period(model):
    many = model.forecast(KEY, EVENTS, 9, start=date(660), end=date(662))
    few = model.forecast(KEY, EVENTS.sample(frac=1, random_state=0), 3, start=date(661))
    assert list(few) == ["period", "set", "longitude", "latitude", "magnitude", "hour", "weekday"]
    pd.testing.assert_frame_equal(many.query(f"period == '{date(661)}' and set < 3").reset_index(drop=True), few)
    assert set(few.weekday) == {pd.Timestamp(date(661)).day_name()[:3]}
    assert set(model.forecast(KEY, EVENTS, 2).period) == {date(DAYS)}


def test_a_large_late_event_counts_for_more_and_draws_the_forecast_to_it(model):
    def after(hour, magnitude):
        event = {"time": pd.Timestamp(date(660)) + pd.Timedelta(hours=hour), "longitude": 10.1, "latitude": 40.9}
        rows = pd.concat([EVENTS[EVENTS.time < date(660)], pd.DataFrame([event | {"magnitude": magnitude}])])
        frame = model.forecast(KEY, rows, 200)
        return frame.longitude.count() / 200, np.sum(
            np.hypot(frame.longitude - 10.1, frame.latitude - 40.9) < 0.1
        ) / 200

    large_late, large_early, small_late = after(23.8, 5.4), after(5, 5.4), after(23.8, 3.1)
    assert np.all(np.subtract(large_late, np.maximum(large_early, small_late)) > 1)


def test_a_path_is_fed_by_its_own_events(model):
    frame = model.forecast(KEY, EVENTS, 300, start=date(660), horizon=2)
    counts = frame.groupby(["period", "set"]).longitude.count().unstack()
    assert list(counts.index) == [date(660), date(661)]
    assert np.corrcoef(counts)[0, 1] > 0.15
    first = model.forecast(KEY, EVENTS, 300, start=date(660))
    pd.testing.assert_frame_equal(frame[frame.period == date(660)], first)


def test_a_gap_brings_a_warning_and_a_swarm_goes_past_the_slots(model, caplog):
    swarm = EVENTS[EVENTS.time < date(660)].tail(1).sample(200, replace=True).assign(magnitude=np.linspace(3, 5, 200))
    with caplog.at_level(logging.WARNING):
        assert model.forecast(KEY, EVENTS, 50, start=date(640)).longitude.count() > 50
        assert "follow a gap" in caplog.text
    frame = model.forecast(KEY, pd.concat([EVENTS, swarm]), 50, start=date(660))
    sizes = frame.groupby("set").longitude.count()
    assert sizes.median() > 2 * 16
    assert sizes.value_counts().max() < 8
    assert not frame.duplicated(["longitude", "latitude"]).any()
    assert frame.magnitude.notna().all()


def test_a_town_that_opened_after_training_gets_its_share(model):
    rng, times = np.random.default_rng(0), pd.date_range(date(659) + " 22:00", periods=10, freq="10min")
    places = rng.normal([30, 40.5], 0.01, (len(times), 2))
    town = pd.DataFrame({"time": times, "longitude": places[:, 0], "latitude": places[:, 1], "magnitude": 3.5})

    def near(longitude):
        rows = pd.concat([EVENTS, town.assign(longitude=town.longitude - 30 + longitude)])
        frame = model.forecast(KEY, rows, 500, start=date(660)).dropna()
        assert (frame.longitude.between(9, 12) | (abs(frame.longitude - longitude) < 1)).all()
        return np.mean(np.hypot(frame.longitude - longitude, frame.latitude - 40.5) < 0.1)

    assert near(30) > max(near(10.5) - 0.07, 0.3)


@pytest.mark.parametrize(("empty", "recorded"), [("auto", True), ("drop", False), ("1970-07-20..1970-07-22", False)])
def test_the_past_has_a_gap_only_where_the_user_says_so(empty, recorded):
    options, moments = type("Options", (), {"empty": empty, "every": "day"}), np.r_[:200, 203:300] + 0.5
    past = Records(Timeline(moments, moments[:, None]), options).before(210, 10)
    assert past.tolist() == [True] * 7 + [recorded] * 3


def test_earlier_events_stay_however_far_and_a_new_gap_stops(model):
    run, far = model._trained.run, EVENTS.tail(3).assign(longitude=40.0)
    assert len(read_earlier(run, pd.concat([EVENTS, far])).rows) == len(EVENTS) + 3
    holed = EVENTS[(EVENTS.time < date(660)) | (EVENTS.time >= date(695))]
    with pytest.raises(EfdmError, match=f"no row from {date(660)} to {date(694)}"):
        periods_to_forecast(run, read_earlier(run, holed), None, None)
    assert set(model.forecast(KEY, holed, 2, empty="drop").period) == {date(DAYS)}
    assert len(periods_to_forecast(run, timeline := read_earlier(run, holed, "drop"), None, None)) == 1
    assert not Records(timeline, run.config.data).before(int(timeline.moments[-1]) + 1, 10)[5:].any()


def test_a_file_that_ends_within_a_day_is_not_taken_for_a_quiet_day(model):
    run, times = model._trained.run, pd.date_range(date(0), date(30) + " 08:00", freq="30min")
    timeline = read_earlier(run, EVENTS[: len(times)].assign(time=times))
    assert periods_to_forecast(run, timeline, None, None)[0] == np.datetime64(date(30)).astype(int)
    with pytest.raises(EfdmError, match="part of the way through"):
        periods_to_forecast(run, timeline, date(31), None)


@pytest.mark.parametrize(
    ("events", "options", "message"),
    [
        (EVENTS, {"start": date(DAYS + 60)}, "long before"),
        (EVENTS, {"start": date(2)}, "past is too short"),
        (EVENTS, {"start": date(50), "end": date(40)}, "--to is before"),
        (EVENTS, {"start": "soon"}, "--from"),
        (EVENTS, {"horizon": 0}, "horizon must be"),
        (EVENTS, {"given": {"weekday": "Mon"}}, "cannot be given"),
        (EVENTS.drop(columns="magnitude"), {}, "magnitude"),
        (EVENTS.rename(columns={"longitude": "east"}), {}, "longitude"),
        (EVENTS.assign(latitude=-EVENTS.latitude), {}, "None of these events"),
        (np.zeros((3, 2)), {}, "a frame or a file"),
    ],
)
def test_bad_input_is_refused(model, events, options, message):
    with pytest.raises(EfdmError, match=message):
        model.forecast(KEY, events, 2, **options)


def test_a_run_without_a_history_says_so():
    with pytest.raises(EfdmError, match="--history=K"):
        efdm_jax.load(SAVED / "v2-attributes").forecast(KEY, EVENTS)
    with pytest.raises(EfdmError, match="time"):
        efdm_jax.fit([np.zeros((3, 2))] * 30, history=3, steps=2)


@pytest.mark.filterwarnings("ignore")
def test_pycsep_reads_the_catalogues(model, workdir, efdm, tmp_path):
    csep = pytest.importorskip("csep")
    EVENTS.to_csv(data := tmp_path / "events.csv", index=False)
    flags = f"--workdir={workdir}", f"--data={data}", "--num=40", f"--from={date(660)}", f"--to={date(661)}"
    assert efdm("forecast", *flags, "--csep", f"--out={tmp_path / 'csep'}")[0] == 0
    assert efdm("forecast", *flags, f"--out={tmp_path / 'out.csv'}", f"--report={tmp_path / 'page.html'}")[0] == 0
    assert (tmp_path / "page.html").read_text().count("data:image/png") == 2

    forecast = csep.load_catalog_forecast(str(max((tmp_path / "csep").iterdir())))
    assert str(forecast.start_time.date()) == date(661)
    sets = pd.read_csv(tmp_path / "out.csv").query(f"period == '{date(661)}'").groupby("set")
    for catalogue, (_, rows) in zip(forecast, sets, strict=True):
        rows = rows.dropna().sort_values("hour")
        np.testing.assert_allclose(catalogue.get_magnitudes(), rows.magnitude, atol=1e-4)
        np.testing.assert_allclose(catalogue.get_longitudes(), rows.longitude, atol=1e-4)
        assert all(str(time.date()) == date(661) for time in catalogue.get_datetimes())
    assert efdm("forecast", *flags, f"--out={data}")[0] == 1


@pytest.mark.slow
def test_the_backtest_finds_the_skill(model, workdir, efdm):
    code, out, _ = efdm("evaluate", f"--workdir={workdir}", "--num=20", "--seeds=1")
    scores = json.loads((workdir / "metrics.json").read_text())["backtest"]
    assert (code, "Forecast skill: " in out) == (0, True)
    assert scores["skill"]["model"][-1]["value"] > max(scores["skill"]["recent"][-1]["value"], 0)
    assert scores["dates"][-1] == date(DAYS - 1)
    assert "<h2>Forecasts" in (workdir / "report.html").read_text()


@pytest.mark.slow
def test_with_a_history_early_weights_compete_and_the_best_are_kept():
    log, small = [], {"network.depth": 1, "interaction.learn": "no", "train.validations": 2, "data.slots": 16}
    small["data.empty"] = "drop"
    efdm_jax.fit(EVENTS, time="time", every="day", history=3, steps=600, overrides=small, callback=log.append)
    steps, losses, kept = zip(*((r["step"], r["validation_loss"], r["kept"]) for r in log if "kept" in r), strict=True)
    assert steps == (128, 256, 300, 512, 600)
    assert list(kept) == list(losses == np.minimum.accumulate(losses))


def test_the_score_is_the_fair_crps(rng):
    sets = [rng.random((size, 2)) for size in rng.poisson(9, 8)]
    counts = Grids(np.array([[0, 0], [1, 1]])).counts(sets)
    for cells, score in zip((1, 4, 16), crps(counts[1:], counts[0]), strict=True):
        truth, *roots = (np.sqrt(np.histogram2d(*one.T, cells, [[0, 1], [0, 1]])[0]) for one in sets)
        apart = sum(np.abs(one - other).sum() for one in roots for other in roots) / (2 * 7 * 6)
        assert score == pytest.approx(np.abs(np.array(roots) - truth).sum() / 7 - apart)


def test_clusters_keep_the_mass_and_the_moments(rng):
    places, weights = rng.normal(size=(500, 2)) ** 3, rng.dirichlet(np.ones(500))
    for mass, means, variances in clusters(places, weights, 0.01):
        np.testing.assert_allclose(mass @ means, weights @ places, atol=1e-9)
        np.testing.assert_allclose(mass @ (variances + means**2), weights @ places**2)
    assert mass @ variances.sum(axis=1) < 0.01 * places.var(axis=0).sum()
