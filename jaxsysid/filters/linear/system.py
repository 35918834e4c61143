"""A linear model as matrices, a record as the columns that they take, and what a filter makes of the two."""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxsysid.models.core.base import ContinuousModel, DiscreteModel, Model
from jaxsysid.models.core.linearise import linearise, motion_of
from jaxsysid.numerics.factors import as_factor
from jaxsysid.numerics.trees import take
from jaxsysid.records.hold import Sample
from jaxsysid.records.record import Record

Square = Float[Array, "states states"]


class System(eqx.Module):
    """`columns` are the state, a one and the input."""

    dynamics: Float[Array, "states columns"]
    """The state's rate; in discrete time, the next state."""
    excitation: Square
    readout: Float[Array, "outputs columns"]
    noise: Float[Array, "outputs outputs"]
    start: Float[Array, " states"]
    spread: Float[Array, "states causes"]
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


class Signals(NamedTuple):
    """Rows past `count` only pad the record."""

    drive: Float[Array, "samples columns"]
    """A one, and the input's coefficients over the interval that follows the sample."""
    steps: Float[Array, " samples"]
    """The length of that interval."""
    outputs: Float[Array, "samples outputs"]
    count: Int[Array, ""]

    @staticmethod
    def of(record: Record, multiple: int = 1) -> "Signals":
        length, samples = len(record), record.sample(slice(None))
        rows = np.minimum(np.arange(length + -length % multiple), length - 1)
        now, following = take(samples, rows), take(samples, np.minimum(rows + 1, length - 1))
        coefficients = jax.vmap(Sample.since)(following, now).coefficients
        drive = jnp.hstack([jnp.ones((len(rows), 1)), coefficients.reshape(len(rows), -1)])
        count = jnp.asarray(length) if record._real is None else jnp.sum(record._real)
        real = (jnp.arange(len(rows)) < count)[:, None]
        return Signals(drive, following.step, jnp.where(real, now.output, jnp.nan), count)


class Filtered(NamedTuple):
    log_likelihood: Float[Array, ""]
    error: Float[Array, ""]
    """About how much rounding may have changed it."""
    innovation: Float[Array, "samples outputs"]
    """Zero where nothing was measured."""
    covariance: Float[Array, "*samples outputs outputs"]
    whitening: Float[Array, "*samples outputs outputs"]
    """The inverse of the covariance's Cholesky factor."""


def whitening_of(covariance: Float[Array, "n n"]) -> Float[Array, "n n"]:
    root = jnp.linalg.cholesky(covariance, symmetrize_input=False)
    return jax.scipy.linalg.solve_triangular(root, jnp.eye(len(root)), lower=True)
