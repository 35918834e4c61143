"""Whether JAX is tracing, and what a value is while it does."""

from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.core import Tracer, eval_context
from jax.extend.core import get_opaque_trace_state

Tree = TypeVar("Tree")

ARRAYS = np.ndarray, np.generic, jax.Array, Tracer

at_once = eval_context
"""Inside `with at_once()` operations run, though a trace is under way."""

with at_once():
    _UNTRACED = get_opaque_trace_state()


def is_traced(tree: Any) -> bool:
    # `isinstance` is slow for this class, and a plain call asks about hundreds of leaves.
    return any(issubclass(kind, Tracer) for kind in set(map(type, jax.tree.leaves(tree))))


def is_staged(tree: Any) -> bool:
    """Under `jit` even a new constant is traced, though every argument may be concrete."""
    return get_opaque_trace_state() != _UNTRACED and is_traced((tree, jax.lax.neg(np.int8(0))))


def is_zero(value: Any) -> bool:
    """Whether it is known to be, before anything runs."""
    return not is_traced(value) and np.array_equal(value, 0)


def unsplit(array: Any) -> Any:
    """Whole on each device, if its type says that the caller has sharded it. A bank deals out its own shares."""
    if isinstance(array, Tracer) and any((sharding := jax.typeof(array).sharding).spec):
        return jax.sharding.reshard(array, sharding.update(spec=jax.sharding.PartitionSpec()))
    return array


def held(tree: Tree) -> Tree:
    """With no derivative."""
    return jax.tree.map(lambda leaf: jax.lax.stop_gradient(leaf) if eqx.is_inexact_array(leaf) else leaf, tree)


def batched_like(witness: Any, tree: Tree) -> Tree:
    """The same values, at no cost. Under `vmap` each is batched whenever the flag `witness` is, along its first axis.

    A function and its custom derivative must agree on both, or `grad` of `vmap` fails.
    """
    return jax.tree.map(lambda leaf: jnp.squeeze(jnp.expand_dims(jnp.where(witness, leaf, leaf), 0), 0), tree)
