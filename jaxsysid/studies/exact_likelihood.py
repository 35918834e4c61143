"""The likelihood of a linear model in plain NumPy and SciPy, as a yardstick for the library's own.

It takes the model's equations, and shares no filter, scheme or input hold with the estimators that it judges.
"""

import math
from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from scipy.interpolate import make_interp_spline
from scipy.linalg import expm

from jaxsysid.machine.programs import program
from jaxsysid.models import ContinuousModel
from jaxsysid.records.record import Record

Matrices = Float[np.ndarray, "candidates rows columns"]

_DEGREES = {"zero": 0, "linear": 1, "cubic": 3}


@program
def _matrices(model: ContinuousModel, candidates: dict[str, Any]) -> tuple[Array, ...]:
    """The state, input, output, feedthrough and diffusion matrices. A last input of 1 carries constant terms."""
    rest = jnp.zeros(()), jnp.zeros(model.state_size), jnp.zeros(model.input_size)

    def affine(function: Any) -> tuple[Array, Array]:
        by_state, by_input = jax.jacfwd(function, (1, 2))(*rest)
        return by_state, jnp.column_stack([by_input, function(*rest)])

    def one(values: dict[str, Array]) -> tuple[Array, ...]:
        own = model.replace(values)
        return *affine(own.drift), *affine(own.observe), own.diffusion(*rest)

    return jax.vmap(one)(candidates)


def _step(a: Matrices, b: Matrices, g: Matrices, dt: float, terms: int) -> tuple[Matrices, Matrices, Matrices]:
    """The transition, the effect of the input and its derivatives, and the process covariance (by Van Loan)."""
    count, states, inputs = b.shape
    driven = np.tile(np.eye(states + terms * inputs, k=inputs), (count, 1, 1))
    driven[:, :states] = np.concatenate([a, b, np.zeros((count, states, (terms - 1) * inputs))], axis=2)
    moved = expm(dt * driven)[:, :states]
    spread = expm(dt * np.block([[-a, g @ g.mT], [np.zeros_like(a), a.mT]]))[:, :states, states:]
    return moved[..., :states], moved[..., states:], moved[..., :states] @ spread


def exact_log_likelihood(
    model: ContinuousModel, candidates: Mapping[str, Float[np.ndarray, " candidates"]], record: Record
) -> Float[np.ndarray, " candidates"]:
    """For a known start, independent sensor noises, and an evenly sampled record with no gaps."""
    with jax.enable_x64(True):
        a, b, c, d, g = map(np.asarray, _matrices(model, dict(candidates)))
    times, outputs, degree = np.asarray(record.times), np.asarray(record.outputs), _DEGREES[record.hold]
    inputs = np.column_stack([record.inputs, np.ones(len(times))])
    curve = make_interp_spline(times, inputs, degree)
    derivatives = np.hstack([curve(times, order) for order in range(degree + 1)])
    transition, forcing, process = _step(a, b, g, record.dt, degree + 1)
    noise = np.eye(outputs.shape[1]) * np.square(model.measurement_noise)
    mean, covariance, total = np.asarray(model.initial_state, float)[:, None], np.zeros_like(a), np.zeros(len(a))
    for measured, input, drive in zip(outputs[..., None], inputs[..., None], derivatives[..., None], strict=True):
        miss, seen = measured - c @ mean - d @ input, c @ covariance
        precision = np.linalg.inv(seen @ c.mT + noise)
        total += (np.linalg.slogdet(precision)[1] - (miss.mT @ precision @ miss)[:, 0, 0]) / 2
        gain = seen.mT @ precision
        mean = transition @ (mean + gain @ miss) + forcing @ drive
        covariance = transition @ (covariance - gain @ seen) @ transition.mT + process
        covariance = (covariance + covariance.mT) / 2
    return total - outputs.size * math.log(2 * math.pi) / 2
