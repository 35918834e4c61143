"""Pytrees at the boundary between Python and compiled code."""

import hashlib
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from jaxsysid.compiler.tracing import held, is_traced, unsplit

Tree = TypeVar("Tree")

_NUMPY = np.ndarray, np.generic


def is_key(leaf: Any) -> bool:
    return jnp.issubdtype(leaf.dtype, jax.dtypes.prng_key)


def as_numbers(name: str, value: Any) -> Any:
    """A float64 NumPy array, so that no digit is lost before the precision is chosen. Tracers pass."""
    if is_traced(value):
        return jnp.asarray(jax.tree.map(unsplit, value), float)
    try:
        if value is None or isinstance(value, str | bool) or np.iscomplexobj(value):
            raise TypeError
        return np.array(value, np.float64)
    except (TypeError, ValueError):
        raise ValueError(f"{name} must hold real numbers only; received {value!r:.80}.") from None


def in_working_precision(tree: Tree) -> Tree:
    """Make every real leaf an array of JAX's default float type.

    Python floats become arrays too; as static values, each new one would compile the program again.
    """
    dtype = jax.dtypes.canonicalize_dtype(np.float64)

    def convert(leaf: Any) -> Any:
        if isinstance(leaf, float) or (isinstance(leaf, _NUMPY) and leaf.dtype.kind == "f"):
            return np.asarray(leaf, dtype)
        if isinstance(leaf, jax.Array) and jnp.issubdtype(leaf.dtype, jnp.floating):
            return unsplit(leaf).astype(dtype)
        return leaf

    return jax.tree.map(convert, tree)


def take(tree: Tree, index: Any) -> Tree:
    """Index the leading axis of every leaf."""
    return jax.tree.map(lambda leaf: leaf[index], tree)


def first_rows(tree: Tree, count: int, axis: int = 0) -> Tree:
    """Cut on the host, since JAX would compile the cutting again for each count."""
    rows = (*[slice(None)] * axis, slice(count))
    return jax.tree.map(
        lambda leaf: leaf if leaf.shape[axis] == count else jax.device_put(np.asarray(leaf)[rows]), tree
    )


def in_chunks(function: Any, members: Any, size: int) -> Any:
    """Map over the leading axis, `size` at a time. The last chunk is filled up, so that one loop serves all."""
    count = len(jax.tree.leaves(members)[0])
    if size == 1 or size >= count:
        return jax.lax.map(function, members) if size == 1 else jax.vmap(function)(members)
    results = jax.lax.map(jax.vmap(function), take(members, np.resize(np.arange(count), (-(-count // size), size))))
    return jax.tree.map(lambda leaf: leaf.reshape(len(leaf) * size, *leaf.shape[2:])[:count], results)


def select(condition: Any, chosen: Tree, otherwise: Tree) -> Tree:
    return jax.tree.map(lambda one, other: jnp.where(condition, one, other), chosen, otherwise)


def frozen_unless(healthy: Any, tree: Tree) -> Tree:
    """With no derivative unless `healthy`, so that no NaN comes back through it."""
    return jax.tree.map(lambda leaf: jnp.where(healthy, leaf, held(leaf)) if eqx.is_inexact_array(leaf) else leaf, tree)


def prepend(first: Tree, rest: Tree) -> Tree:
    return jax.tree.map(lambda one, many: jnp.concatenate([jnp.asarray(one)[None], many]), first, rest)


def is_constant(function: Any, point: Any) -> bool:
    """Whether `function` ignores its argument, judged by tracing alone."""
    try:
        jax.eval_shape(jax.vmap(function, out_axes=None), jnp.asarray(point)[None])
    except ValueError:
        return False
    return True


def digest(tree: Any) -> str:
    """The SHA-256 of a pytree's numbers."""
    total = hashlib.sha256()
    for leaf in filter(eqx.is_array_like, jax.tree.leaves(tree)):
        numbers = jax.random.key_data(leaf) if isinstance(leaf, jax.Array) and is_key(leaf) else leaf
        total.update(repr(np.shape(numbers)).encode() + np.ascontiguousarray(numbers, "<f8").tobytes())
    return total.hexdigest()
