"""Flax modules over the slots of one set."""

import flax.linen as nn

from efdm_jax.networks.latent import LatentTransformer
from efdm_jax.networks.transformer import Transformer

# Called with the other keys of `config.network`.
NETWORKS: dict[str, type[nn.Module]] = {"latent": LatentTransformer, "transformer": Transformer}
