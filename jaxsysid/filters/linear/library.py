"""What NumPy and JAX spell differently. NumPy takes a batch along leading axes, and JAX one system under `vmap`."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax

_ROUNDS, _TURNS = 8, 5
MOST_REPEATS = _ROUNDS * _TURNS

Matrices = tuple[Any, ...]


class Library(NamedTuple):
    xp: Any
    held: Callable[[Any], Any]
    """With no derivative."""
    scan: Callable[[Callable[[Any, Any], tuple[Any, Matrices]], Any, Any], tuple[Any, Matrices]]
    cond: Callable[[Any, Callable[[], Any], Callable[[], Any]], Any]
    """On a flag that the whole batch shares."""
    repeated: Callable[[Callable[[Matrices], Matrices], Matrices, Any], Matrices]
    """Each member as often as its own count says."""
    as_long_as: Callable[[Callable[[Matrices], Any], Callable[[Matrices], Matrices], Matrices], Matrices]
    """Each member while its own flag holds. It has no derivative."""
    inverse: Callable[[Any], Any]
    cholesky: Callable[[Any], Any]
    """Both give NaN for a member that has none."""


def _scan(body: Callable[[Any, Any], tuple[Any, Matrices]], carry: Any, rows: Any) -> tuple[Any, Matrices]:
    found = []
    for row in rows:
        carry, outputs = body(carry, row)
        found.append(outputs)
    return carry, tuple(map(np.array, zip(*found, strict=True)))


def _where(going: np.ndarray, new: Matrices, old: Matrices) -> Matrices:
    return new if going.all() else tuple(np.where(going, *pair) for pair in zip(new, old, strict=True))


def _repeated(body: Callable[[Matrices], Matrices], carry: Matrices, counts: np.ndarray) -> Matrices:
    for number in range(MOST_REPEATS):
        if not (going := number < counts).any():
            break
        carry = _where(going, body(carry), carry)
    return carry


def _as_long_as(goes: Callable[[Matrices], Any], body: Callable[[Matrices], Matrices], carry: Matrices) -> Matrices:
    while (going := goes(carry)).any():
        carry = _where(going, body(carry), carry)
    return carry


def _or_nan(function: Callable[[np.ndarray], np.ndarray]) -> Callable[[np.ndarray], np.ndarray]:
    def guarded(matrices: np.ndarray) -> np.ndarray:
        try:
            return function(matrices)
        except np.linalg.LinAlgError:
            return np.array(list(map(guarded, matrices))) if matrices.ndim > 2 else np.full_like(matrices, np.nan)

    return guarded


def _repeated_in_rounds(body: Callable[[Matrices], Matrices], start: Matrices, count: Any) -> Matrices:
    """A loop that can be differentiated backwards. Its turns come in rounds, so that few are asked in vain."""

    def up_to(length: int, first: Any, stride: int, step: Callable[[Any, Any], Any], carry: Any) -> Any:
        def turn(carry: Any, number: Any) -> tuple[Any, None]:
            return lax.cond(number < count.reshape(()), step, lambda same, _: same, carry, number), None

        return lax.scan(turn, carry, first + stride * jnp.arange(length))[0]

    def one_round(carry: Any, first: Any) -> Any:
        return up_to(_TURNS, first, 1, lambda carry, _: body(carry), carry)

    return up_to(_ROUNDS, 0, _TURNS, one_round, start)


_NUMPY = Library(
    np,
    lambda tree: tree,
    _scan,
    lambda flag, then, otherwise: then() if flag else otherwise(),
    _repeated,
    _as_long_as,
    _or_nan(np.linalg.inv),
    _or_nan(np.linalg.cholesky),
)
_JAX = Library(
    jnp,
    lax.stop_gradient,
    lax.scan,
    lax.cond,
    _repeated_in_rounds,
    lambda goes, body, start: lax.while_loop(lambda carry: goes(carry).reshape(()), body, start),
    jnp.linalg.inv,
    lambda matrix: jnp.linalg.cholesky(matrix, symmetrize_input=False),
)


def library_of(array: Any) -> Library:
    return _NUMPY if isinstance(array, np.ndarray) else _JAX


def total(matrices: Any) -> Any:
    """Of each one's entries. Like every number that belongs to one member, it is a matrix of one by one."""
    return matrices.sum(axis=(-2, -1), keepdims=True)


def diagonal(matrices: Any) -> Any:
    """As a row."""
    return matrices.diagonal(0, -2, -1)[..., None, :]
