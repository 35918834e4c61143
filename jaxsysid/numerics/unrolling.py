"""Run a function of small arrays as scalar arithmetic.

A model is written for one state, with `x[0]`, `jnp.stack` and `@`. Mapped over particles as it stands, that
becomes strided copies and tiny batched matrix products, which XLA runs slowly. Unrolled, every operation is
elementwise along the particles, the zeros of a Jacobian cost nothing, and whatever does not depend on the
particle is computed once. Any model gets this, with no help from its author. A function too large to gain
is run as it stands.
"""

from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import jaxpr_as_fun
from jaxtyping import Array, Float

from jaxsysid.numerics.scalar_graph import Node, ScalarGraph, TooLargeError, boxed

Output = TypeVar("Output")

# Compile time grows faster than the number of operations that reach XLA.
_MOST_EMITTED = 3000


def _nodes_in(operands: Sequence[Any]) -> list[Node]:
    return [element for operand in operands for element in boxed(operand).flat if isinstance(element, Node)]


def _needed(graph: ScalarGraph, outputs: Sequence[np.ndarray]) -> list[Node]:
    needed = set(_nodes_in(outputs))
    for node in reversed(graph.nodes):
        if node in needed:
            needed.update(_nodes_in(node.operands))
    if len(needed) > _MOST_EMITTED:
        raise TooLargeError
    return [node for node in graph.nodes if node in needed]


def _stack(elements: Sequence[Any], shape: tuple[int, ...], dtype: Any = None) -> Any:
    if not elements:
        return np.zeros(shape, dtype)
    return elements[0] if shape == () else jnp.stack(elements).reshape(shape)


def _evaluate(nodes: Sequence[Node], known: dict[Node, Any], outputs: Sequence[np.ndarray]) -> list[list[Any]]:
    values = dict(known)

    def value(operand: Any) -> Any:
        if isinstance(operand, np.ndarray):
            return _stack([value(element) for element in operand.flat], operand.shape)
        return values[operand] if isinstance(operand, Node) else operand

    for node in nodes:
        if node not in values:
            values[node] = node.apply(*map(value, node.operands))
    return [[jnp.asarray(value(element)) for element in box.flat] for box in outputs]


def unrolled(function: Callable[[], Output]) -> Output:
    """The value of a function that closes over its arguments."""
    closed, shapes = jax.make_jaxpr(function, return_shape=True)()
    leaves, structure = jax.tree.flatten(shapes)
    graph = ScalarGraph()
    try:
        outputs = graph.interpret(closed, [])
        nodes = _needed(graph, outputs)
    except TooLargeError:
        return jax.tree.unflatten(structure, jaxpr_as_fun(closed)())
    scalars = _evaluate(nodes, {}, outputs)
    arrays = [_stack(part, leaf.shape, leaf.dtype) for part, leaf in zip(scalars, leaves, strict=True)]
    return jax.tree.unflatten(structure, arrays)


def map_columns(function: Callable[..., Output], *arrays: Float[Array, "_ columns"]) -> Output:
    """Apply a function of vectors to each column. Its outputs gain the columns as their last axis."""
    count = arrays[0].shape[1]
    examples = [jax.ShapeDtypeStruct(array.shape[:1], array.dtype) for array in arrays]
    closed, shapes = jax.make_jaxpr(function, return_shape=True)(*examples)
    leaves, structure = jax.tree.flatten(shapes)
    graph = ScalarGraph()
    try:
        inputs = [np.array([graph.node(NotImplementedError) for _ in range(len(a))], object) for a in arrays]
        outputs = graph.interpret(closed, inputs)
        nodes = _needed(graph, outputs)
    except TooLargeError:
        whole = jax.vmap(jaxpr_as_fun(closed), in_axes=-1, out_axes=-1)
        return jax.tree.unflatten(structure, whole(*arrays))

    def one_column(elements: list[Array]) -> list[list[Any]]:
        return _evaluate(nodes, dict(zip(_nodes_in(inputs), elements, strict=True)), outputs)

    rows = jax.vmap(one_column, axis_size=count)([row for array in arrays for row in array])
    results = [_stack(part, (*leaf.shape, count), leaf.dtype) for part, leaf in zip(rows, leaves, strict=True)]
    return jax.tree.unflatten(structure, results)
