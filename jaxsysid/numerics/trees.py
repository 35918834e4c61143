"""Pytrees at the boundary between Python and compiled code."""

import hashlib
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.core import Tracer, eval_context
from jax.extend.core import get_opaque_trace_state

Tree = TypeVar("Tree")

_NUMPY = np.ndarray, np.generic
with eval_context():
    _PLAIN = get_opaque_trace_state()


def is_traced(tree: Any) -> bool:
    # `isinstance` is slow for this class, and a plain call asks about hundreds of leaves.
    return any(issubclass(kind, Tracer) for kind in set(map(type, jax.tree.leaves(tree))))


def is_staged(tree: Any) -> bool:
    """Under `jit` even a new constant is traced, though every argument may be concrete."""
    return get_opaque_trace_state() != _PLAIN and is_traced((tree, jax.lax.neg(np.int8(0))))


def is_zero(value: Any) -> bool:
    """Whether it is known to be, before anything runs."""
    return not is_traced(value) and np.array_equal(value, 0)


def is_key(leaf: Any) -> bool:
    return jnp.issubdtype(leaf.dtype, jax.dtypes.prng_key)


def _unsplit(array: Any) -> Any:
    """Whole on each device, if its type says that the caller has sharded it. A bank deals out its own shares."""
    if isinstance(array, Tracer) and any((sharding := jax.typeof(array).sharding).spec):
        return jax.sharding.reshard(array, sharding.update(spec=jax.sharding.PartitionSpec()))
    return array


def as_numbers(name: str, value: Any) -> Any:
    """A float64 NumPy array, so that no digit is lost before the precision is chosen. Tracers pass."""
    if is_traced(value):
        return jnp.asarray(jax.tree.map(_unsplit, value), float)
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
            return _unsplit(leaf).astype(dtype)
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


def held(tree: Tree) -> Tree:
    """With no derivative."""
    return jax.tree.map(lambda leaf: jax.lax.stop_gradient(leaf) if eqx.is_inexact_array(leaf) else leaf, tree)


def frozen_unless(healthy: Any, tree: Tree) -> Tree:
    """With no derivative unless `healthy`, so that no NaN comes back through it."""
    return jax.tree.map(lambda leaf: jnp.where(healthy, leaf, held(leaf)) if eqx.is_inexact_array(leaf) else leaf, tree)


def batched_like(witness: Any, tree: Tree) -> Tree:
    """The same values, at no cost. Under `vmap` each is batched whenever the flag `witness` is, along its first axis.

    A function and its custom derivative must agree on both, or `grad` of `vmap` fails.
    """
    return jax.tree.map(lambda leaf: jnp.squeeze(jnp.expand_dims(jnp.where(witness, leaf, leaf), 0), 0), tree)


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
