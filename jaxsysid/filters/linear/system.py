"""A linear model as matrices, a record as the columns that they take, and what a filter makes of the two."""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from jaxsysid.compiler.modules import Module
from jaxsysid.filters.candidates import Signals
from jaxsysid.filters.linear.library import library_of
from jaxsysid.models.core.base import ContinuousModel, DiscreteModel, Model
from jaxsysid.models.core.linearise import linearise, motion_of
from jaxsysid.numerics.factors import as_factor
from jaxsysid.records.hold import polynomial
from jaxsysid.records.record import Record

Square = Float[Any, "*batch states states"]


class System(Module):
    """`columns` are the state, a one and the input."""

    dynamics: Float[Any, "*batch states columns"]
    """The state's rate; in discrete time, the next state."""
    excitation: Square
    readout: Float[Any, "*batch outputs columns"]
    noise: Float[Any, "*batch outputs outputs"]
    start: Float[Any, "*batch states"]
    spread: Float[Any, "*batch states causes"]
    """A factor of the start's covariance."""
    continuous: bool = eqx.field(static=True)

    @staticmethod
    def of(model: Model) -> "System":
        """For a model that `is_linear`."""
        model, size = model._prepared(), model.state_size
        t, x, u = jnp.zeros(()), jnp.zeros(size), jnp.zeros(model.input_size)
        if isinstance(model, DiscreteModel):
            kicks = jax.jacfwd(model.transition, 3)(t, x, u, jnp.zeros(model.noise_size))
        else:
            assert isinstance(model, ContinuousModel)
            kicks = jnp.asarray(model.diffusion(t, x, u), float)
        moved, seen = linearise(model, motion_of(model), model.observe, time=t, state=x)
        level = as_factor(model.measurement_sd(t, x, u), len(seen.value))
        start, spread = (jnp.asarray(part, float) for part in model.initial_belief())
        continuous = isinstance(model, ContinuousModel)
        return System(moved.joined(), kicks @ kicks.T, seen.joined(), level @ level.T, start, spread, continuous)


class Columns(NamedTuple):
    """Rows past `count` only pad the record. They have no drive, and nothing measured."""

    drive: Float[Any, "*batch samples columns"]
    """A one, and the input's coefficients over the interval that follows the sample."""
    steps: Float[Any, " samples"]
    """The length of that interval."""
    outputs: Float[Any, "*batch samples outputs"]
    count: Any

    @staticmethod
    def of(record: Record, signals: Signals, length: int) -> "Columns":
        """Padded to this length. What all the candidates share has a batch of one."""
        inputs, slopes, outputs = (part if part.strides[0] else part[:1] for part in signals)
        count = outputs.shape[1]
        if record._extra is not None:
            inputs, slopes = (
                np.concatenate([own, np.broadcast_to(lent[:count], (len(own), count, lent.shape[1]))], -1)
                for own, lent in zip((inputs, slopes), record._extra, strict=True)
            )
        steps = np.asarray(record._steps, float)[np.minimum(np.arange(1, length + 1), count - 1)]
        ends = (inputs[:, :-1], slopes[:, :-1]), (inputs[:, 1:], slopes[:, 1:])
        powers, width = polynomial(record.hold, *ends, steps[: count - 1, None]), inputs.shape[2]
        drive = np.zeros((max(len(inputs), len(slopes)), length, 1 + len(powers) * width))
        drive[:, :count, 0], drive[:, count - 1, 1 : 1 + width] = 1, inputs[:, -1]
        for number, power in enumerate(powers):
            drive[:, : count - 1, 1 + number * width : 1 + (number + 1) * width] = power
        padded = np.full((len(outputs), length, outputs.shape[2]), np.nan)
        padded[:, :count] = outputs
        return Columns(drive, steps, padded, np.int32(count))


class Filtered(NamedTuple):
    log_likelihood: Float[Any, "*batch"]
    error: Float[Any, "*batch"]
    """About how much rounding may have changed it."""
    innovation: Float[Any, "*batch samples outputs"]
    """Zero where nothing was measured."""
    covariance: Float[Any, "*batch _ outputs outputs"]
    """At each sample, or one for all."""


def whitening_of(covariance: Float[Any, "*batch n n"]) -> Float[Any, "*batch n n"]:
    """The inverse of its Cholesky factor."""
    root = library_of(covariance).cholesky(covariance)
    if isinstance(root, np.ndarray):
        return library_of(root).inverse(root)
    return jax.scipy.linalg.solve_triangular(root, jnp.eye(len(root)), lower=True)
