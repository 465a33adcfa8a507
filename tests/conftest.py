import importlib.util
import json
import os
from importlib import metadata
from pathlib import Path

import numpy as np
import pytest

from efdm_jax.cli.process import collect_less_often

collect_less_often()
# For the workers, which have a core each. Threads that wait for a busy core make small fits many times slower.
os.environ.setdefault("OMP_NUM_THREADS", "1")
# Two devices, as the command line has on two cores, so that the tests take the sharded path.
os.environ.setdefault("JAX_NUM_CPU_DEVICES", "2")
# The tests' models are tiny, so compiling outweighs running, and these flags make it several times faster. XLA aborts
# on a flag that it does not know, hence the version.
if importlib.util.find_spec("jax_plugins") is None:
    older = " --xla_cpu_use_fusion_emitters=false --xla_cpu_parallel_codegen_split_count=1"
    more = older * metadata.version("jaxlib").startswith("0.10.") + " --xla_llvm_disable_expensive_passes=true"
    os.environ.setdefault("XLA_FLAGS", f"--xla_backend_optimization_level=0{more}")
if importlib.util.find_spec("hypothesis"):
    from hypothesis import settings

    settings.register_profile("quick", max_examples=40, derandomize=True, deadline=None, database=None)
    settings.load_profile("quick")


# Those that a GPU's image lacks. Where one is not installed, the tests that turn out to need it are skipped.
_EXTRA = "polars shapely pyproj python_calamine pyogrio geopandas xlsxwriter rdkit qm9pack matplotlib hypothesis csep"
_ABSENT = [name for name in (*_EXTRA.split(), "tensorboard") if not importlib.util.find_spec(name)]


def _lacking(text):
    return next((f"It needs {name}." for name in _ABSENT if f"No module named '{name}'" in text), None)


def _skip_if_lacking(report, text):
    if report.failed and (reason := _lacking(text)):
        report.outcome, report.longrepr = "skipped", (report.fspath, 0, reason)
    return report


@pytest.hookimpl(wrapper=True)
def pytest_make_collect_report():
    report = yield
    return _skip_if_lacking(report, report.longreprtext)


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport():
    report = yield
    return _skip_if_lacking(report, report.longreprtext + report.capstderr)


@pytest.fixture(scope="session", autouse=True)
def _share_compiled_code(tmp_path_factory):
    """Compiling takes most of the suite's time, and many tests build the same model."""
    import jax

    own = tmp_path_factory.getbasetemp()
    shared = (own.parent if "PYTEST_XDIST_WORKER" in os.environ else own) / "compiled"
    folder = os.environ.get("JAX_COMPILATION_CACHE_DIR") or str(shared)
    jax.config.update("jax_compilation_cache_dir", folder)
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.1)


@pytest.fixture(scope="session", autouse=True)
def _brief_fits_of_counts():
    """`prepare` would fit them as for a run of five minutes. A test that needs them learned gives `steps`."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("efdm_jax.runs.planning._COUNT_STEPS_A_MINUTE", 10)
        yield


@pytest.fixture(autouse=True)
def _few_outside_checks(monkeypatch):
    """xTB takes long over the jumbles that a tiny model makes."""
    monkeypatch.setattr("efdm_jax.molecules.scores.CHECKED", 1)


@pytest.fixture
def rng():
    return np.random.default_rng(0)


@pytest.fixture
def public_data():
    folder = Path(os.environ.get("EFDM_DATA", Path(__file__).parents[2] / "shared" / "data"))
    if not folder.is_dir():
        pytest.skip("The public event data is absent; set EFDM_DATA to its folder.")
    return folder


@pytest.fixture
def efdm(capsys):
    """Run the command line in this process: gives (exit code, standard output, standard error)."""
    from efdm_jax.cli import main

    def run(*arguments):
        capsys.readouterr()
        code = main([str(argument) for argument in arguments])
        out, err = capsys.readouterr()
        if code and (reason := _lacking(err)):
            pytest.skip(reason)
        return code, out, err

    return run


@pytest.fixture
def table(tmp_path):
    def write(text, name="events.csv"):
        (tmp_path / name).write_bytes(text if isinstance(text, bytes) else text.encode())
        return str(tmp_path / name)

    return write


@pytest.fixture
def inspect(efdm):
    def run(*arguments):
        code, out, err = efdm("inspect", *arguments)
        assert code == 0, err
        return json.loads(out)

    return run


@pytest.fixture
def before_step(monkeypatch):
    """Have `action(state)` run just before a step of training. It may return another state."""
    from efdm_jax.training.step import Stepper

    steps = Stepper.steps

    def arrange(step, action):
        def hooked(self, state, which, schedule, *more):
            if step in which and schedule and schedule.last < 10**9:  # neither validation nor a rehearsal
                monkeypatch.setattr(Stepper, "steps", steps)
                state = action(state) or state
            return steps(self, state, which, schedule, *more)

        monkeypatch.setattr(Stepper, "steps", hooked)

    return arrange
