"""Emit a scalar graph as JAX operations, cut into kernels that suit XLA on a CPU."""

from collections import Counter
from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxsysid.compiler.platform import on_cpu
from jaxsysid.compiler.scalar_graph import Node, ScalarGraph, TooLargeError

# Compile time grows faster than the number of operations that reach XLA.
_MOST_EMITTED = 3000
# A shared value is stored once it would take this many operations to compute again.
_WORTH_STORING = 10


def assemble(elements: Sequence[Any], shape: tuple[int, ...], dtype: Any = None) -> Any:
    if not elements:
        return np.zeros(shape, dtype)
    return elements[0] if shape == () else jnp.stack(elements).reshape(shape)


def _sources(operands: Sequence[Any]) -> list[Node]:
    flat = (item for operand in operands for item in (operand.flat if isinstance(operand, np.ndarray) else [operand]))
    return list(dict.fromkeys(item for item in flat if isinstance(item, Node)))


def _worth_storing(nodes: Sequence[Node], sources: dict[Node, list[Node]], outputs: set[Node]) -> set[Node]:
    """The shared values at which to cut the graph.

    XLA's CPU kernels have one output each, and each recomputes all the cheap operations behind it. For a
    Runge-Kutta step and its Jacobian that is five times the arithmetic.
    """
    uses = Counter([source for node in nodes for source in sources[node]] + list(outputs))
    behind: dict[Node, set[Node]] = {}
    stored = set()
    for node in nodes:
        behind[node] = {node}.union(*(behind[source] for source in sources[node])) if node.cheap else set()
        if uses[node] > 1 and sum(one.cost for one in behind[node]) >= _WORTH_STORING and node.real:
            stored.add(node)
            behind[node] = set()
    kernels: dict[Node, set[Node]] = {node: {node} if node in outputs else set() for node in nodes}
    for node in reversed(nodes):
        if len(kernels[node]) < 2:
            stored.discard(node)
        for source in sources[node]:
            kernels[source] |= (
                kernels[node] if len(kernels[node]) < 2 or (node.cheap and node not in stored) else {node}
            )
    return stored


class ScalarProgram:
    """A jaxpr as a function from the scalars of its inputs to the scalars of its outputs.

    What does not depend on the inputs is computed when the program is made.
    """

    def __init__(
        self, closed: Any, *, store_outputs: bool = False, storing: bool = True, most: int = _MOST_EMITTED
    ) -> None:
        graph = ScalarGraph()
        inputs = [graph.unknown(variable.aval) for variable in closed.jaxpr.invars]
        self._outputs = [element for box in graph.interpret(closed, inputs) for element in box.flat]
        self._inputs = _sources(inputs)
        needed, sources = set(_sources(self._outputs)), {}
        for node in reversed(graph.nodes):
            if node in needed:
                sources[node] = _sources(node.operands)
                needed.update(sources[node])
        if len(needed) > most:
            raise TooLargeError
        nodes, varying = [node for node in graph.nodes if node in needed], set(self._inputs)
        for node in nodes:
            if not varying.isdisjoint(sources[node]):
                varying.add(node)
        outputs = set(_sources(self._outputs))
        stored = _worth_storing(nodes, sources, outputs) | {node for node in outputs if store_outputs and node.real}
        self._stored = stored if storing and on_cpu() else set()
        self._one = lax.optimization_barrier(jnp.ones((), float)) if self._stored else None
        self._varying = [node for node in nodes if node in varying and node.operands]
        self._fixed = self._evaluate([node for node in nodes if node not in varying], {})

    @property
    def is_elementwise(self) -> bool:
        """Whether a call needs no operation on a whole array."""
        return not any(isinstance(operand, np.ndarray) for node in self._varying for operand in node.operands)

    def __call__(self, scalars: Sequence[Any]) -> list[Any]:
        values = self._evaluate(self._varying, {**self._fixed, **dict(zip(self._inputs, scalars, strict=True))})
        return [jnp.asarray(values[item] if isinstance(item, Node) else item) for item in self._outputs]

    def _evaluate(self, nodes: Sequence[Node], values: dict[Node, Any]) -> dict[Node, Any]:
        def value(operand: Any) -> Any:
            if isinstance(operand, np.ndarray):
                return assemble([value(element) for element in operand.flat], operand.shape)
            return values[operand] if isinstance(operand, Node) else operand

        for node in nodes:
            values[node] = node.apply(*map(value, node.operands))
            if self._one is not None and node in self._stored:
                # XLA never repeats a division, so dividing by a one that it cannot see stores the value.
                # A barrier on the value itself would be removed before fusion on JAX 0.10.
                values[node] = lax.div(values[node], self._one.astype(values[node].dtype))
        return values
