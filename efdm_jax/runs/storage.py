"""The run directory. docs/runs.md describes the format. Nothing in it is code or a pickle."""

import contextlib
import dataclasses
import functools
import hashlib
import importlib
import json
import logging
import zipfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import jax
import numpy as np
from ml_collections import ConfigDict

from efdm_jax.data.dataset import Dataset
from efdm_jax.data.geography import Seam
from efdm_jax.data.window import Window
from efdm_jax.diffusion.reference import Reference
from efdm_jax.diffusion.typed import Typing
from efdm_jax.errors import EfdmError, unknown
from efdm_jax.fitting.counts import CountNetwork
from efdm_jax.fitting.covariates import Covariates
from efdm_jax.fitting.hidden import HiddenCount
from efdm_jax.fitting.history import History
from efdm_jax.fitting.space import Space
from efdm_jax.fitting.ties import Ties
from efdm_jax.libraries import filelock
from efdm_jax.methods.protocol import DataSummary
from efdm_jax.networks.protocol import Network, Params
from efdm_jax.runs.own_network import check_given
from efdm_jax.runs.run import Run, marks_type
from efdm_jax.tables.attributes import Column
from efdm_jax.tables.files import local_path, remove_scratch, replacing, write_json
from efdm_jax.training.checkpoints import Checkpoints
from efdm_jax.training.history import Record, read_history, write_history

log = logging.getLogger(__name__)

FORMAT_VERSION = 6
_PRETRAINED = Path(__file__).parents[1] / "pretrained"


@dataclasses.dataclass(frozen=True)
class Trained:
    run: Run
    params: Params
    step: int
    history: list[Record]
    dataset: Dataset | None


class RunDirectory:
    def __init__(self, path: Path, network: Network | None = None) -> None:
        self.path, self._network = local_path(path), network
        self.checkpoints = Checkpoints(self.path / "checkpoints")
        self.log = self.path / "log.jsonl"
        self._record = self.path / "run.json"
        self._constants = self.path / "constants.npz"
        self._data = self.path / "data.npz"

    def holds_run(self) -> bool:
        return self._record.is_file()

    def check_free(self) -> None:
        """Other files may lie here, but none that a run would overwrite."""
        if self.path.exists() and not self.path.is_dir():
            raise EfdmError(f"{self.path} is a file. A run needs a directory.")
        for name in (
            "run.json",
            "constants.npz",
            "data.npz",
            "log.jsonl",
            "checkpoints",
            "metrics.json",
            "report.html",
        ):
            if (self.path / name).exists():
                raise EfdmError(f"{self.path} already holds {name}. Choose another directory, or delete this one.")

    @contextlib.contextmanager
    def locked(self) -> Iterator[None]:
        """One writer at a time. The system lets go of the lock when its holder dies, so none is ever stale."""
        if not self.holds_run():
            self.check_free()
        self.path.mkdir(parents=True, exist_ok=True)
        lock = filelock.FileLock(self.path / "trainer.lock")
        try:
            lock.acquire(timeout=0)
        except filelock.Timeout as error:
            raise EfdmError(
                f"Another process is training in {self.path}. Wait for it or stop it, or choose another directory."
            ) from error
        try:
            for path in (self._record, self._constants, self._data, self.log):
                remove_scratch(self.path, path.name)
            yield
        finally:
            lock.release()

    def write_record(self, run: Run) -> None:
        record = {
            "format_version": FORMAT_VERSION,
            "steps": run.steps,
            "stages": run.stages,
            "schedule": run.knots,
            "buckets": run.buckets,
            "first_buckets": run.first_buckets,
            "first_steps": run.first_steps,
            "seam": run.seam and run.seam._asdict(),
            "crs": run.crs,
            "coords": run.coords,
            "types": run.types,
            "window": run.window and run.window.text,
            "marks": [column._asdict() for column in run.marks.columns],
            "covariates": [column._asdict() for column in run.covariates.columns],
            "properties": run.properties,
            "slots": run.summary.slots,
            "finest_scale": run.summary.finest_scale,
            "weight_shapes": _shapes_digest(run),
            "data_fingerprint": run.fingerprint,
            "data": run.account,
            "config": run.config.to_dict(),
            "asked": run.asked,
        }
        write_json(self._record, record)

    def write_run(self, run: Run, dataset: Dataset | None) -> None:
        """The record goes first: it marks the directory as a run's, and the rest can be made again from the data."""
        self.write_record(run)
        self.write_constants(run)
        if dataset is not None:
            _write_arrays(self._data, dataset.to_arrays())

    def write_constants(self, run: Run) -> None:
        sizes = {"size_knots": run.summary.size_knots, "size_law": run.summary.size_law}
        fitted = run.summary.reference._asdict() | sizes | {"mark_steps": run.marks.steps}
        if run.summary.typing is not None:
            fitted |= _prefixed("typing", run.summary.typing)
        fitted |= {f"mark_law_{index}": law for index, law in enumerate(run.marks.laws)}
        fitted |= _prefixed("ties", run.marks.ties)
        if run.covariates.columns:
            fitted |= {
                "covariates": run.covariates.table,
                "covariate_knots": run.covariates.knots,
                "size_tilts": run.tilts,
            }
        fitted |= run.history.to_arrays() if run.history else {}
        if run.hidden:
            fitted |= {"hidden_probes": run.hidden.probes, "hidden_masses": run.hidden.masses}
            fitted |= _prefixed("hidden", run.hidden.network)
        _write_arrays(self._constants, dataclasses.asdict(run.space) | fitted)

    def restore_data(self, dataset: Dataset) -> None:
        if not self._data.exists():
            _write_arrays(self._data, dataset.to_arrays())
            log.info("%s has its copy of the data again. Delete data.npz before you share the model.", self.path)

    def read_record(self) -> dict[str, Any]:
        if not self.holds_run():
            raise EfdmError(f"{self.path} holds no run. Give the --workdir of an earlier `efdm train`.")
        try:
            record = json.loads(self._record.read_text(encoding="utf-8"))
            version = record["format_version"]
        except (ValueError, KeyError, TypeError) as error:
            raise EfdmError(f"{self._record} is damaged, or not from efdm_jax: {error}.") from error
        if version not in range(1, FORMAT_VERSION + 1):
            raise EfdmError(
                f"{self.path} has format version {version}, and this efdm_jax reads up to {FORMAT_VERSION}. "
                "Upgrade efdm_jax."
            )
        try:
            return record if version == FORMAT_VERSION else _legacy().migrated(record)
        except (KeyError, TypeError) as error:
            raise EfdmError(f"{self._record} is damaged: {error!r}. Restore it from a copy.") from error

    def read_run(self) -> Run:
        try:
            run = self._run(record := self.read_record(), _read_arrays(self._constants))
        except (KeyError, TypeError) as error:
            raise EfdmError(
                f"{self._record} or constants.npz is damaged: {error!r}. Restore it from a copy."
            ) from error
        check_given(self.path, run.config.network.to_dict(), self._network)
        run.own_network = self._network
        if record["weight_shapes"] not in (None, _shapes_digest(run)):
            raise EfdmError(
                f"The weights in {self.path} have other names or shapes than the network {run.config.network.name} "
                "and its method now ask for. Use the code that they were trained with."
            )
        return run

    @staticmethod
    def _run(record: dict[str, Any], arrays: dict[str, np.ndarray]) -> Run:
        arrays = arrays if record["format_version"] == FORMAT_VERSION else _legacy().renamed(arrays)
        space = Space(**{field.name: arrays[field.name] for field in dataclasses.fields(Space) if field.name in arrays})
        reference = Reference(**{name: arrays[name] for name in Reference._fields if name in arrays})  # type: ignore[arg-type]
        coords = tuple(record["coords"])
        sizes = arrays["size_knots"], arrays.get("size_law", np.empty(0))
        summary = DataSummary(len(coords), record["slots"], record["finest_scale"], reference, *sizes)
        config = ConfigDict(record["config"])
        if (types := tuple(record["types"])) and not record["marks"]:
            summary = summary._replace(typing=_gathered("typing", Typing, arrays))
        stages = tuple(record["stages"])
        seam, crs = Seam(**record["seam"]) if record["seam"] else None, record["crs"]
        run = Run(config, coords, space, summary, record["data"], record["data_fingerprint"], stages, types, seam, crs)
        run.buckets, run.properties = tuple(record["buckets"]), tuple(record["properties"])
        run.first_buckets, run.first_steps = tuple(record["first_buckets"]), record["first_steps"]
        run.asked, run.knots = record["asked"], tuple((step, end) for step, end in record["schedule"])
        if record["format_version"] < FORMAT_VERSION:
            run.upgrade = functools.partial(_legacy().without_old_rows, record["format_version"])
        if record["window"]:
            run.window = Window.from_text(record["window"], coords)
        if marks := _columns(record, "marks"):
            kind = marks_type(config)
            laws = tuple(arrays[f"mark_law_{index}"] for index in range(len(kind(marks).classes)))
            steps = tuple(arrays.get("mark_steps", np.zeros(len(laws))).tolist())
            run.marks = kind(marks, laws, steps, _gathered("ties", Ties, arrays))
        if covariates := _columns(record, "covariates"):
            run.covariates = Covariates(covariates, arrays["covariates"], arrays.get("covariate_knots"))
            run.tilts = arrays["size_tilts"]
        if config.data.history:
            run.history = History.from_arrays(arrays, config.data)
        if "hidden_probes" in arrays:
            counts = _gathered("hidden", CountNetwork, arrays)
            run.hidden = HiddenCount(arrays["hidden_probes"], arrays["hidden_masses"], counts)
        return run

    def read_trained(self, with_data: bool = True) -> Trained:
        """The newest weights. The copy of the data may have been removed; only evaluation needs it."""
        if self.read_record() and not self.checkpoints.steps():
            raise EfdmError(f"{self.path} has no checkpoint yet. Repeat its `efdm train` command.")
        run = self.read_run()
        step, items = self.checkpoints.newest(weights=run.weight_shapes)
        if step < run.steps:
            log.warning("%s has trained for only %d of its %d steps.", self.path, step, run.steps)
        dataset = Dataset.from_arrays(_read_arrays(self._data)) if with_data and self._data.exists() else None
        return Trained(run, items["weights"], step, read_history(self.log, step), dataset)

    def write_trained(self, trained: Trained, with_data: bool = False) -> None:
        self.check_free()
        if with_data and trained.dataset is None:
            raise EfdmError("This model was loaded without its data, so it cannot be saved with it.")
        run = trained.run.upgrade(trained.run, trained.dataset) if trained.run.upgrade else trained.run
        trained = dataclasses.replace(trained, run=run, dataset=trained.dataset if with_data else None)
        if not self.path.exists():  # a new directory can appear in one move
            with replacing(self.path) as scratch:
                RunDirectory(scratch)._fill(trained)
        else:
            self._fill(trained)

    def _fill(self, trained: Trained) -> None:
        self.write_run(trained.run, trained.dataset)
        write_history(self.log, trained.history)
        self.checkpoints.save(trained.step, weights=trained.params)


def _legacy() -> Any:
    """The one door to it. It builds on this module, and most commands never need it."""
    return importlib.import_module("efdm_jax.legacy")


def pretrained_directory(name: str) -> RunDirectory:
    names = sorted(path.parent.name for path in _PRETRAINED.glob("*/run.json"))
    if name not in names:
        raise unknown("pretrained model", name, names)
    return RunDirectory(_PRETRAINED / name)


def named_run(name: str, network: Network | None) -> RunDirectory:
    """A directory, or pretrained:NAME."""
    packaged = name.removeprefix("pretrained:")
    return pretrained_directory(packaged) if packaged != name else RunDirectory(Path(name), network)


def _shapes_digest(run: Run) -> str:
    leaves = jax.tree.leaves_with_path(run.weight_shapes)
    return hashlib.sha256(
        repr([(jax.tree_util.keystr(path), leaf.shape) for path, leaf in leaves]).encode()
    ).hexdigest()


def _columns(record: dict[str, Any], key: str) -> tuple[Column, ...]:
    return tuple(Column(one["name"], tuple(one["levels"]), one["days"]) for one in record[key])


def _prefixed(prefix: str, arrays: Any) -> dict[str, Any]:
    return {f"{prefix}_{name}": array for name, array in arrays._asdict().items()}


def _gathered(prefix: str, kind: Any, arrays: dict[str, np.ndarray]) -> Any:
    return kind(*(arrays[f"{prefix}_{name}"] for name in kind._fields if f"{prefix}_{name}" in arrays))


def _write_arrays(path: Path, arrays: dict[str, Any]) -> None:
    with replacing(path) as scratch:
        np.savez(scratch, **arrays)


def _read_arrays(path: Path) -> dict[str, np.ndarray]:
    try:
        with np.load(path, allow_pickle=False) as arrays:
            return dict(arrays)
    except (OSError, ValueError, EOFError, zipfile.BadZipFile, NotImplementedError) as error:
        raise EfdmError(f"{path} cannot be read: {error}. Restore it from a copy, or train again.") from error
