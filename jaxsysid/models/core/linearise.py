"""A model's equations to first order about a point, which by default is rest with no input."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxsysid.models.core.base import ContinuousModel, DiscreteModel, Model

Equation = Callable[[Any, Array, Array], Any]
"""Of the time, the state and the input."""


class Tangent(NamedTuple):
    by_state: Float[Array, "rows states"]
    value: Float[Array, " rows"]
    by_input: Float[Array, "rows inputs"]

    def joined(self) -> Float[Array, "rows columns"]:
        """The columns multiply the state, a one and the input."""
        return jnp.hstack([self.by_state, self.value[:, None], self.by_input])


def motion_of(model: Model) -> Equation:
    """The state's rate; in discrete time the next state, with no noise."""
    if isinstance(model, DiscreteModel):
        return lambda t, x, u: model.transition(t, x, u, jnp.zeros(model.noise_size))
    assert isinstance(model, ContinuousModel)
    return model.drift


def _point(model: Model, state: Any, input: Any) -> tuple[Array, Array]:
    return model._rest() if state is None else state, jnp.zeros(model.input_size) if input is None else input


def linearise(model: Model, *equations: Equation, time: Any, state: Any = None, input: Any = None) -> list[Tangent]:
    """Each of these equations of the model, such as `motion_of(model)` and `model.observe`, in one pass."""

    def values(x: Array, u: Array) -> tuple[list[Array], list[Array]]:
        found = [jnp.asarray(equation(time, x, u), float) for equation in equations]
        return found, found

    slopes, found = jax.jacfwd(values, (0, 1), has_aux=True)(*_point(model, state, input))
    return [Tangent(by_state, value, by_input) for (by_state, by_input), value in zip(slopes, found, strict=True)]


def state_matrix(model: Model, *, time: Any, state: Any = None, input: Any = None) -> Float[Array, "states states"]:
    """The motion's slope in the state alone, so that a model need have no derivative in its input."""
    return jax.jacfwd(motion_of(model), 1)(time, *_point(model, state, input))
