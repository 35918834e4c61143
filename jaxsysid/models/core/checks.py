"""Does a model hang together, and does it fit a record? Shapes only, so these run under `jit` too."""

from collections.abc import Callable, Iterable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from jaxsysid.compiler.tracing import is_traced
from jaxsysid.models.core.base import ContinuousModel, DiscreteModel, Model
from jaxsysid.numerics.trees import as_numbers
from jaxsysid.records.hold import Sample


def _shape(function: Callable[..., Any], *arguments: Any) -> tuple[int, ...]:
    return jax.eval_shape(lambda *values: jnp.asarray(function(*values)), *arguments).shape


def _expect(what: str, received: tuple[int, ...], fits: bool, expected: str) -> None:
    if not fits:
        raise ValueError(f"{what} must have the shape {expected}; received {received}.")


def _check_spread(what: str, shape: tuple[int, ...], size: int) -> None:
    fits = shape in ((), (1,)) or (shape[0] == size and len(shape) <= 2)
    _expect(what, shape, fits, f"(), ({size},) or ({size}, columns)")


def check_is_model(model: Any) -> None:
    if not isinstance(model, ContinuousModel | DiscreteModel):
        received = type(model).__name__
        raise TypeError(f"model must be a ContinuousModel or a DiscreteModel; received a {received}.")


def check_initial(model: Model) -> None:
    size = model.state_size
    if model.initial_state is not None:
        shape = np.shape(as_numbers("initial_state", model.initial_state))
        _expect("initial_state", shape, shape == (size,), f"({size},)")
    if model.initial_sd is not None:
        _check_spread("initial_sd", np.shape(as_numbers("initial_sd", model.initial_sd)), size)


def output_size(model: Model, sample: Sample) -> int:
    """The number of outputs, once every shape that the model returns has been checked."""
    check_is_model(model)
    name, size = type(model._system()).__name__, model.state_size
    recorded = model.input_size - model._lent_size()
    if len(sample.input) not in (recorded, model.input_size):
        raise ValueError(f"{name} takes {recorded} input(s), but the record has {len(sample.input)}.")
    check_initial(model)
    point = sample.time, jnp.zeros(size), sample.input
    if isinstance(model, ContinuousModel):
        shape = _shape(model.drift, *point)
        _expect(f"{name}.drift", shape, shape == (size,), f"({size},)")
        shape = _shape(model.diffusion, *point)
        _expect(f"{name}.diffusion", shape, len(shape) == 2 and shape[0] == size, f"({size}, noises)")
    elif isinstance(model, DiscreteModel):
        shape = _shape(model.transition, *point, jnp.zeros(model.noise_size))
        _expect(f"{name}.transition", shape, shape == (size,), f"({size},)")
    shape = _shape(model.observe, *point)
    _expect(f"{name}.observe", shape, len(shape) == 1, "(outputs,)")
    _check_spread("measurement_noise", _shape(model.measurement_sd, *point), shape[0])
    return shape[0]


def check_outputs(model: Model, sample: Sample) -> None:
    count, name = output_size(model, sample), type(model._system()).__name__
    if count != len(sample.output):
        raise ValueError(f"{name} has {count} sensor(s), but the record has {len(sample.output)} output(s).")


def output_count(model: Model) -> int:
    point = jnp.zeros(()), jnp.zeros(model.state_size), jnp.zeros(model.input_size)
    return int(np.prod(_shape(model.observe, *point)))


def check_channels(model: Model, side: str, channels: Iterable[Any]) -> None:
    """`side` is "input" or "output"."""
    count, channels = model.input_size if side == "input" else output_count(model), list(channels)
    for channel in channels:
        if isinstance(channel, bool) or not isinstance(channel, int | np.integer) or not 0 <= channel < count:
            raise ValueError(f"The model has {count} {side}(s), counted from 0; received the {side} {channel!r}.")
        if channels.count(channel) > 1:
            raise ValueError(f"The {side} {channel} is named twice.")


def check_scalar(name: str, value: Any) -> None:
    if np.shape(value) != ():
        raise ValueError(f"{name} must be one number; received the shape {np.shape(value)}.")


def check_sign(name: str | list[str], value: Any, *, zero_allowed: bool) -> None:
    """Refuse a negative level or size, given its name or each element's. Factors and traced values pass."""
    if value is None or is_traced(value) or np.ndim(value) > 1:
        return
    values = np.ravel(np.asarray(value))
    for index in np.flatnonzero(values < 0 if zero_allowed else values <= 0):
        label, bound = name if isinstance(name, str) else name[index], "zero or more" if zero_allowed else "positive"
        raise ValueError(f"{label} must be {bound}; received {values[index]:g}.")


def _holds_nan(tree: Any) -> bool:
    numbers = [leaf for leaf in jax.tree.leaves(tree) if eqx.is_array_like(leaf) and not is_traced(leaf)]
    return any(np.isnan(np.asarray(leaf)).any() for leaf in numbers)


def check_values(model: Model) -> None:
    """Refuse concrete parameters that are NaN or have an impossible sign."""
    if _holds_nan(model):
        for name, value in model.parameters().items():
            if _holds_nan(value):
                raise ValueError(f"{name} is NaN.")
    check_sign("measurement_noise", model.measurement_noise, zero_allowed=True)
    check_sign("initial_sd", model.initial_sd, zero_allowed=True)
    model._check_values()
