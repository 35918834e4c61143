"""Covariances as factors.

A factor `F` stands for the covariance `F Fᵀ`, and may have any number of columns. Row i holds variable i as
a combination of independent standard normals, so conditioning is Gram-Schmidt on the rows. Every test for
zero is relative to the row's own length: units do not matter, singular covariances are ordinary, and their
gradients are finite, which those of LAPACK's QR and Cholesky are not.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Float

from jaxsysid.compiler.lapack import one_at_a_time
from jaxsysid.compiler.platform import on_cpu

HALF_LOG_TWO_PI = 0.5 * math.log(2 * math.pi)
_MOST_UNROLLED_ROWS, _FEWEST_REFLECTED = 6, 10

Carry = TypeVar("Carry")


def product(left: ArrayLike, right: ArrayLike) -> Float[Array, "..."]:
    """A matrix product at full precision; a GPU's float32 default is lower."""
    return jnp.matmul(left, right, precision=lax.Precision.HIGHEST)


def as_factor(spread: ArrayLike, size: int) -> Float[Array, "size columns"]:
    """A factor from one standard deviation, one for each variable, or a factor."""
    spread = jnp.asarray(spread, float)
    return spread if spread.ndim == 2 else jnp.diag(jnp.broadcast_to(spread, (size,)))


def _over_rows(count: int, body: Callable[[Any, Carry], Carry], carry: Carry, rolled: bool = False) -> Carry:
    if rolled or count > _MOST_UNROLLED_ROWS:
        return lax.fori_loop(0, count, body, carry)
    for row in range(count):
        carry = body(row, carry)
    return carry


def _orthonormalise(rows: Float[Array, "n c"], rolled: bool = False) -> tuple[Float[Array, "n n"], Float[Array, "n c"]]:
    """Modified Gram-Schmidt: `rows = lower @ directions`. A dependent row gets a zero direction."""
    count = rows.shape[0]
    negligible = (4 * jnp.finfo(rows.dtype).eps) ** 2 * jnp.sum(rows**2, axis=1)

    def sweep(row: Any, carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        rest, lower, directions = carry
        square = jnp.sum(rest[row] ** 2)
        # Written so that NaN and infinity spread, and are not taken for zero.
        dependent = (square <= negligible[row]) & (square < jnp.inf)
        direction = rest[row] * jnp.where(dependent, 0, lax.rsqrt(jnp.where(dependent, 1, square)))
        column = jnp.where(jnp.arange(count) >= row, jnp.sum(rest * direction, axis=1), 0)
        here = jnp.arange(count) == row
        return (
            rest - column[:, None] * direction,
            jnp.where(here, column[:, None], lower),
            jnp.where(here[:, None], direction, directions),
        )

    return _over_rows(count, sweep, (rows, jnp.zeros((count, count), rows.dtype), jnp.zeros_like(rows)), rolled)[1:]


def triangularise(factor: Float[Array, "n c"], *, rolled: bool = False) -> Float[Array, "n n"]:
    """The square, lower-triangular factor of the same covariance. `rolled` compiles faster and runs slower."""
    return _orthonormalise(factor, rolled)[0]


@jax.custom_jvp
def _by_reflections(factor: Float[Array, "n c"]) -> Float[Array, "n n"]:
    upper = jnp.triu(one_at_a_time(lambda tall: jnp.linalg.qr(tall, mode="raw")[0], factor.T).T[: len(factor)])
    return upper.T * jnp.where(jnp.diagonal(upper) < 0, -1, 1).astype(factor.dtype)


_by_reflections.defjvp(lambda primals, tangents: jax.jvp(triangularise, primals, tangents))


def squared_up(factor: Float[Array, "n c"]) -> Float[Array, "n n"]:
    """`triangularise`, for a caller to whom any triangular factor of a singular covariance is as good as another.

    On a CPU, LAPACK is then several times as fast for a large one. A derivative goes by Gram-Schmidt all the same.
    """
    rows, columns = factor.shape
    return _by_reflections(factor) if _FEWEST_REFLECTED <= rows <= columns and on_cpu() else triangularise(factor)


def orthonormal_rows(rows: Float[Array, "n c"]) -> Float[Array, "n c"]:
    """Rows that span the same space; a dependent one is zero. A second pass mends those that nearly were."""
    return _orthonormalise(_orthonormalise(rows)[1])[1]


class Whitened(NamedTuple):
    """An observation of `factor @ noise`, restated as `directions @ noise = scores`."""

    directions: Float[Array, "p c"]
    scores: Float[Array, " p"]
    informative: Bool[Array, " p"]
    log_scale: Float[Array, ""]
    """Log-determinant of the whitening; minus infinity if a row with no variance is contradicted."""

    @property
    def log_density(self) -> Float[Array, ""]:
        return self.log_scale - jnp.sum(0.5 * self.scores**2 + jnp.where(self.informative, HALF_LOG_TWO_PI, 0))


def whiten(factor: Float[Array, "p c"], residual: Float[Array, " p"], slack: Float[ArrayLike, "..."] = 0.0) -> Whitened:
    """Split a Gaussian residual into independent scores. Where it has no variance it must be within `slack`."""
    lower, directions = _orthonormalise(factor)
    count = len(residual)
    informative = jnp.diagonal(lower) != 0
    scale = jnp.where(informative, jnp.diagonal(lower), 1)
    inverse = jnp.where(informative, 1 / scale, 0)

    def substitute(row: Any, rest: Array) -> Array:
        return rest - jnp.where(jnp.arange(count) > row, lower[:, row], 0) * (rest[row] * inverse[row])

    rest = _over_rows(count, substitute, residual)
    contradicted = jnp.any(~informative & ~(jnp.abs(rest) <= slack))
    log_scale = jnp.where(contradicted, -jnp.inf, -jnp.sum(jnp.log(scale)))
    return Whitened(directions, rest * inverse, informative, log_scale)


def whitener(factor: Float[Array, "p c"]) -> tuple[Float[Array, "p p"], Whitened]:
    """`whiten` for many residuals: the matrix that gives their scores, and what it makes of a residual of zero.

    Where a row has no variance, the matrix gives what the others leave of its residual.
    """
    lower, directions = _orthonormalise(factor)
    count = len(lower)
    informative = jnp.diagonal(lower) != 0
    scale = jnp.where(informative, jnp.diagonal(lower), 1)

    def substitute(row: Any, rest: Array) -> Array:
        return rest - jnp.where(jnp.arange(count) > row, lower[:, row], 0)[:, None] * (rest[row] / scale[row])

    matrix = _over_rows(count, substitute, jnp.eye(count, dtype=factor.dtype)) / scale[:, None]
    return matrix, Whitened(directions, jnp.zeros(count), informative, -jnp.sum(jnp.log(scale)))


def condition(
    mean: Float[Array, " n"], factor: Float[Array, "n c"], observation: Whitened
) -> tuple[Float[Array, " n"], Float[Array, "n n"]]:
    """The Kalman update in Joseph's form, for a factor over the same noise as the observation."""
    gain = product(factor, observation.directions.T)
    remaining = factor - product(gain, observation.directions)
    return mean + product(gain, observation.scores), squared_up(remaining)
