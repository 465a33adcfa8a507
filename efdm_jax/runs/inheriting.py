"""What a run takes from one that it replays, or whose weights it starts from."""

import copy
from typing import Any

import jax
import numpy as np
from ml_collections import ConfigDict

from efdm_jax.configs import find_config
from efdm_jax.configs.settings import flatten
from efdm_jax.errors import EfdmError
from efdm_jax.networks.protocol import Network, Params
from efdm_jax.runs.run import Run
from efdm_jax.runs.storage import named_run

_SECTIONS = ("method", "network", "points", "interaction", "marks", "reference", "sample")
_TRAINING = ("optimizer", "learning_rate", "batch_size")


def earlier_run(config: ConfigDict, network: Network | None) -> Run | None:
    name = config.train.replay or config.train.start_from
    return named_run(name, network).read_run() if name else None


def inherited(config: ConfigDict, network: Network | None) -> tuple[ConfigDict, dict[str, Any]]:
    """With that run's method and networks, but for what the user has changed; and the settings that gave way."""
    if (earlier := earlier_run(config, network)) is None:
        return config, {}
    if earlier.config.domain != config.domain:
        raise EfdmError(f"The run to start from is of {earlier.config.domain}. Add --config={earlier.config.domain}.")
    then, given, usual = earlier.config.to_dict(), flatten(config), flatten(find_config(config.domain))
    values = {name: section for name, section in copy.deepcopy(config.to_dict()).items() if name not in _SECTIONS}
    values |= {name: then[name] for name in _SECTIONS if name in then}
    values["train"] |= {key: then["train"][key] for key in _TRAINING}
    values["data"] |= {key: then["data"][key] for key in ("reach", "rotate") if key in then["data"]}
    result = ConfigDict(values)
    alike = all(config.method.get(key) == result.method.get(key) for key in ("name", "recipe"))
    kept = flatten(result)
    for key, value in given.items():
        changed = key in config.train.fixed or usual.get(key, value) != value
        if (changed and key in kept and key not in ("method.name", "method.recipe", "network.name")) or (
            alike and key not in kept and key.startswith("method.")
        ):
            result.update_from_flattened_dict({key: value})
    return result, {key: given[key] for key, value in flatten(result).items() if given.get(key, value) != value}


def like_knots(knots: np.ndarray, earlier: np.ndarray) -> np.ndarray:
    """As many as the earlier run's weights are for."""
    if len(knots) == len(earlier):
        return knots
    ranks = np.linspace(0, len(knots) - 2, len(earlier) - 1)
    return np.append(np.interp(ranks, np.arange(len(knots)), knots) + np.linspace(0, 1e-2, len(ranks)), knots[-1])


def first_weights(run: Run) -> Params | None:
    """Those that `train.start_from` names. Weights that it lacks, or that belong to its own map, are new."""
    if not (name := run.config.train.start_from):
        return None
    earlier = named_run(name, run.own_network).read_trained(with_data=False)
    old = {_name(path): leaf for path, leaf in jax.tree.leaves_with_path(earlier.params)}
    if not np.array_equal(run.summary.reference.means, earlier.run.summary.reference.means):
        old = {key: leaf for key, leaf in old.items() if not key.endswith("/anchors")}
    new = jax.jit(run.learner.init, compiler_options={"xla_backend_optimization_level": 0})(
        jax.random.key(run.config.seed)
    )
    shapes = [
        (old[key].shape, leaf.shape) for path, leaf in jax.tree.leaves_with_path(new) if (key := _name(path)) in old
    ]
    if not shapes or any(then != now for then, now in shapes):
        raise EfdmError(
            f"The weights of {name} do not fit this run. It needs as many coordinates, the same marks and covariates, "
            "and no other settings of the network."
        )
    return jax.tree.map_with_path(lambda path, leaf: old.get(_name(path), leaf), new)


def _name(path: Any) -> str:
    return jax.tree_util.keystr(path, simple=True, separator="/").removeprefix("places/").removeprefix("places/")
