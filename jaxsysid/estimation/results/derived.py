"""Quantities that follow from the parameters, with intervals from the posterior's draws."""

from collections.abc import Callable, Mapping
from typing import Any

import jax
import numpy as np

from jaxsysid.estimation.results.estimate import Estimate, estimate_of
from jaxsysid.models.core.base import ContinuousModel, Model
from jaxsysid.models.queries.small_motions import state_matrices
from jaxsysid.numerics.differences import NO_DERIVATIVE
from jaxsysid.numerics.trees import take

Draws = dict[str, np.ndarray]

_MOST_MODES = 6
# Draws times states cubed: eigenvalues for about a second.
_EIGEN_BUDGET, _FEWEST_DRAWS = 3e8, 100
# A mode counts if it oscillates in this share of the draws.
_NEARLY_ALL = 0.99


def derive(model: Model, samples: Draws, function: Callable[[Model], Any]) -> Estimate | dict[str, Estimate]:
    with jax.enable_x64(True):
        rows = [function(model.replace(take(samples, row))) for row in range(len(next(iter(samples.values()))))]
    tables = {name: [row[name] for row in rows] for name in rows[0]} if isinstance(rows[0], Mapping) else {"": rows}
    estimates = {}
    for name, column in tables.items():
        values = np.asarray(column, float)
        if values.ndim != 1 or not np.isfinite(values).all():
            raise ValueError(
                f"The function must give one finite number, or a mapping of them; received {rows[0]!r:.80}."
            )
        estimates[name] = estimate_of(values)
    return estimates if isinstance(rows[0], Mapping) else estimates[""]


def modal_draws(model: Model, samples: Draws, time: float) -> Draws:
    """The natural frequency, in Hz, and the damping ratio of the lowest modes that oscillate about rest.

    Friction is taken to slide, so it adds neither stiffness nor damping. A draw with other modes is NaN.
    """
    if not isinstance(model, ContinuousModel):
        return {}
    samples = take(samples, slice(max(_FEWEST_DRAWS, int(_EIGEN_BUDGET / model.state_size**3))))
    try:
        tangents = state_matrices(model, samples, time)
    except NO_DERIVATIVE:
        return {}
    if not np.isfinite(tangents).all():
        return {}
    poles = np.linalg.eigvals(tangents).astype(complex)
    swinging = np.imag(poles) > 1e-6 * np.abs(poles).max(axis=1, keepdims=True)
    count = int(np.median(swinging.sum(axis=1)))
    usual = swinging.sum(axis=1) == count
    if not count or usual.mean() < _NEARLY_ALL:
        return {}
    poles, modes = poles[usual][swinging[usual]].reshape(-1, count), np.full((len(usual), count), np.nan, complex)
    modes[usual] = np.take_along_axis(poles, np.argsort(np.abs(poles), axis=1), axis=1)
    draws = {}
    for number, mode in enumerate(modes.T[:_MOST_MODES], 1):
        draws[f"mode{number}.frequency"] = np.abs(mode) / (2 * np.pi)
        draws[f"mode{number}.damping_ratio"] = -np.real(mode) / np.abs(mode)
    return draws
