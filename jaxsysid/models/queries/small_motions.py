"""Small motions about rest, for each draw of a model's parameters. Friction is taken to slide."""

from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Float

from jaxsysid.compiler.options import mostly_matrix_products
from jaxsysid.machine import sharing
from jaxsysid.models.core.base import Model
from jaxsysid.models.core.checks import check_is_model
from jaxsysid.models.core.linearise import linearise, motion_of, state_matrix
from jaxsysid.models.queries.contacts import sliding
from jaxsysid.numerics.trees import in_working_precision

Draws = dict[str, np.ndarray]


class Tangents(NamedTuple):
    """The slopes of the state's rate, or of the next state, and of the outputs."""

    state: Float[np.ndarray, "*draws states states"]
    input: Float[np.ndarray, "*draws states inputs"]
    output: Float[np.ndarray, "*draws outputs states"]
    direct: Float[np.ndarray, "*draws outputs inputs"]


def _drawn(model: Model, values: dict[str, Array]) -> Model:
    return sliding(model.replace(values)._system())._prepared()


@mostly_matrix_products
def _state_matrices(common: tuple[Model, Any], draws: dict[str, Any]) -> Array:
    model, time = common
    return jax.vmap(lambda values: state_matrix(_drawn(model, values), time=time))(draws)


def state_matrices(model: Model, draws: Draws, time: float) -> Float[np.ndarray, "draws states states"]:
    return np.asarray(sharing.run_whole(_state_matrices, *in_working_precision(((model, float(time)), draws))), float)


@mostly_matrix_products
def _slopes(model: Model, draws: tuple[dict[str, Any], Any]) -> Any:
    def one(values: dict[str, Array], time: Array) -> Any:
        own = _drawn(model, values)
        moved, seen = linearise(own, motion_of(own), own.observe, time=time)
        return moved.by_state, moved.by_input, seen.by_state, seen.by_input

    return jax.vmap(one)(*draws)


def tangents(model: Model, draws: Draws) -> Tangents:
    """In double precision; once if there are no draws."""
    check_is_model(model)
    times = np.zeros(len(next(iter(draws.values()), [0])))
    with jax.enable_x64(True):
        parts = sharing.run_whole(_slopes, *in_working_precision((model, (draws, times))))
    return Tangents(*(np.asarray(part, float) for part in parts))
