"""Grade each element of a traced function's results by how it depends on the arguments.

An operation that is not known to keep a value affine spoils it, so a grade may be too high and is never too low.
"""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Literal

# In rising order. What is constant may depend on the parameters; a known zero switches a term off, as in cubic=0.
_ZERO, _NOT_ZERO, CONSTANT, AFFINE, OTHER = range(5)

_CALLS = {"jit", "pjit", "closed_call", "core_call", "checkpoint", "remat", "remat2"}
_COPIES = {"neg", "copy", "copy_p", "sharding_constraint"}
# Linear in all their real operands together. Any others are indices.
_LINEAR = {
    *("reduce_sum", "cumsum", "pad", "rev", "split", "stack", "unstack", "tile", "gather", "scatter", "scatter-add"),
    *("scatter_add", "scatter-sub", "dynamic_slice", "dynamic_update_slice"),
}


def _broadcast(grades: np.ndarray, shape: Sequence[int], broadcast_dimensions: Sequence[int], **_: Any) -> np.ndarray:
    return np.expand_dims(grades, tuple(axis for axis in range(len(shape)) if axis not in broadcast_dimensions))


def _slice(grades: np.ndarray, start_indices: Any, limit_indices: Any, strides: Any) -> np.ndarray:
    return grades[tuple(map(slice, start_indices, limit_indices, strides or [1] * grades.ndim))]


_MOVES: dict[str, Callable[..., np.ndarray]] = {
    "broadcast_in_dim": _broadcast,
    "slice": _slice,
    "squeeze": lambda grades, dimensions: np.squeeze(grades, dimensions),
    "transpose": lambda grades, permutation: np.transpose(grades, permutation),
    "concatenate": lambda *grades, dimension: np.concatenate(grades, dimension),
    "reshape": lambda grades, new_sizes, dimensions, **_: (
        grades if dimensions is None else np.transpose(grades, dimensions)
    ).reshape(new_sizes),
}


def _known(value: Any) -> np.ndarray:
    if jnp.issubdtype(getattr(value, "dtype", float), jax.dtypes.extended):
        return np.full(value.shape, CONSTANT)
    return np.where(np.asarray(value) == 0, _ZERO, _NOT_ZERO)


def highest(operands: Sequence[np.ndarray]) -> int:
    return max([CONSTANT, *(int(grades.max(initial=_ZERO)) for grades in operands)])


def _is_real(variable: Any) -> bool:
    return jnp.issubdtype(variable.aval.dtype, jnp.floating)


def _times(left: Any, right: Any) -> np.ndarray:
    low, high = np.minimum(left, right), np.maximum(left, right)
    return np.where(low == _ZERO, _ZERO, np.where(low >= AFFINE, OTHER, np.maximum(high, CONSTANT)))


def _selected(choice: np.ndarray, *cases: np.ndarray) -> np.ndarray:
    either = np.where(choice >= AFFINE, OTHER, np.maximum(np.maximum.reduce(np.broadcast_arrays(*cases)), CONSTANT))
    return np.where(choice == _ZERO, cases[0], np.where((choice == _NOT_ZERO) & (len(cases) == 2), cases[-1], either))


def _grade(equation: Any, operands: list[np.ndarray]) -> Any:
    """Of an operation's results; one grade stands for every element."""
    name, worst = equation.primitive.name, highest(operands)
    if name in _MOVES:
        return _MOVES[name](*operands, **equation.params)
    if name in _COPIES or (name == "convert_element_type" and _is_real(equation.outvars[0])):
        return operands[0]
    if name in ("add", "add_any", "sub"):
        high = np.maximum(*operands)
        return np.where(high == _NOT_ZERO, CONSTANT, high)
    if name == "mul":
        return _times(*operands)
    if name == "select_n":
        return _selected(*operands)
    if worst == CONSTANT:
        return CONSTANT
    if name == "div":
        return np.where(operands[1] >= AFFINE, OTHER, _times(operands[0], CONSTANT))
    if name == "integer_pow" and equation.params["y"] == 1:
        return operands[0]
    if name in ("dot_general", "conv_general_dilated"):
        return _times(*(grades.max(initial=_ZERO) for grades in operands))
    if name in ("triangular_solve", "custom_linear_solve", "tridiagonal_solve"):
        return worst if highest(operands[:-1]) == CONSTANT else OTHER
    indices = [grades for grades, variable in zip(operands, equation.invars, strict=True) if not _is_real(variable)]
    return worst if name in _LINEAR and highest(indices) == CONSTANT else OTHER


def _only_carries(equation: Any, body: Any) -> bool:
    """As a `fori_loop` does: it takes no rows and stacks none."""
    body = getattr(body, "jaxpr", body)
    pairs = zip([*equation.invars, *equation.outvars], [*body.invars, *body.outvars], strict=True)
    return all(outer.aval.shape == inner.aval.shape for outer, inner in pairs)


def _looped(body: Any, operands: list[np.ndarray], carried: int) -> list[np.ndarray]:
    """The grades of what is carried only rise from turn to turn, so they settle."""
    fixed = operands[: len(operands) - carried]
    carry = [np.maximum(grades, CONSTANT) for grades in operands[len(fixed) :]]
    while True:
        risen = list(map(np.maximum, carry, _graded(body, fixed + carry)))
        if all(map(np.array_equal, risen, carry)):
            return carry
        carry = risen


def _graded(called: Any, arguments: Sequence[np.ndarray]) -> list[np.ndarray]:
    jaxpr, constants = getattr(called, "jaxpr", called), getattr(called, "consts", ())
    grades = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*map(_known, constants), *arguments], strict=True))

    def read(variable: Any) -> np.ndarray:
        return _known(variable.val) if isinstance(variable, Literal) else grades[variable]

    for equation in jaxpr.eqns:
        operands, inner = (
            list(map(read, equation.invars)),
            equation.params.get("jaxpr", equation.params.get("call_jaxpr")),
        )
        if equation.primitive.name in _CALLS and inner is not None:
            found = _graded(inner, operands)
        elif equation.primitive.name == "scan" and _only_carries(equation, inner):
            found = _looped(inner, operands, len(equation.outvars))
        else:
            found = [_grade(equation, operands)] * len(equation.outvars)
        for variable, grade in zip(equation.outvars, found, strict=True):
            grades[variable] = np.broadcast_to(grade, variable.aval.shape)
    return list(map(read, jaxpr.outvars))


def grades_of(function: Callable[..., Any], arguments: Sequence[Any], given: Sequence[int]) -> list[np.ndarray]:
    """Of each leaf of the result, where each leaf of the arguments has the grade that is given for it."""
    traced = jax.make_jaxpr(function)(*arguments)
    return _graded(traced, [np.full(form.shape, grade) for form, grade in zip(traced.in_avals, given, strict=True)])
