"""A derivative in a few numbers, taken forwards whichever way the caller asks for it.

A small loop runs forwards as one kernel, with its tangents. Backwards it is hundreds of kernels at every turn, and
every turn is run twice to save memory.
"""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from jaxsysid.numerics.factors import product


def _leaves(tree: Any) -> tuple[list[Any], Any]:
    return jax.tree.flatten(tree, is_leaf=lambda leaf: leaf is None)


def _jacobian(function: Callable[[Any], Any], arguments: Any, moving: tuple[int, ...]) -> tuple[Any, Any]:
    """In the leaves at these places. Their elements are along the first axis of each slope."""
    leaves, structure = _leaves(arguments)
    leaves = [jnp.asarray(leaf) if place in moving else leaf for place, leaf in enumerate(leaves)]
    arguments, ends = jax.tree.unflatten(structure, leaves), np.cumsum([leaves[place].size for place in moving])

    def along(direction: Any) -> tuple[Any, Any]:
        tangents: list[Any] = [None] * len(leaves)
        for place, part in zip(moving, jnp.split(direction, ends[:-1]), strict=True):
            tangents[place] = part.reshape(leaves[place].shape).astype(leaves[place].dtype)
        return eqx.filter_jvp(function, (arguments,), (jax.tree.unflatten(structure, tangents),))

    return jax.vmap(along, out_axes=(None, 0))(jnp.eye(ends[-1]))


def forwards_if_few(either_way: Callable[[Any], Any], forwards: Callable[[Any], Any], arguments: Any, most: int) -> Any:
    """`either_way(arguments)`. `forwards` gives the same, and serves a derivative in at most `most` numbers."""

    @eqx.filter_custom_jvp
    def slopes(arguments: Any, *, moving: tuple[int, ...]) -> tuple[Any, Any]:
        return _jacobian(forwards, arguments, moving)

    @slopes.def_jvp
    def _(primals: Any, tangents: Any, *, moving: tuple[int, ...]) -> Any:
        return eqx.filter_jvp(lambda given: _jacobian(either_way, given, moving), primals, tangents)

    @eqx.filter_custom_jvp
    def value(arguments: Any) -> Any:
        return either_way(arguments)

    @value.def_jvp
    def _(primals: Any, tangents: Any) -> Any:
        moved = {place: one for place, one in enumerate(_leaves(tangents[0])[0]) if one is not None}
        if not 0 < sum(one.size for one in moved.values()) <= most:
            return eqx.filter_jvp(either_way, primals, tangents)
        result, jacobian = slopes(primals[0], moving=tuple(moved))
        step = jnp.concatenate([one.ravel() for one in moved.values()])
        return result, jax.tree.map(
            lambda slope: product(jnp.moveaxis(slope, 0, -1), step).astype(slope.dtype), jacobian
        )

    return value(arguments)
