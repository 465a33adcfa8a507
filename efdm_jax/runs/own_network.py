"""A caller's own network. A run records its name and its plain fields, so that it can ask for it again."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp

from efdm_jax.errors import EfdmError
from efdm_jax.networks import NETWORKS
from efdm_jax.networks.own import is_nnx, is_pair
from efdm_jax.networks.protocol import Network
from efdm_jax.runs.run import Run
from efdm_jax.training.batches import Batches
from efdm_jax.training.objective import Objective


def section_of(network: Any) -> dict[str, Any]:
    """What stands for it as `config.network`."""
    if is_pair(network):
        return {"name": getattr(network[1], "__name__", "apply")}
    if isinstance(network, type) or not (isinstance(network, Network) or is_nnx(network)):
        raise EfdmError(
            "network must be an instance of a Flax module, as in network=Mine(), or a pair of functions (init, apply), "
            f"but is {network!r}."
        )
    fields = dataclasses.fields(network) if dataclasses.is_dataclass(network) else ()
    values = {field.name: getattr(network, field.name) for field in fields}
    return {name: one for name, one in values.items() if isinstance(one, int | float | str)} | {
        "name": type(network).__name__
    }


def _call(section: dict[str, Any]) -> str:
    return f"{section['name']}({', '.join(f'{key}={value!r}' for key, value in section.items() if key != 'name')})"


def check_given(where: object, saved: dict[str, Any], network: Network | None) -> None:
    if network is None and not NETWORKS.has(saved["name"]):
        raise EfdmError(
            f"{where} was trained with the network {saved['name']}, which is not part of efdm_jax, and a run holds no "
            f"code. Give it again: efdm_jax.load(path, network={_call(saved)}). For the command line, put "
            f'efdm_jax.register("network", "{saved["name"]}", {saved["name"]}) in a file, and add --plugin=FILE.py.'
        )
    if network is not None and section_of(network) != saved:
        raise EfdmError(f"{where} was trained with the network {_call(saved)}, not {_call(section_of(network))}.")


def check_suits(run: Run, batches: Batches) -> None:
    """Trace the loss once, so that a module with other inputs or outputs is named as the cause."""
    objective = Objective(run.learner, batches)
    try:
        jax.eval_shape(
            lambda key: objective.loss(objective.init(key), key, objective.batch(jnp.int32(0))), jax.random.key(0)
        )
    except (TypeError, ValueError, AttributeError) as error:
        raise EfdmError(
            f"The network {run.config.network.name} does not work with the method {run.config.method.name}: {error}. "
            "In the default recipe it takes one efdm_jax.NetworkInput, and returns `inputs.corrected(change)` with a "
            "change of shape (slots, dim). docs/extending.md has what each method asks of its network."
        ) from error
