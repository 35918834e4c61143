"""Turn a jaxpr over small arrays into a graph of scalar operations.

Arrays become NumPy object arrays whose elements are constants or `Node`s. Slicing, stacking and transposing
then cost nothing, products with a constant zero or one vanish, and equal operations are made once. A
primitive that has no rule here stays whole.

Finite results are the same to rounding. But `0 * x` is zero though `x` is NaN or infinite, and `a / b` is
`a * (1 / b)`, which is lost where `1 / b` alone underflows.
"""

import math
import operator
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import reduce
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.core import Tracer
from jax.extend.core import Literal

# Past these sizes, whole-array kernels compile and run faster than scalar ones.
_MOST_ELEMENTS = 600
_MOST_NODES = 12_000

_FOLDED: dict[str, Callable[..., Any]] = {
    "and": operator.and_,
    "or": operator.or_,
    "not": operator.invert,
    "convert_element_type": lambda value: value,
    "integer_pow": lambda value, y: value**y,
    **{name: getattr(operator, name) for name in ("add", "sub", "mul", "neg", "abs")},
    **{name: getattr(operator, name) for name in ("eq", "ne", "lt", "le", "gt", "ge")},
}
# XLA repeats these as freely as a sum, though each is a call to the C library for every element.
_TRIGONOMETRIC = {"sin", "cos", "tan"}
_CHEAP = {*_FOLDED, *_TRIGONOMETRIC, "square", "sign", "max", "min", "clamp", "is_finite", "select_n", "stop_gradient"}
ELEMENTWISE = {
    *_CHEAP,
    *("div", "rem", "pow", "sqrt", "rsqrt", "cbrt", "exp", "expm1", "log", "log1p", "erf"),
    *("asin", "acos", "atan", "atan2", "sinh", "cosh", "tanh", "logistic", "floor", "ceil"),
}
_REDUCTIONS = {"reduce_sum": (lax.add_p, 0), "reduce_and": (lax.and_p, True), "reduce_or": (lax.or_p, False)}
_MUL_PARAMS = jax.make_jaxpr(lax.mul)(1.0, 1.0).eqns[0].params
# How many leading operands hold data; the others hold indices. None means all.
_INDEXED = {"gather": 1, "dynamic_slice": 1, "dynamic_update_slice": 2, "pad": None}


class TooLargeError(Exception):
    """The jaxpr is better left as it is."""


@dataclass(eq=False)
class Node:
    """`apply(*operands)`. An operand is a constant, a node, or an object array of them."""

    apply: Callable[..., Any]
    operands: tuple[Any, ...]
    cheap: bool = False
    """Whether XLA would rather repeat the operation than store its result."""
    real: bool = False
    cost: int = 1
    """In multiplications."""


def boxed(value: Any) -> np.ndarray:
    """An object array of the same shape. NumPy's own conversion would lose the elements' types."""
    if isinstance(value, np.ndarray) and value.dtype == object:
        return value
    box = np.empty(np.shape(value), object)
    for index in np.ndindex(box.shape):
        box[index] = value[index] if isinstance(value, np.ndarray) else value
    return box


def _broadcast(x: np.ndarray, p: dict[str, Any]) -> np.ndarray:
    kept = dict(zip(p["broadcast_dimensions"], x.shape, strict=True))
    return np.broadcast_to(x.reshape([kept.get(axis, 1) for axis in range(len(p["shape"]))]), p["shape"])


def _slice(x: np.ndarray, p: dict[str, Any]) -> np.ndarray:
    return x[(*map(slice, p["start_indices"], p["limit_indices"], p["strides"] or [1] * x.ndim), ...)]


def _pad(x: np.ndarray, filling: np.ndarray, widths: Any, shape: tuple[int, ...]) -> np.ndarray:
    padded = np.array(np.broadcast_to(filling, shape))
    places = (slice(low, size - high, 1 + between) for (low, high, between), size in zip(widths, shape, strict=True))
    padded[(*places, ...)] = x
    return padded


_REARRANGEMENTS: dict[str, Callable[[list[np.ndarray], dict[str, Any]], list[np.ndarray]]] = {
    "broadcast_in_dim": lambda x, p: [_broadcast(x[0], p)],
    "concatenate": lambda x, p: [np.concatenate(x, p["dimension"])],
    "copy": lambda x, p: x,
    "reshape": lambda x, p: [x[0].transpose(p["dimensions"] or range(x[0].ndim)).reshape(p["new_sizes"])],
    "rev": lambda x, p: [np.flip(x[0], p["dimensions"])],
    "slice": lambda x, p: [_slice(x[0], p)],
    "split": lambda x, p: np.split(x[0], np.cumsum(p["sizes"])[:-1], p["axis"]),
    "squeeze": lambda x, p: [np.squeeze(x[0], tuple(p["dimensions"]))],
    "stack": lambda x, p: [np.stack(x, p["axis"])],
    "tile": lambda x, p: [np.tile(x[0], p["reps"])],
    "transpose": lambda x, p: [x[0].transpose(p["permutation"])],
    "unstack": lambda x, p: list(np.moveaxis(x[0], p["axis"], 0)),
}


def _is(value: Any, number: float) -> bool:
    return not isinstance(value, Node) and bool(value == number)


def _constant(box: np.ndarray) -> bool:
    return not any(isinstance(element, Node) for element in box.flat)


def _shortcut(name: str, operands: Sequence[Any]) -> Any:
    """The operand that the operation would return, if a constant decides that; else None."""
    first, last = operands[0], operands[-1]
    if name == "select_n":
        if not isinstance(first, Node):
            return operands[1 + int(first)]
        same = all(case is last or (not isinstance(last, Node) and _is(case, last)) for case in operands[1:])
        return last if same else None
    if name in ("add", "or") and _is(first, 0):
        return last
    if name in ("add", "sub", "or") and _is(last, 0):
        return first
    if (name == "mul" and _is(first, 0)) or (name in ("mul", "div") and _is(last, 1)):
        return first
    if name == "mul" and (_is(last, 0) or _is(first, 1)):
        return last
    return None


class ScalarGraph:
    """The nodes, each after its operands."""

    def __init__(self) -> None:
        self.nodes: list[Node] = []
        self._made: dict[Any, Node] = {}

    def node(self, apply: Callable[..., Any], *operands: Any) -> Node:
        if len(self.nodes) > _MOST_NODES:
            raise TooLargeError
        self.nodes.append(Node(apply, operands))
        return self.nodes[-1]

    def elements(self, whole: Node, shape: tuple[int, ...]) -> np.ndarray:
        """The elements of a node whose value is an array."""
        box = np.empty(shape, object)
        for index in np.ndindex(shape):
            box[index] = self.node(operator.itemgetter(index), whole) if shape else whole
        return box

    def unknown(self, aval: Any) -> np.ndarray:
        """An input of the jaxpr."""
        _check_size(aval)
        return np.array([self.node(NotImplementedError) for _ in range(aval.size)], object).reshape(aval.shape)

    def given(self, value: Any) -> np.ndarray:
        """An array that the jaxpr closes over."""
        _check_size(jax.typeof(value))
        if isinstance(value, Tracer):
            return self.elements(self.node(lambda: value), value.shape)
        return boxed(np.asarray(value, jnp.result_type(value)))

    def interpret(self, closed: Any, arguments: Sequence[np.ndarray]) -> list[np.ndarray]:
        jaxpr = closed.jaxpr
        if jaxpr.effects:
            raise TooLargeError
        values = dict(zip(jaxpr.constvars, map(self.given, closed.consts), strict=True))
        values.update(zip(jaxpr.invars, arguments, strict=True))

        def read(atom: Any) -> np.ndarray:
            dtype = atom.aval.dtype
            return boxed(np.asarray(atom.val, dtype)) if isinstance(atom, Literal) else values[atom]

        for equation in jaxpr.eqns:
            for variable in equation.outvars:
                _check_size(variable.aval)
            results = self._equation(equation, [read(atom) for atom in equation.invars])
            values.update(zip(equation.outvars, map(boxed, results), strict=True))
        return [read(atom) for atom in jaxpr.outvars]

    def _equation(self, equation: Any, inputs: list[np.ndarray]) -> list[Any]:
        primitive, params = equation.primitive, equation.params
        name, aval = primitive.name, equation.outvars[0].aval if equation.outvars else None
        if name in ("jit", "pjit"):
            return self.interpret(params["jaxpr"], inputs)
        if name == "cond" and params.get("branches_platforms"):
            # `jnp.diagonal` and its kin choose by platform between forms that mean the same. The last is the default.
            return self.interpret(params["branches"][-1], inputs[1:])
        if aval is None:
            return []
        if name in _REARRANGEMENTS:
            return _REARRANGEMENTS[name](inputs, params)
        if name == "pad" and min(map(min, params["padding_config"]), default=0) >= 0:
            return [_pad(inputs[0], inputs[1], params["padding_config"], aval.shape)]
        if name == "iota":
            return [np.indices(aval.shape, aval.dtype)[params["dimension"]]]
        same_type = all(atom.aval.dtype == aval.dtype for atom in equation.invars)
        if name == "convert_element_type" and same_type:
            return inputs
        if name == "add_any":
            return [self._map(lax.add_p, {}, aval.dtype, inputs)]
        if name in ELEMENTWISE:
            return [self._map(primitive, params, aval.dtype, inputs)]
        if name in _REDUCTIONS:
            combine, start = _REDUCTIONS[name]
            return [self._reduce(combine, start, aval.dtype, inputs[0], params["axes"])]
        if name == "dot_general" and same_type:
            return [self._dot(inputs[0], inputs[1], params["dimension_numbers"], aval.dtype).reshape(aval.shape)]
        if name in _INDEXED or name in ("scatter", "scatter-add"):
            moved = self._indexed(equation, inputs)
            if moved is not None:
                return [moved]
        whole = self.node(lambda *arrays: bind(equation, arrays), *inputs)
        return [
            self.elements(self.node(operator.itemgetter(position), whole), variable.aval.shape)
            for position, variable in enumerate(equation.outvars)
        ]

    def _scalar(self, primitive: Any, params: dict[str, Any], dtype: Any, *operands: Any) -> Any:
        name = primitive.name
        if name == "div" and dtype.kind == "f" and not _is(operands[0], 1) and not _is(operands[1], 1):
            # A mass or a step divides many values. Its reciprocal is found once, often outside the loop.
            inverse = self._scalar(primitive, params, dtype, dtype.type(1), operands[1])
            return self._scalar(lax.mul_p, _MUL_PARAMS, dtype, operands[0], inverse)
        shortcut = _shortcut(name, operands)
        if shortcut is not None:
            return shortcut
        if name in _FOLDED and not any(isinstance(operand, Node) for operand in operands):
            with np.errstate(all="ignore"):
                power = (params["y"],) if name == "integer_pow" else ()
                return np.asarray(_FOLDED[name](*operands, *power)).astype(dtype)[()]
        label = (name, params.get("y"), dtype, *(x if isinstance(x, Node) else x.tobytes() for x in operands))
        if label not in self._made:
            node = self._made[label] = self.node(lambda *values: primitive.bind(*values, **params), *operands)
            node.cheap, node.real = name in _CHEAP, dtype.kind == "f"
            node.cost = 100 if name in _TRIGONOMETRIC else 1
        return self._made[label]

    def _map(self, primitive: Any, params: dict[str, Any], dtype: Any, inputs: list[np.ndarray]) -> np.ndarray:
        spread = np.broadcast_arrays(*inputs)
        result = np.empty(spread[0].shape, object)
        for index in np.ndindex(result.shape):
            result[index] = self._scalar(primitive, params, dtype, *(box[index] for box in spread))
        return result

    def _reduce(self, primitive: Any, start: Any, dtype: Any, box: np.ndarray, axes: Sequence[int]) -> Any:
        moved = np.moveaxis(box, axes, range(len(axes)))
        kept = moved.shape[len(axes) :]
        terms = [boxed(term) for term in moved.reshape(math.prod(moved.shape[: len(axes)]), *kept)]
        initial = boxed(np.full(kept, start, dtype))
        return reduce(lambda so_far, term: self._map(primitive, {}, dtype, [so_far, term]), terms, initial)

    def _dot(self, left: np.ndarray, right: np.ndarray, numbers: Any, dtype: Any) -> np.ndarray:
        def as_batch_free_summed(box: np.ndarray, summed: Sequence[int], batch: Sequence[int]) -> np.ndarray:
            groups = (batch, [axis for axis in range(box.ndim) if axis not in (*summed, *batch)], summed)
            sizes = [math.prod(box.shape[axis] for axis in group) for group in groups]
            return box.transpose([axis for group in groups for axis in group]).reshape(sizes)

        left, right = map(as_batch_free_summed, (left, right), *numbers)
        terms = self._map(lax.mul_p, _MUL_PARAMS, dtype, [left[:, :, None], right[:, None]])
        return self._reduce(lax.add_p, 0, dtype, terms, [3])

    def _indexed(self, equation: Any, inputs: list[np.ndarray]) -> np.ndarray | None:
        """Learn where constant indices send each element, by running the primitive on element numbers."""
        name, dtype = equation.primitive.name, equation.outvars[0].aval.dtype
        data = [0, 2] if name.startswith("scatter") else list(range(len(inputs)))[: _INDEXED[name]]
        if not all(_constant(box) for position, box in enumerate(inputs) if position not in data):
            return None
        if not jnp.issubdtype(dtype, jnp.floating) or equation.params.get("fill_value") is not None:
            return None
        arrays: list[Any] = [
            None if position in data else box.astype(atom.aval.dtype)
            for position, (box, atom) in enumerate(zip(inputs, equation.invars, strict=True))
        ]
        pool: list[Any] = [np.zeros((), dtype)[()]]
        for position in data:
            numbers = np.arange(inputs[position].size, dtype=dtype) + len(pool)
            arrays[position] = numbers.reshape(inputs[position].shape)
            pool += list(inputs[position].flat)
        if name == "scatter-add":
            arrays[0] = np.zeros_like(arrays[0])
        with jax.ensure_compile_time_eval():
            sources = np.asarray(bind(equation, arrays)[0])
        collided = name == "scatter-add" and np.count_nonzero(sources) != inputs[2].size
        if collided or not np.isin(sources, np.arange(len(pool))).all():
            return None
        moved = boxed(np.array(pool, object)[sources.astype(int)])
        return self._map(lax.add_p, {}, dtype, [inputs[0], moved]) if name == "scatter-add" else moved


def _check_size(aval: Any) -> None:
    plain = isinstance(getattr(aval, "dtype", None), np.dtype) and aval.dtype.kind in "biuf"
    if not plain or math.prod(aval.shape) > _MOST_ELEMENTS:
        raise TooLargeError


def bind(equation: Any, arrays: Sequence[Any]) -> list[Any]:
    typed = [
        array if np.size(array) else np.zeros(np.shape(array), atom.aval.dtype)
        for array, atom in zip(arrays, equation.invars, strict=True)
    ]
    result = equation.primitive.bind(*typed, **equation.primitive.get_bind_params(equation.params))
    return list(result) if equation.primitive.multiple_results else [result]
