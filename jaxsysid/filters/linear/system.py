"""A linear model as matrices, its exact step, and a record as the columns that those matrices take."""

from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from jaxsysid.models.base import ContinuousModel, DiscreteModel, Model
from jaxsysid.numerics.factors import as_factor
from jaxsysid.numerics.trees import take
from jaxsysid.records.hold import Sample
from jaxsysid.records.record import Record
from jaxsysid.schemes.exact import with_held_input

Square = Float[Array, "states states"]

# The series is exact in float64 for a step in which no mode moves by more than this many radians.
_TERMS, _SMALL_ANGLE = 12, 0.2
_MOST_DOUBLINGS = 40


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
            w = jnp.zeros(model.noise_size)
            move, kicks = (lambda *point: model.transition(*point, w)), jax.jacfwd(model.transition, 3)(t, x, u, w)
        else:
            assert isinstance(model, ContinuousModel)
            move, kicks = model.drift, jnp.asarray(model.diffusion(t, x, u), float)

        def both(z: Array) -> tuple[Array, Array]:
            parts = move(t, z[:size], z[size:]), model.observe(t, z[:size], z[size:])
            return (joined := jnp.concatenate([jnp.asarray(part, float) for part in parts])), joined

        slopes, offsets = jax.jacfwd(both, has_aux=True)(jnp.append(x, u))
        rows = jnp.hstack([slopes[:, :size], offsets[:, None], slopes[:, size:]])
        level = as_factor(model.measurement_sd(t, x, u), len(rows) - size)
        start, spread = (jnp.asarray(part, float) for part in model.initial_belief())
        continuous = isinstance(model, ContinuousModel)
        return System(rows[:size], kicks @ kicks.T, rows[size:], level @ level.T, start, spread, continuous)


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


class Step(NamedTuple):
    transition: Square
    forcing: Float[Array, "states columns"]
    """From a row of `Signals.drive`."""
    covariance: Square


def repeated(body: Callable[[Any], Any], start: Any, wanted: Callable[[Array, Any], Array], most: int) -> Any:
    """A while loop that can be differentiated backwards. `wanted` takes the turn's number and the carry."""

    def turn(carry: Any, number: Array) -> tuple[Any, None]:
        return lax.cond(wanted(number, carry), body, lambda same: same, carry), None

    return lax.scan(turn, start, jnp.arange(most))[0]


def whitening_of(covariance: Float[Array, "n n"]) -> Float[Array, "n n"]:
    root = jnp.linalg.cholesky(covariance, symmetrize_input=False)
    return jax.scipy.linalg.solve_triangular(root, jnp.eye(len(root)), lower=True)


def _fastest(matrix: Square) -> Float[Array, ""]:
    """An upper bound on the eigenvalues. A high power keeps the units of the states from loosening it much."""
    scale = jnp.abs(matrix).sum(axis=1).max() + 1
    power = lax.fori_loop(0, 4, lambda _, power: power @ power, lax.stop_gradient(matrix / scale))
    return lax.stop_gradient(scale * jnp.abs(power).sum(axis=1).max() ** (1 / 16))


def exact_step(system: System, length: Float[Array, ""], columns: int) -> Step:
    """A small step, by its series, is doubled as often as the fastest mode needs. `columns` are those of the drive."""
    size, inputs = len(system.start), system.dynamics.shape[1] - len(system.start) - 1
    if not system.continuous:
        forcing = jnp.pad(system.dynamics[:, size:], ((0, 0), (0, columns - 1 - inputs)))
        return Step(system.dynamics[:, :size], forcing, system.excitation)
    whole = with_held_input(length * system.dynamics, (columns - 1) // inputs if inputs else 1)
    doublings = jnp.clip(jnp.ceil(jnp.log2(_fastest(whole[:size, :size]) / _SMALL_ANGLE)), 0, _MOST_DOUBLINGS)
    small, excitation = whole * 2.0**-doublings, system.excitation * length * 2.0**-doublings

    def term(carry: tuple[Array, Array], power: Array) -> tuple[tuple[Array, Array], None]:
        turned = small[:size, :size] @ carry[1]
        return ((small + small @ carry[0]) / power, (excitation + turned + turned.T) / power), None

    def double(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        # The transition less the identity, so that squaring loses no digits.
        change, covariance = carry
        transition = jnp.eye(size) + change[:size, :size]
        return 2 * change + change @ change, covariance + transition @ covariance @ transition.T

    start = lax.scan(term, (jnp.zeros_like(small), jnp.zeros_like(excitation)), jnp.arange(_TERMS, 0.0, -1))[0]
    change, covariance = repeated(double, start, lambda number, _: number < doublings, _MOST_DOUBLINGS)
    return Step(jnp.eye(size) + change[:size, :size], change[:size, size:], (covariance + covariance.T) / 2)
