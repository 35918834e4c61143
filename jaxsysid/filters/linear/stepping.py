"""The exact step of a linear system, over an interval of any length."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from jaxsysid.filters.linear.system import Square, System
from jaxsysid.schemes.exact import with_held_input

# The series is exact in float64 for a step in which no mode moves by more than this many radians.
_TERMS, _SMALL_ANGLE = 16, 0.5
_ROUNDS, _TURNS = 8, 5
MOST_DOUBLINGS = _ROUNDS * _TURNS


class Step(NamedTuple):
    transition: Square
    forcing: Float[Array, "states columns"]
    """From a row of `Signals.drive`."""
    covariance: Square


def repeated(body: Callable[[Any], Any], start: Any, count: Array) -> Any:
    """A loop that can be differentiated backwards. Its turns come in rounds, so that few are asked in vain."""

    def up_to(length: int, first: Any, stride: int, step: Callable[[Any, Array], Any], carry: Any) -> Any:
        def turn(carry: Any, number: Array) -> tuple[Any, None]:
            return lax.cond(number < count, step, lambda same, _: same, carry, number), None

        return lax.scan(turn, carry, first + stride * jnp.arange(length))[0]

    def one_round(carry: Any, first: Array) -> Any:
        return up_to(_TURNS, first, 1, lambda carry, _: body(carry), carry)

    return up_to(_ROUNDS, 0, _TURNS, one_round, start)


def _fastest(matrix: Square) -> Float[Array, ""]:
    """An upper bound on the eigenvalues. A high power keeps the units of the states from loosening it much."""
    scale = jnp.abs(matrix).sum(axis=1).max() + 1
    power = lax.fori_loop(0, 4, lambda _, power: power @ power, lax.stop_gradient(matrix / scale))
    return lax.stop_gradient(scale * jnp.abs(power).sum(axis=1).max() ** (1 / 16))


def stepper(system: System, columns: int, longest: Float[Array, ""]) -> Callable[[Float[Array, ""]], Step]:
    """From a length to its step: a small one by a series whose terms all lengths share, doubled as often as need be.

    `columns` are those of the drive.
    """
    size, inputs = len(system.start), system.dynamics.shape[1] - len(system.start) - 1
    if not system.continuous:
        forcing = jnp.pad(system.dynamics[:, size:], ((0, 0), (0, columns - 1 - inputs)))
        return lambda _: Step(system.dynamics[:, :size], forcing, system.excitation)
    powers, orders = (columns - 1) // inputs if inputs else 1, np.arange(1.0, _TERMS + 1)
    unit = jnp.minimum(_SMALL_ANGLE / _fastest(system.dynamics[:, :size]), jnp.where(longest > 0, longest, 1))
    small = with_held_input(unit * system.dynamics, powers)

    def following(terms: tuple[Array, Array], order: Array) -> tuple[tuple[Array, Array], tuple[Array, Array]]:
        turned = small[:size, :size] @ terms[1]
        return (small @ terms[0] / (order + 1), (turned + turned.T) / (order + 1)), terms

    series = lax.scan(following, (small, unit * system.excitation), jnp.asarray(orders))[1]

    def double(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        # The transition less the identity, so that squaring loses no digits.
        change, covariance = carry
        transition = jnp.eye(size) + change[:size, :size]
        return 2 * change + change @ change, covariance + transition @ covariance @ transition.T

    def step(length: Array) -> Step:
        units = jnp.where(length > 0, length / unit, 1)
        doublings = jnp.clip(jnp.ceil(jnp.log2(units)), 0, MOST_DOUBLINGS)
        weights = (units * 2.0**-doublings) ** orders
        change, covariance = repeated(double, tuple(jnp.tensordot(weights, terms, 1) for terms in series), doublings)
        # The drive's coefficients go with powers of the interval's fraction, and the series' with those of the unit.
        forcing = change[:size, size:] / units ** np.append(0.0, np.repeat(np.arange(powers), inputs))
        return Step(jnp.eye(size) + change[:size, :size], forcing, (covariance + covariance.T) / 2)

    return step
