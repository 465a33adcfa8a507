"""Flax modules over the slots of one set."""

import flax.linen as nn

from efdm_jax.networks.jump import JumpTransformer, LatentJumpTransformer
from efdm_jax.networks.latent import LatentTransformer
from efdm_jax.networks.pairwise import Pairwise
from efdm_jax.networks.pointwise import AnchoredMlp, Mlp
from efdm_jax.networks.transformer import Transformer

# Called with the other keys of `config.network`.
NETWORKS: dict[str, type[nn.Module]] = {
    "latent": LatentTransformer,
    "latent_jump": LatentJumpTransformer,
    "anchored_mlp": AnchoredMlp,
    "transformer": Transformer,
    "transformer_jump": JumpTransformer,
    "mlp": Mlp,
    "pairwise": Pairwise,
}
