"""Sums over a set that are the same in all sets, as those of a symmetry or a fixed centre are.

Attention pairs points off one by one, and cannot see that one side of a set has too many. These sums can.
"""

import functools
import itertools
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from efdm_jax.networks.precision import exact
from efdm_jax.shapes import Array, Float

_MOST_TERMS, _MOST_DEGREE = 35, 5
_UNIT = 1.7  # standardised; it keeps high powers small


def exponents(dim: int) -> list[tuple[int, ...]]:
    """Each monomial as the axes that it multiplies, from the constant up."""
    degree = max(one for one in range(1, _MOST_DEGREE + 1) if one == 1 or math.comb(dim + one, one) <= _MOST_TERMS)
    return [axes for one in range(degree + 1) for axes in itertools.combinations_with_replacement(range(dim), one)]


def monomials(x: Any) -> Any:
    """(terms, slots) from (dim, slots). Host arrays stay on the host."""
    xp, terms = jnp if isinstance(x, jax.Array) else np, exponents(len(x))
    # The factors are picked by one matrix product. Term by term, this takes as long to compile as the whole network.
    axes = np.array([[*one, *[len(x)] * (len(terms[-1]) - len(one))] for one in terms]).T
    factors = np.eye(len(x) + 1, dtype=x.dtype)[axes] @ xp.concatenate([x / _UNIT, xp.ones_like(x[:1])])
    return functools.reduce(xp.multiply, factors)


def derivatives(dim: int) -> Float[np.ndarray, "dim terms terms"]:
    """The slope of the monomials along an axis is its matrix times the monomials."""
    terms = exponents(dim)
    matrices = np.zeros((dim, len(terms), len(terms)), np.float32)
    for row, axes in enumerate(terms):
        for at, axis in enumerate(axes):
            matrices[axis, row, terms.index(axes[:at] + axes[at + 1 :])] += 1 / _UNIT
    return matrices


@exact()
def restoring(
    invariants: Float[Array, "sums terms+1"], x: Float[Array, "dim slots"], weight: Array, doubt: Array, slack: Array
) -> tuple[Float[Array, "dim slots"], Float[Array, " slots"]]:
    """A Kalman step that brings the sums to zero, given the variance of each slot's place: in x, and in the log-odds.

    A row of `invariants` holds a polynomial, and then the variance of its sum per point, to which `slack` is added.
    """
    polynomials, variances, terms = invariants[:, :-1], invariants[:, -1], monomials(x)
    slopes = (polynomials @ derivatives(len(x))) @ jax.lax.stop_gradient(terms)
    covariance = jnp.einsum("dks,dls->kl", slopes * doubt, slopes) + jnp.diag((variances + slack) * (weight.sum() + 1))
    own = polynomials @ jax.lax.stop_gradient(terms)  # what each slot adds, if it is present
    pull = _solve(covariance + (own * weight * (1 - weight)) @ own.T, polynomials @ (terms @ weight))
    return -doubt * jnp.einsum("dks,k->ds", slopes, pull), -pull @ own


def _solve(matrix: Array, values: Array) -> Array:
    ridge = 1e-5 * jnp.trace(matrix) * jnp.eye(len(matrix))  # few points leave it singular in float32
    return jnp.linalg.solve(matrix + ridge, values)
