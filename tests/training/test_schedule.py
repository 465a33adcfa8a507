"""Schedules, and a clock that is told the time."""

import types

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from efdm_jax.training import clock
from efdm_jax.training.schedule import Schedule


@given(st.lists(st.tuples(st.integers(1, 30), st.integers(31, 90)), max_size=5), st.integers(1, 9))
def test_progress_rises_to_one_and_is_validated_there_whatever_the_knots(changes, validations):
    schedule, step = Schedule([(7, 70)]), 7
    for wait, left in changes:
        schedule.end_at(step := step + wait, step + left)
    progress = [np.divide(*schedule.pace(step)) for step in range(7, schedule.last + 1)]
    assert (progress[0], progress[-1]) == pytest.approx((0, 1))
    assert (np.diff(progress) > 0).all()

    stops = [(7, False)]
    while stops[-1][0] < schedule.last:
        stops.append(schedule.next_stop(stops[-1][0], validations, None))
    assert stops[-1] == (schedule.last, True)
    assert {at for at, _ in schedule.knots} <= {at for at, _ in stops}
    assert sum(validating for _, validating in stops) == validations


@pytest.mark.parametrize(("steps", "count"), [(10, 1), (50, 2), (1000, 4), (4800, 10), (100_000, 16)])
def test_a_short_stage_validates_less_often(steps, count):
    assert Schedule([(0, steps)]).next_stop(0, 16, 24) == (steps // count, True)


@pytest.mark.parametrize("later_rate", [100, 50, 10, 400])
def test_the_last_step_comes_just_before_the_limit_when_the_speed_changes(monkeypatch, later_rate):
    now = [9.0]
    monkeypatch.setattr(clock, "time", types.SimpleNamespace(monotonic=lambda: now[0]))
    limit = clock.Clock(0.0, 120.0)
    limit.note(8.0, -100)
    step, (left, ahead) = 0, limit.look(0)
    while left > ahead:
        step, now[0] = step + ahead, now[0] + ahead / (100 if now[0] < 60 else later_rate)
        left, ahead = limit.look(step)
    assert 110 < now[0] < 120
