"""A model's small motions about rest, as matrices."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float

from jaxsysid.compiler.options import mostly_matrix_products
from jaxsysid.machine import sharing
from jaxsysid.models.core.base import ContinuousModel, DiscreteModel, Model
from jaxsysid.models.core.checks import check_is_model
from jaxsysid.models.queries.contacts import sliding
from jaxsysid.numerics.trees import in_working_precision
from jaxsysid.records.hold import Hold


class Tangents(NamedTuple):
    """The slopes of the state's rate, or of the next state, and of the outputs."""

    state: Float[np.ndarray, "*draws states states"]
    input: Float[np.ndarray, "*draws states inputs"]
    output: Float[np.ndarray, "*draws outputs states"]
    direct: Float[np.ndarray, "*draws outputs inputs"]


@mostly_matrix_products
def _slopes(model: Model, samples: tuple[dict[str, Any], Any]) -> Any:
    def one(values: dict[str, Array], time: Array) -> Any:
        own = sliding(model.replace(values)._system())._prepared()

        def both(x: Array, u: Array) -> tuple[Array, Array]:
            if isinstance(own, DiscreteModel):
                return own.transition(time, x, u, jnp.zeros(own.noise_size)), jnp.asarray(own.observe(time, x, u))
            assert isinstance(own, ContinuousModel)
            return own.drift(time, x, u), jnp.asarray(own.observe(time, x, u))

        return jax.jacfwd(both, (0, 1))(own._rest(), jnp.zeros(own.input_size))

    return jax.vmap(one)(*samples)


def tangents(model: Model, samples: dict[str, np.ndarray]) -> Tangents:
    """For each row of these parameters, or once if there are none. Friction is taken to slide."""
    check_is_model(model)
    times = np.zeros(len(next(iter(samples.values()), [0])))
    with jax.enable_x64(True):
        moved, seen = sharing.run_whole(_slopes, *in_working_precision((model, (samples, times))))
    return Tangents(*(np.asarray(part, float) for part in (*moved, *seen)))


def hold_response(hold: Hold, s: Complex[np.ndarray, "..."], dt: float) -> Complex[np.ndarray, "..."]:
    """From the samples of an input to the force between them."""
    if hold == "cubic" or not dt:
        return np.ones_like(s)
    held = -np.expm1(-s * dt) / (s * dt)
    return held if hold == "zero" else held**2 * np.exp(s * dt)


def model_response(
    model: Model, frequencies: Float[np.ndarray, " frequencies"], dt: float, hold: Hold
) -> Complex[np.ndarray, "frequencies outputs inputs"]:
    """As a record with this step and hold would show it, but for aliases."""
    state, drive, output, direct = (part[0] for part in tangents(model, {}))
    s, discrete = 2j * np.pi * frequencies, isinstance(model._system(), DiscreteModel)
    if discrete and not dt:
        raise ValueError("A model in discrete time needs a response that was measured from a record, for its rate.")
    moved = np.array(
        [output @ np.linalg.solve(at * np.eye(len(state)) - state, drive) for at in (np.exp(s * dt) if discrete else s)]
    )
    return moved * (1 if discrete else hold_response(hold, s, dt)[:, None, None]) + direct
