"""What works with the JAX stack alone, as on a GPU's image."""

import subprocess
import sys

import pytest

from tests import ROOT

ABSENT = ["polars", "shapely", "pyproj", "python_calamine", "rdkit", "qm9pack", "pyogrio", "matplotlib", "jinja2"]
START = f"""
import sys

class Absent:
    def find_spec(self, name, *_):
        if name in {ABSENT}:
            raise ModuleNotFoundError(name)

sys.meta_path.insert(0, Absent())
import jax, numpy as np, pytest, efdm_jax
key, rng = jax.random.key(0), np.random.default_rng(0)
"""


def run_bare(code, *arguments):
    subprocess.run([sys.executable, "-c", START + code, *map(str, arguments)], cwd=ROOT, check=True)


def test_arrays_are_prepared_and_saved_and_a_step_that_needs_more_says_what(tmp_path):
    code = """
sets = [rng.normal(size=(size, 2)) for size in rng.integers(2, 6, 20)]
marks, covariates = {"kind": [rng.choice(["a", "b"], len(one)) for one in sets]}, {"rain": rng.random(20)}
setup = efdm_jax.prepare(sets, marks=marks, covariates=covariates, config="events:idm", steps=2)
setup.model(jax.tree.map(lambda one: np.zeros(one.shape, one.dtype), setup._run.weight_shapes)).save(sys.argv[1])
assert efdm_jax.load(sys.argv[1]).levels == {"kind": ("a", "b")}
assert efdm_jax.load(pretrained="qm9").types[:2] == ("H", "C")
with pytest.raises(efdm_jax.EfdmError, match="needs shapely.*pip install shapely"):
    efdm_jax.prepare(sets, window="area.geojson")
import pandas
with pytest.raises(efdm_jax.EfdmError, match="needs polars"):
    efdm_jax.prepare(pandas.DataFrame({"set": [1], "x": [2]}))
"""
    run_bare(code, tmp_path / "model")


@pytest.mark.slow
def test_arrays_are_learned_and_molecules_drawn(tmp_path):
    code = """
sets = [rng.normal(size=(size, 2)) for size in rng.integers(2, 6, 20)]
marks = {"kind": [rng.choice(["a", "b"], len(one)) for one in sets]}
drawn = efdm_jax.fit(sets, marks=marks, steps=2, workdir=sys.argv[1]).sample(key, 8)
assert set(drawn.marks["kind"][drawn.mask]) == {"a", "b"}
assert efdm_jax.load(pretrained="qm9").sample(key, 2, steps=4).sizes.min() > 3
"""
    run_bare(code, tmp_path / "run")
