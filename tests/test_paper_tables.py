"""The commands for the paper's tables, at toy size, and the packaged model of its recipe."""

import jax
import numpy as np
import pandas as pd
import pytest

from efdm_jax import load
from efdm_jax.data.synthetic import synthetic_set
from experiments import paper
from tests.molecules.examples import write_sdf

QUICK = {"synthetic": ("efdm",), "trips": ("idm",), "qm9": ("fddm",), "bent": ("efdm",)}
WHOLE = [
    pytest.param(name, table.methods, marks=pytest.mark.slow) for name, table in paper.TABLES.items() if name != "bent"
]


@pytest.mark.parametrize(("name", "methods"), [*QUICK.items(), *WHOLE])
@pytest.mark.slow
def test_a_table_has_a_row_for_each_method(name, methods, efdm, tmp_path, rng):
    data = write_sdf(tmp_path / "a.sdf") if name == "qm9" else None
    if name == "trips":
        days = np.datetime64("2019-01-01") + rng.integers(30, size=150)
        places = {"StartLongitude": rng.normal(-85.7, 0.02, 150), "StartLatitude": rng.normal(38.2, 0.02, 150)}
        pd.DataFrame({"StartDate": days, **places}).to_csv(data := tmp_path / "trips.csv", index=False)

    def run(*arguments):
        code, _, error = efdm(*arguments)
        assert code == 0, error

    rows = paper.compared(name, "toy", methods, data, tmp_path / "runs", run)["rows"]
    assert [row["label"].lower() for row in rows] == [f"{method}, paper recipe" for method in methods]


def test_the_packaged_model_puts_each_set_where_its_size_belongs(rng):
    sets = load(pretrained="synthetic-paper").sample(jax.random.key(0), 4, steps=40).to_list()
    assert np.ptp([len(points) for points in sets]) > 100
    for points in sets:
        assert np.linalg.norm(points.mean(axis=0) - synthetic_set(rng, len(points)).mean(axis=0)) < 1.5
