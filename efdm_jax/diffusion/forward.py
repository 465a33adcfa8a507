"""The scales of the forward process, for a sampler that a config names."""

from efdm_jax.field.process import scales

__all__ = ["scales"]
