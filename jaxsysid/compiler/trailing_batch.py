"""`vmap` that keeps the batch on the last axis throughout.

JAX's own moves it to the front at each concatenation, and wherever an array meets one that is not batched. A
long model's slices and concatenations then cut across the contiguous axis, and do not vectorise.
"""

import contextlib
import math
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax.extend.core import Literal

from jaxsysid.compiler.scalar_graph import ELEMENTWISE, bind

# An array, and whether it has the batch axis.
Value = tuple[Any, bool]

_MOST_PADDED = 4


def _spread(value: Value, shape: tuple[int, ...], count: int) -> Any:
    array, batched = value
    return jnp.broadcast_to(array if batched else jnp.asarray(array)[..., None], (*shape, count))


def _concatenate(parts: list[Any], axis: int) -> Any:
    """A few real parts are padded and added: fused into a kernel, that vectorises and a concatenation does not."""
    if len(parts) > _MOST_PADDED or not jnp.issubdtype(parts[0].dtype, jnp.floating):
        return jnp.concatenate(parts, axis)
    total, start, padded = sum(part.shape[axis] for part in parts), 0, []
    for part in parts:
        widths = [(0, 0)] * part.ndim
        widths[axis] = start, total - start - part.shape[axis]
        padded.append(jnp.pad(part, widths))
        start += part.shape[axis]
    return sum(padded[1:], padded[0])


def _dot(equation: Any, left: Any, right: Any) -> Any:
    """Of two batched arrays, as a sum of elementwise products. XLA would transpose both, for tiny matrix products."""
    (summed, paired), size = equation.params["dimension_numbers"], left.shape[-1]

    def as_summed_paired_free(array: Any, side: int) -> Any:
        free = [axis for axis in range(array.ndim - 1) if axis not in (*summed[side], *paired[side])]
        groups = summed[side], paired[side], free
        sizes = [math.prod(array.shape[axis] for axis in group) for group in groups]
        return array.transpose([*summed[side], *paired[side], *free, array.ndim - 1]).reshape(*sizes, size)

    terms = as_summed_paired_free(left, 0)[:, :, :, None], as_summed_paired_free(right, 1)[:, :, None]
    shape = *equation.outvars[0].aval.shape, size
    return jnp.sum(terms[0] * terms[1], axis=0).reshape(shape)


def _scan(equation: Any, inputs: list[Value], count: int) -> list[Any]:
    body, constants, carried = (equation.params[name] for name in ("jaxpr", "num_consts", "num_carry"))
    fixed, start, rows = inputs[:constants], inputs[constants : constants + carried], inputs[constants + carried :]
    # A loop's counter stays one number, or its slices would become gathers.
    batched = [
        on or jnp.issubdtype(aval.dtype, jnp.floating) for (_, on), aval in zip(start, body.out_avals, strict=False)
    ]
    batched += [True] * (len(body.out_avals) - carried)

    def laid_out(values: list[Value]) -> list[Any]:
        layout = zip(values, body.out_avals, batched, strict=False)
        return [_spread(value, aval.shape, count) if on else _unbatched(value) for value, aval, on in layout]

    def turn(carry: list[Any], row: list[Any]) -> tuple[list[Any], list[Any]]:
        flags = [*batched[:carried], *(on for _, on in rows)]
        results = laid_out(_interpret(body, [*fixed, *zip(carry + row, flags, strict=True)], count))
        return results[:carried], results[carried:]

    options = {name: equation.params[name] for name in ("length", "reverse")}
    last, history = jax.lax.scan(turn, laid_out(start), [row for row, _ in rows], **options)
    return list(zip(last + history, batched, strict=True))


class _NowBatchedError(Exception):
    """An integer that a loop carries has come to depend on the batch."""


def _unbatched(value: Value) -> Any:
    if value[1]:
        raise _NowBatchedError
    return value[0]


def _equation(equation: Any, inputs: list[Value], count: int) -> list[Value]:
    name, arrays = equation.primitive.name, [array for array, _ in inputs]
    if not any(batched for _, batched in inputs):
        return [(result, False) for result in bind(equation, arrays)]
    if name in ("jit", "pjit"):
        return _interpret(equation.params["jaxpr"], inputs, count)
    if name == "scan" and "num_carry" in equation.params:
        with contextlib.suppress(_NowBatchedError):
            return _scan(equation, inputs, count)
    if name == "dot_general" and all(batched for _, batched in inputs) and arrays[0].dtype == arrays[1].dtype:
        results = [_dot(equation, *arrays)]
    elif name in ELEMENTWISE or name == "add_any":
        results = bind(equation, [_spread(value, equation.outvars[0].aval.shape, count) for value in inputs])
    elif name == "concatenate":
        parts = [_spread(value, atom.aval.shape, count) for value, atom in zip(inputs, equation.invars, strict=True)]
        results = [_concatenate(parts, equation.params["dimension"])]
    else:
        axes = [-1 if batched else None for _, batched in inputs]
        results = jax.vmap(lambda *operands: bind(equation, operands), axes, -1)(*arrays)
    return [(result, True) for result in results]


def _interpret(closed: Any, arguments: Sequence[Value], count: int) -> list[Value]:
    jaxpr = closed.jaxpr
    values: dict[Any, Value] = {
        variable: (constant, False) for variable, constant in zip(jaxpr.constvars, closed.consts, strict=True)
    }
    values.update(zip(jaxpr.invars, arguments, strict=True))

    def read(atom: Any) -> Value:
        return (atom.val, False) if isinstance(atom, Literal) else values[atom]

    for equation in jaxpr.eqns:
        values.update(zip(equation.outvars, _equation(equation, list(map(read, equation.invars)), count), strict=True))
    return list(map(read, jaxpr.outvars))


def map_trailing(closed: Any, arrays: Sequence[Any]) -> list[Any]:
    """Evaluate a jaxpr for each entry along the last axis of the arrays."""
    count = arrays[0].shape[-1]
    results = _interpret(closed, [(array, True) for array in arrays], count)
    return [_spread(value, aval.shape, count) for value, aval in zip(results, closed.out_avals, strict=True)]
