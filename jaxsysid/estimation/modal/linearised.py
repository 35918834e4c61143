"""A model's frequency response, for small motions about rest."""

import numpy as np
from jaxtyping import Complex, Float

from jaxsysid.models.core.base import DiscreteModel, Model
from jaxsysid.models.queries.small_motions import tangents
from jaxsysid.records.hold import Hold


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
