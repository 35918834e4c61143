"""Symmetric eigenproblems whose derivatives survive repeated eigenvalues.

JAX's own rule divides by the gaps between eigenvalues. An eigenvector of a repeated eigenvalue has no derivative,
but the space that its copies span has one, and so has a function of the matrix (Daleckii and Krein).
"""

from typing import Any

import jax
import jax.numpy as jnp
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, Bool, Float

from jaxsysid.compiler.lapack import one_at_a_time
from jaxsysid.numerics.factors import product

Square = Float[Array, "n n"]
Values = Float[Array, " n"]


def _rounding(values: Values) -> Float[Array, ""]:
    return 16 * jnp.finfo(values.dtype).eps * jnp.abs(values).max()


def _gaps(values: Values) -> tuple[Square, Bool[Array, "n n"]]:
    """Each column's value less each row's, and whether that is more than rounding. Elsewhere the gap is one."""
    gaps, sizes = values - values[:, None], jnp.maximum(jnp.abs(values), jnp.abs(values)[:, None])
    apart = jnp.abs(gaps) > jnp.finfo(values.dtype).eps ** 0.5 * sizes + _rounding(values)
    return jnp.where(apart, gaps, 1), apart


def projected(matrix: Float[Any, "n n"], basis: Float[Any, "n m"]) -> Float[Array, "m m"]:
    return product(basis.T, product(matrix, basis))


@jax.custom_jvp
def inverse(matrix: Square) -> Square:
    return one_at_a_time(lambda one: jnp.linalg.inv(one), matrix)


@inverse.defjvp
def _inverse_jvp(primals: tuple[Square], tangents: tuple[Square]) -> Any:
    inverted = inverse(*primals)
    return inverted, -product(inverted, product(tangents[0], inverted))


@jax.custom_jvp
def inverse_root(matrix: Square) -> Square:
    """The inverse of the lower Cholesky factor."""
    return one_at_a_time(
        lambda one: solve_triangular(jnp.linalg.cholesky(one), jnp.eye(len(one), dtype=one.dtype), lower=True), matrix
    )


@inverse_root.defjvp
def _inverse_root_jvp(primals: tuple[Square], tangents: tuple[Square]) -> Any:
    root = inverse_root(*primals)
    halved = jnp.tri(len(root), dtype=root.dtype) - jnp.eye(len(root), dtype=root.dtype) / 2
    return root, -product(halved * projected((tangents[0] + tangents[0].T) / 2, root.T), root)


@jax.custom_jvp
def eigh(matrix: Square) -> tuple[Values, Square]:
    """Rising eigenvalues, and eigenvectors. In a derivative, copies of an eigenvalue do not turn among themselves."""
    return one_at_a_time(lambda one: tuple(jnp.linalg.eigh(one)), matrix)


@eigh.defjvp
def _eigh_jvp(primals: tuple[Square], tangents: tuple[Square]) -> Any:
    values, vectors = eigh(*primals)
    change, (gaps, apart) = projected((tangents[0] + tangents[0].T) / 2, vectors), _gaps(values)
    return (values, vectors), (jnp.diagonal(change), product(vectors, change * jnp.where(apart, 1 / gaps, 0)))


def _roots(squares: Values) -> Values:
    """Zero for a rigid-body mode, whose square is rounding, and for an unstable one."""
    still = squares <= _rounding(squares)
    return jnp.where(still, 0, jnp.sqrt(jnp.where(still, 1, squares)))


@jax.custom_jvp
def modal_damping(stiffness: Square, ratios: Values) -> Square:
    """The damping matrix that gives each mode of a unit mass matrix its ratio, lowest mode first."""
    squares, vectors = eigh(stiffness)
    return product(vectors * (2 * ratios * _roots(squares)), vectors.T)


@modal_damping.defjvp
def _modal_damping_jvp(primals: tuple[Square, Values], tangents: tuple[Square, Values]) -> Any:
    (squares, vectors), ratios = eigh(primals[0]), primals[1]
    radians, (gaps, apart) = _roots(squares), _gaps(squares)
    drags, sums = 2 * ratios * radians, radians + radians[:, None]
    limits = jnp.where(sums > 0, (ratios + ratios[:, None]) / jnp.where(sums > 0, sums, 1), 0)
    slopes = jnp.where(apart, (drags - drags[:, None]) / gaps, limits)
    change = slopes * projected((tangents[0] + tangents[0].T) / 2, vectors) + jnp.diag(2 * radians * tangents[1])
    return product(vectors * drags, vectors.T), projected(change, vectors.T)
