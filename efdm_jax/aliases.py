"""The module paths and names of earlier releases, and what they are today. Nothing else in the package uses them."""

import importlib
import sys
from collections.abc import Callable
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any

_PACKAGE = "efdm_jax."


def _each(old: str, new: str, names: str) -> dict[str, str]:
    return {old.format(name): new.format(name) for name in names.split()}


_MODULES = {
    **_each("{}", "tables.{}", "files limits"),
    **_each("data.{}", "tables.{}", "attributes columns dates formats numbers periods samples times"),
    **_each("data.formats.{}", "tables.formats.{}", "archives arrays delimited frames geojson parquet rows sheets"),
    **_each("data.{}", "fitting.{}", "covariates interaction marks space"),
    **_each("methods.{}_paper", "methods.paper.{}", "efdm fddm tddm typed"),
    **_each("{}", "runs.{}", "planning resuming run session storage"),
    **_each("{}", "sampling.{}", "completion conditions"),
    **_each("{}", "evaluation.{}", "classical comparison draws"),
    **_each("metrics.{}", "evaluation.{}", "copies distances published spacing statistics"),
    "data.formats.text": "tables.formats.text",
    "data.molecule_output": "molecules.output",
    "data.molecules": "molecules.files",
    "data.qm9": "molecules.qm9",
    "data.size_tilts": "fitting.tilts",
    "data.summary": "fitting.reference",
    "data.tables": "tables.table",
    "diffusion.hydrogens": "molecules.hydrogens",
    "extras": "molecules.toolkit",
    "methods.molecular": "molecules.method",
    "methods.view": "methods.inputs",
    "metrics": "",  # a package that held only modules
    "metrics.chemistry": "molecules.chemistry",
    "molecule_evaluation": "molecules.scores",
    "networks.riders": "molecules.network",
    "progress": "training.progress",
    "questions": "sampling.conditional",
    "report.molecule_figures": "molecules.figures",
    "report.molecules": "molecules.page",
    "report.verdict": "evaluation.verdict",
    "spatial_evaluation": "evaluation.spacing_scores",
    "typed_plan": "fitting.types",
}
# By today's module: its former names, each with its present one or, after a colon, that in another module.
_NAMES = {
    "data": _each("{}", "tables:{}", "DATE_FORMS ORDERS UNITS"),
    "data.events": {"Reading": "ReadOptions"},
    "evaluation": _each("{}", "evaluation.scores:{}", "deviation evaluate noise_floor over_draws"),
    "methods.efdm": {"Estimate": "SlotEstimate"},
    "methods.inputs": {"view_of": "existence_input", "weighted_view": "weighted_input"},
    "methods.protocol": {"Network": "networks.protocol:Network", "Path": "Frames", "Problem": "DataSummary"},
    "model": {"fit": "core:fit"},
    "networks.jump": {"JumpReading": "JumpOutput"},
    "networks.latent": {"Anchors": "networks.protocol:Anchors", "Reading": "NetworkOutput", "View": "NetworkInput"},
    "sampling": {"Sampler": "sampling.batches:BatchSampler"},
    "sampling.completion": _each("{}", "sampling.pooled:{}", "Pool draw_pool"),
    "sampling.conditional": {"Oracle": "ConditionalSampler", "Question": "Conditioning"},
    "tables.samples": {"read_samples": "data.events:read_samples"},
}


def former_names(module: str) -> Callable[[str], Any]:
    """The `__getattr__` of a module that once had other names."""

    def find(name: str) -> Any:
        if (target := _NAMES.get(module.removeprefix(_PACKAGE), {}).get(name)) is None:
            raise AttributeError(f"module {module!r} has no attribute {name!r}")
        home, _, name = target.rpartition(":")
        return getattr(importlib.import_module(_PACKAGE + home if home else module), name)

    return find


class _FormerPaths:
    """A finder and loader that answers an old path with the very module of today."""

    def find_spec(self, name: str, *_: Any) -> ModuleSpec | None:
        if not name.startswith(_PACKAGE) or (new := _MODULES.get(name.removeprefix(_PACKAGE))) is None:
            return None
        return ModuleSpec(name, self, loader_state=new, is_package=not new)  # type: ignore[arg-type]

    def create_module(self, spec: ModuleSpec) -> None:
        return None

    def exec_module(self, placeholder: Any) -> None:
        if new := placeholder.__spec__.loader_state:
            module: ModuleType = importlib.import_module(_PACKAGE + new)
            vars(module).setdefault("__getattr__", former_names(module.__name__))
            sys.modules[placeholder.__name__] = module


def install() -> None:
    sys.meta_path.insert(0, _FormerPaths())
