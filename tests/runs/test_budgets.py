"""Time before the first step, and memory with many covariates."""

import logging
import threading
import tracemalloc
from types import SimpleNamespace

import jax
import numpy as np
import pytest

import efdm_jax
from efdm_jax import EfdmError
from efdm_jax.configs import find_config
from efdm_jax.runs import budget, choosing, session
from efdm_jax.training import stages
from efdm_jax.training.loop import Trainer
from efdm_jax.training.step import Stepper


@pytest.fixture
def one_core(monkeypatch):
    monkeypatch.setattr(budget, "usable_cores", lambda: 1)
    monkeypatch.setattr(budget.time, "monotonic", lambda: 1000.0)


def timed(minutes):
    config = find_config("events")
    config.train.minutes, config.data.marks = minutes, ("EF",)
    return config


def test_the_time_already_spent_leaves_fewer_buckets(one_core):
    counts = [int(budget.most_buckets(timed(10.0), began=1000 - spent)) for spent in (0, 70, 500)]
    assert counts == [4, 2, 1]


@pytest.mark.parametrize(("minutes", "chosen"), [(4.0, False), (10.0, True)])
def test_the_point_transformer_is_chosen_only_if_it_compiles_in_a_quarter(rng, one_core, monkeypatch, minutes, chosen):
    monkeypatch.setattr(choosing, "dependence_of", lambda *_: 0.95)
    sets = [rng.normal(size=(size, 2)) for size in (229, *rng.poisson(4, 300))]
    assert ("points.size" in choosing.choose(timed(minutes), sets, False, False)[0]) == chosen


def test_the_minutes_count_from_before_the_data_is_read(efdm, table, tmp_path, monkeypatch):
    now, seen = [100.0], []
    monkeypatch.setattr("time.monotonic", lambda: now[0])
    monkeypatch.setattr("efdm_jax.cli.data_flags.read_data", lambda _: now.__setitem__(0, 160.0))

    def train(*arguments):
        seen.append((arguments[-1], now[0]))
        raise EfdmError("Enough.")

    monkeypatch.setattr(session, "train", train)
    efdm("train", f"--workdir={tmp_path / 'run'}", f"--data={table('set,x')}", "--minutes=4")
    assert seen == [(100.0, 160.0)]


def test_a_long_stage_shows_that_it_goes_on(monkeypatch, caplog):
    monkeypatch.setattr(stages, "_QUIET_SECONDS", 0.0)
    shown = threading.Event()
    monkeypatch.setattr(caplog.handler, "flush", shown.set)
    with caplog.at_level(logging.INFO, "efdm_jax"), stages.stage("Compiling"):
        assert shown.wait(60)
    assert "Compiling: " in caplog.text


def test_too_many_covariates_are_refused_at_once(rng):
    with pytest.raises(EfdmError, match="5,000 covariates make 5,000 features"):
        efdm_jax.prepare(list(rng.normal(size=(50, 3, 2))), covariates={"embedding": rng.normal(size=(50, 5000))})


def test_a_covariate_of_100_labels_takes_little_memory(rng, monkeypatch):
    monkeypatch.setattr("efdm_jax.fitting.hidden.fit_counts", lambda *_, **__: None)
    sets, labels = list(rng.normal(size=(1000, 3, 2))), [f"zone {index % 100}" for index in range(1000)]
    tracemalloc.start()
    try:
        efdm_jax.prepare(sets, covariates={"zone": labels}, steps=7500, overrides={"interaction.learn": "no"})
        assert tracemalloc.get_traced_memory()[1] < 0.4e9
    finally:
        tracemalloc.stop()


def test_a_hurried_run_does_not_begin_with_buckets_in_which_it_would_crawl(rng, monkeypatch):
    monkeypatch.setattr(session, "_worth_compiling", lambda *_: True)
    sets = [rng.normal(size=(size, 2)) for size in [40] * 80 + [400] * 12]
    setup = efdm_jax.prepare(sets, config="events:idm", overrides={"reference.components": 1})
    run, batches = setup._run, session.batches_of(setup._run, setup._dataset)
    session.stepper_of(run, batches)
    assert (len(run.buckets), session._first_buckets(run, batches, 1)) == (2, ())
    monkeypatch.setattr(session, "_MOST_SLOWDOWN", 10)
    run.first_buckets = session._first_buckets(run, batches, 1)
    assert run.first_buckets == run.buckets[-1:]
    later = [session._later_buckets(run, batches, took, left=100) for took in (10, 45)]
    assert later == [run.buckets, run.first_buckets]


def test_a_hurried_run_changes_over_to_all_its_buckets_and_is_replayed_exactly(rng, tmp_path, monkeypatch):
    monkeypatch.setattr(session, "_MOST_SLOWDOWN", np.inf)
    monkeypatch.setattr(session, "most_buckets", lambda *_: 1)
    monkeypatch.setattr(session, "_later_buckets", lambda run, *_: run.buckets)
    monkeypatch.setattr(session, "_worth_compiling", lambda *_: True)
    used, steps, change_over = [], Stepper.steps, Trainer.change_over

    def noted(self, state, which, schedule, *more):
        used.extend([len(self.rounds)] * len(which) * bool(schedule and schedule.last < 10**9))
        return steps(self, state, which, schedule, *more)

    def slowly(self, stepper, step):
        change_over(self, stepper, step)
        if step is None:  # as if it were compiled after the third step
            self._coming = stepper, SimpleNamespace(done=lambda: len(used) >= 3, result=self._coming[1].result), None

    monkeypatch.setattr(Stepper, "steps", noted)
    monkeypatch.setattr(Trainer, "change_over", slowly)
    sets = [rng.normal(size=(size, 2)) for size in [3] * 40 + [400] * 6]
    options = {"config": "events:idm", "steps": 8, "overrides": {"train.validation_sets": 16, "network.depth": 1}}
    first = efdm_jax.fit(sets, workdir=tmp_path / "a", **options)._trained
    options["overrides"]["train.replay"] = str(tmp_path / "a")
    again = efdm_jax.fit(sets, **options)._trained
    assert used == ([1] * 3 + [2] * 5) * 2
    jax.tree.map(np.testing.assert_array_equal, first.params, again.params)
