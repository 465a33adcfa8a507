"""Runs of earlier formats: their migration, and the parts that only they use.

No other module imports this one. `runs/storage.py` hands it an old record by name, and the registries look here for a
name that they lack. Importing it adds those names.
"""

from functools import partial

from efdm_jax.legacy import methods, optimizers
from efdm_jax.legacy.marks import LaterMarks
from efdm_jax.legacy.neighbours import with_neighbours
from efdm_jax.legacy.records import migrated, renamed
from efdm_jax.legacy.rows import without_old_rows
from efdm_jax.legacy.transformer import PreNorm
from efdm_jax.legacy.waves import Waves
from efdm_jax.methods import RECIPES
from efdm_jax.networks import NETWORKS
from efdm_jax.training.optimizers import OPTIMIZERS

__all__ = ["migrated", "renamed", "without_old_rows"]

RECIPES.update(methods.RECIPES)
NETWORKS.update({"neighbours-2": with_neighbours, "waves-3": lambda: Waves(name="waves")})
NETWORKS.update({"transformer-5": PreNorm, "mlp-5": PreNorm, "transformer_jump-5": partial(PreNorm, jumps=True)})
NETWORKS["marks-5"] = LaterMarks  # type: ignore[assignment]
OPTIMIZERS.update(optimizers.OPTIMIZERS)
