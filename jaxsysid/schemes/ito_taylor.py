"""The Itô-Taylor expansion, with every coefficient found by automatic differentiation.

Two operators generate the terms: `L0`, the rate of change of an expectation, and
the derivative along a column of the diffusion. A kink has no second derivative for them to find, so its
Dirac terms drop out.
"""

import math
from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxsysid.compiler.tracing import is_traced
from jaxsysid.models.core.base import State
from jaxsysid.schemes.base import ExplicitScheme, Field

Function = Callable[[Array, State], State]


def _along(function: Function, direction: Function) -> Function:
    return lambda at, x: jax.jvp(lambda state: function(at, state), (x,), (direction(at, x),))[1]


def _generator(function: Function, field: Field) -> Function:
    """`L0 function`. Time carries the input with it."""

    def rate(at: Array, x: State) -> State:
        def curvature(column: State) -> State:
            return _along(_along(function, lambda *_: column), lambda *_: column)(at, x)

        flow = jax.jvp(function, (at, x), (jnp.ones_like(at), field.drift(at, x)))[1]
        return flow + 0.5 * jnp.sum(jax.vmap(curvature, in_axes=1)(field.diffusion(at, x)), axis=0)

    return rate


def _kick(field: Field, integrals: Float[Array, " wieners"]) -> Function:
    return lambda at, x: field.kick(at, x, integrals)


class ItoTaylor(ExplicitScheme):
    """Strong order 1.5 for additive or commutative noise, and order 2 without noise.

    Args:
        substeps: Equal parts of a sample interval.
        h3_terms: Carry the expansion on to h³, with a third Wiener integral. Displacements need those terms
            to be as accurate as velocities; every state gets them, so the order without noise becomes 3.
    """

    h3_terms: bool = eqx.field(default=False, static=True)

    _differentiates = True

    @property
    def _order(self) -> int:
        return 3 if self.h3_terms else 2

    @property
    def _accurate_angle(self) -> float:
        return 0.2 if self.h3_terms else 0.1

    @property
    def _draws(self) -> int:
        return 3 if self.h3_terms else 2

    def _substep(self, field: Field, at: Array, h: Array, x: State, noise: Float[Array, "draws wieners"]) -> State:
        # The integrals of dW, dW dt and dW dt dt, from the path's Legendre coefficients.
        increment = jnp.sqrt(h) * noise[0]
        area = h * jnp.sqrt(h) / 2 * (noise[0] + noise[1] * (1 / math.sqrt(3)))
        kick, second_rate = _kick(field, increment), _generator(field.drift, field)
        change = h * field.drift(at, x) + h**2 / 2 * second_rate(at, x)
        # These terms are most of the tracing, and a free run has none of them.
        if is_traced(noise) or noise.any():
            change = change + kick(at, x) + _along(field.drift, _kick(field, area))(at, x)
            change += _generator(_kick(field, h * increment - area), field)(at, x)
        if not field.is_additive:

            def mean_square(at: Array, x: State) -> State:
                def one(unit: Array) -> State:
                    return _along(_kick(field, unit), _kick(field, unit))(at, x)

                return h * jnp.sum(jax.vmap(one)(jnp.eye(len(increment))), axis=0)

            twice = _along(kick, kick)
            change += (twice(at, x) - mean_square(at, x)) / 2
            change += _along(twice, kick)(at, x) / 6 - _along(mean_square, kick)(at, x) / 2
        if self.h3_terms:
            volume = h**2 * jnp.sqrt(h) * (noise[0] / 6 + noise[1] / math.sqrt(48) + noise[2] / math.sqrt(720))
            change += h**3 / 6 * _generator(second_rate, field)(at, x)
            change += _along(second_rate, _kick(field, volume))(at, x)
        return x + change
