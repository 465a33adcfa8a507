"""Fixed splits."""

import numpy as np
import pandas as pd
import pytest

import efdm_jax
from efdm_jax import EfdmError

DAYS = pd.date_range("2020-01-01", periods=40)


def frame(labels=None):
    """A day's points lie at its number. Day 3 has none."""
    day = np.repeat(np.delete(np.arange(40), 3), 2)
    columns = {"time": DAYS[day], "x": day + np.resize([0.1, 0.2], len(day))}
    return pd.DataFrame(columns | ({} if labels is None else {"fold": np.array(labels, object)[day]}))


def days_by_part(data, **options):
    options = {"time": "time", "every": "day", "overrides": {"data.empty": "keep"}} | options
    dataset = efdm_jax.prepare(data, **options)._dataset
    parts = dataset.train, dataset.validation, dataset.test
    return [sorted(int(rows[0, 0]) if len(rows) else 3 for rows in part) for part in parts]


def test_a_column_fixes_the_split_and_is_no_coordinate(inspect, tmp_path):
    data = frame(["Train", "train", "val", "val", "test"] * 8)
    expected = [[day for day in range(40) if day % 5 in rests] for rests in ((0, 1), (2, 3), (4,))]
    assert days_by_part(data, split="fold") == expected
    data.to_csv(tmp_path / "a.csv", index=False)
    found = inspect(f"--data={tmp_path}/a.csv", "--time=time", "--every=day", "--empty=keep", "--split=fold")
    assert (found["split"], list(found["coords"])) == ({"train": 16, "validation": 16, "test": 8}, ["x"])


def test_a_missing_part_is_held_out_of_the_training_sets():
    train, validation, test = days_by_part(frame(["train"] * 20 + ["test"] * 20), split="fold")
    assert (sorted(train + validation), len(validation), test) == (list(range(20)), 3, list(range(20, 40)))


def test_later_periods_test_and_those_just_before_validate():
    assert days_by_part(frame(), test_from="2020-01-21") == [list(range(17)), [17, 18, 19], list(range(20, 40))]
    # The 29th is a Wednesday, so its whole week is tested.
    assert days_by_part(frame(), test_from=DAYS[28], every="week") == [[0, 5, 12], [19], [26, 33]]


def test_covariates_stay_with_their_sets():
    sets = [np.full((3, 1), float(index)) for index in range(12)]
    dataset = efdm_jax.prepare(sets, covariates={"index": range(12)}, split=["test", "train", "dev"] * 4)._dataset
    assert sorted(dataset.covariates["test"][:, 0]) == [0, 3, 6, 9]
    assert dataset.covariates["train"][:, 0].tolist() == [rows[0, 0] for rows in dataset.train]


@pytest.mark.parametrize(
    ("data", "options", "message"),
    [
        (frame(["train", "holdout"] * 20), {"split": "fold"}, "holds 'holdout'"),
        (frame(["train", None] * 20), {"split": "fold"}, "19 set.*such as that of 2020-01-02, have no value"),
        (frame(["train", "test"] * 20), {"split": "fold", "every": "week"}, "split 'fold' is both"),
        (frame(["test"] * 40), {"split": "fold"}, "training sets hold fewer"),
        (frame(), {"split": "fold"}, "no column 'fold'"),
        (frame(), {"test_from": "21/1/2020"}, "must be a date such as"),
        (frame(), {"test_from": "2021-01-01"}, "runs from 2020-01-01 to 2020-02-09"),
        (frame(), {"test_from": "2020-01-21", "split": "fold"}, "not both"),
        (frame(), {"test_from": "2020-01-21", "time": None, "every": None, "set": "time"}, "Add --time"),
    ],
)
def test_a_split_that_cannot_serve_is_refused(data, options, message):
    with pytest.raises(EfdmError, match=message):
        days_by_part(data, **options)
