"""Full attention among the slots of one set: by cuDNN where it can run, and in plain JAX elsewhere."""

import math
from typing import Any

import jax
import jax.numpy as jnp

from efdm_jax.networks.precision import on_recent_gpu
from efdm_jax.passes import in_passes
from efdm_jax.shapes import Array, Bool, Float

_MOST_SEQUENCES, _MOST_ELEMENTS = 2**15, 2**30

Heads = Float[Array, "slots heads features"]


def attention(query: Heads, key: Heads, value: Heads, mask: Bool[Array, "1 1 slots"] | None = None) -> Heads:
    features = query.shape[-1]
    if query.dtype == jnp.bfloat16 and features % 8 == 0 and features <= 128 and on_recent_gpu():
        return _cudnn(query, key, value, mask)
    return _plain(query * features**-0.5, key, value, mask)


def _plain(query: Heads, key: Heads, value: Heads, mask: Array | None) -> Heads:
    query, key, value = (part.swapaxes(0, 1) for part in (query, key, value))
    scores = jnp.einsum("hqf,hkf->hqk", query, key, preferred_element_type=jnp.float32)
    if mask is not None:
        scores = jnp.where(mask, scores, jnp.finfo(jnp.float32).min)
    # Dividing after the product with the values spares a pass over the scores, and two in the gradient.
    odds = jnp.exp(scores - jax.lax.stop_gradient(scores.max(axis=-1, keepdims=True)))
    mixed = jnp.einsum("hqk,hkf->hqf", odds.astype(value.dtype), value, preferred_element_type=jnp.float32)
    return (mixed / odds.sum(axis=-1, keepdims=True)).astype(value.dtype).swapaxes(0, 1)


def _cudnn(query: Heads, key: Heads, value: Heads, mask: Array | None) -> Heads:
    """cuDNN takes a length and not a mask, so visible keys are moved to the front. Its gradient needs an even count."""
    slots, visible = len(query), jnp.asarray(len(query))
    if mask is None and not slots % 2:
        return _fused(query[None], key[None], value[None])[0]
    if mask is not None:
        order = jnp.argsort(~mask[0, 0])
        key, value, visible = key[order], value[order], jnp.maximum(mask.sum(), 1)
    # Under vmap, JAX's rule for cuDNN needs the lengths to have every batch axis that the arrays have.
    zero = 0 * jnp.isnan(query[0, 0, :1])
    parts = (jnp.pad(part, ((0, slots % 2), (0, 0), (0, 0)))[None] for part in (query, key, value))
    return _fused(*parts, zero + 0 * visible + slots, zero + visible)[0, :slots]


def _sequences(query: Array, key: Array, value: Array, *lengths: Array) -> Array:
    named: dict[str, Any] = dict(zip(("query_seq_lengths", "key_value_seq_lengths"), lengths, strict=False))
    return jax.nn.dot_product_attention(query, key, value, implementation="cudnn", **named)


@jax.custom_vjp
def _fused(*parts: Array) -> Array:
    """cuDNN fails from 65,536 sequences in a batch, so a larger `vmap` goes in passes. A gradient's cannot."""
    return in_passes(_sequences, lambda query, *_: min(_MOST_SEQUENCES, _MOST_ELEMENTS // math.prod(query.shape[1:])))(
        *parts
    )


_fused.defvjp(lambda *parts: jax.vjp(_sequences, *parts), lambda back, cotangent: back(cotangent))
