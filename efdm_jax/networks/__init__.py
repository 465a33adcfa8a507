"""Flax modules over the slots of one set."""

from collections.abc import Callable

from efdm_jax.networks.egnn import Egnn
from efdm_jax.networks.jump import JumpTransformer, LatentJumpTransformer
from efdm_jax.networks.latent import LatentTransformer
from efdm_jax.networks.pairwise import Pairwise
from efdm_jax.networks.pointwise import AnchoredMlp
from efdm_jax.networks.protocol import Network
from efdm_jax.networks.transformer import Transformer
from efdm_jax.registry import Registry

# Called with the other keys of `config.network`.
NETWORKS: Registry[Callable[..., Network]] = Registry(
    "network",
    {
        "latent": LatentTransformer,
        "latent_jump": LatentJumpTransformer,
        "anchored_mlp": AnchoredMlp,
        "transformer": Transformer,
        "transformer_jump": JumpTransformer,
        "egnn": Egnn,
        "pairwise": Pairwise,
    },
)
