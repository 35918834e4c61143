"""Is a model linear, and constant in time? Decided from its operations, and never from its values at some states.

A gap that is open or a cable that is slack looks linear wherever it is probed near rest. So the model is traced,
and each element of each array is graded by how it depends on the state, the input and the time. The only possible
mistake is to call a linear model nonlinear.
"""

from collections.abc import Mapping
from typing import Any

import jax.numpy as jnp
import numpy as np

from jaxsysid.compiler.grading import AFFINE, CONSTANT, OTHER, grades_of, highest
from jaxsysid.models.core.base import ContinuousModel, DiscreteModel, Model


def _grades(model: Model, candidate: Mapping[str, Any], of_state: int) -> list[np.ndarray]:
    """Of the motion, the outputs and the two noises, where the state, the input and the noise have this grade."""

    def parts(values: dict[str, Any], t: Any, x: Any, u: Any, w: Any) -> tuple[Any, ...]:
        own = model.replace(values)._prepared()
        if isinstance(own, DiscreteModel):
            moved, spread = own.transition(t, x, u, w), 0.0
        else:
            assert isinstance(own, ContinuousModel)
            moved, spread = own.drift(t, x, u), own.diffusion(t, x, u)
        return tuple(map(jnp.asarray, (moved, own.observe(t, x, u), spread, own.measurement_sd(t, x, u))))

    values = {name: np.asarray(value, jnp.result_type(float)) for name, value in candidate.items()}
    sizes = model.state_size, model.input_size, model.noise_size if isinstance(model, DiscreteModel) else 0
    arguments = values, 0.0, *(np.zeros(size, jnp.result_type(float)) for size in sizes)
    return grades_of(parts, arguments, [CONSTANT] * len(values) + [OTHER] + [of_state] * len(sizes))


def uses_time(model: Model) -> bool:
    return highest(_grades(model, {}, CONSTANT)) > CONSTANT


def has_memory(model: Model) -> bool:
    """Whether it adapts to a filter's innovations."""
    no_innovation: Any = np.zeros(1)
    return model._remember(None, no_innovation) is not None


def is_linear(model: Model, candidate: Mapping[str, Any]) -> bool:
    """Whether it is affine, with additive noise and no use of the time, whatever the named parameters' values."""
    if model._is_simulator() or has_memory(model):
        return False
    found = _grades(model, candidate, AFFINE)
    return highest(found[:2]) <= AFFINE and highest(found[2:]) == CONSTANT
