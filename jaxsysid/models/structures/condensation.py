"""Points that yield at once to a load: rows without mass, and points of a body whose higher modes are left out.

Such a point lies at `free + flexibility @ loads`, where `free` is what the coordinates say. The loads of the
elements depend on that place in turn, so it is solved for, together with its rate. For linear elements the solution
is a product with a matrix of the parameters alone, which is static condensation. Others take Newton's method.
"""

import dataclasses
from collections.abc import Callable, Sequence

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxsysid.models.structures.groups import Group
from jaxsysid.numerics.factors import product
from jaxsysid.numerics.spectral import inverse

Motion = Float[Array, "2 points"]
"""Displacements and velocities, in the order of `Layout.positions`."""
States = Sequence[Float[Array, " states"]]
Square = Float[Array, "points points"]

_MOST_STEPS = 40


class Linear(eqx.Module):
    """What linear elements make of the free motion."""

    joints: Float[Array, "unknowns unknowns"]
    accelerations: Square


@dataclasses.dataclass(frozen=True)
class Yielding:
    flexibility: Square
    groups: Sequence[Group]
    """Those with an element at a point that yields."""
    joints: Sequence[int]
    """Those points."""

    def _given(self, motion: Motion, states: States) -> Motion:
        """How far the elements' loads move each point, and how fast. A damper's force counts as steady."""
        size, rate = motion.shape[1], motion[1]

        def loads(displacements: Array, states: States) -> Array:
            pairs = zip(self.groups, states, strict=True)
            return sum((g.on_points(g.respond(displacements, rate, own)[0], size) for g, own in pairs), jnp.zeros(size))

        rates = [group.respond(motion[0], rate, own)[1] for group, own in zip(self.groups, states, strict=True)]
        return product(jnp.stack(jax.jvp(loads, (motion[0], list(states)), (rate, rates))), self.flexibility.T)

    def _with_joints(self, motion: Motion, values: Float[Array, " unknowns"]) -> Motion:
        picks = np.eye(motion.shape[1])[np.array(self.joints)]
        return motion * (1 - picks.sum(axis=0)) + product(values.reshape(2, -1), picks)

    def _misfit(self, values: Float[Array, " unknowns"], free: Motion, states: States) -> Float[Array, " unknowns"]:
        return values - (free + self._given(self._with_joints(free, values), states))[:, np.array(self.joints)].ravel()

    def _following(self, motion: Motion, states: States) -> Square:
        slopes = jax.jacfwd(lambda rate: self._given(jnp.stack([motion[0], rate]), states)[1])(motion[1])
        return inverse(jnp.eye(len(slopes)) - slopes)

    def at_rest(self) -> Linear:
        rest, states = jnp.zeros((2, len(self.flexibility))), [jnp.zeros(group.state_size) for group in self.groups]
        slopes = jax.jacfwd(self._misfit)(jnp.zeros(2 * len(self.joints)), rest, states)
        return Linear(inverse(slopes), self._following(rest, states))

    def settle(self, free: Motion, states: States, linear: Linear | None) -> tuple[Motion, Square]:
        """The motion of all points, and the matrix from their free accelerations to their true ones."""
        zero = jnp.zeros(2 * len(self.joints))

        def misfit(values: Array) -> Array:
            return self._misfit(values, free, states)

        if linear is None:
            values = jax.lax.custom_root(
                misfit, zero, _newton, lambda g, y: product(inverse(jax.jacfwd(g)(jnp.zeros_like(y))), y)
            )
        else:
            values = -product(linear.joints, misfit(zero))
        motion = self._with_joints(free + self._given(self._with_joints(free, values), states), values)
        return motion, self._following(motion, states) if linear is None else linear.accelerations


def _newton(misfit: Callable[[Array], Array], start: Array) -> Array:
    """NaN if it does not converge, as when a softening element snaps through."""
    eps = jnp.finfo(start.dtype).eps

    def sizes(values: Array) -> Array:
        return jnp.abs(values).reshape(2, -1).max(axis=1)

    # A point that passes through zero cannot be placed more finely than the terms that cancel there.
    rounding = 16 * eps * sizes(misfit(start))

    def step(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        values, _, count = carry
        change = product(inverse(jax.jacfwd(misfit)(values)), misfit(values))
        return values - change, jnp.any(sizes(change) > eps**0.5 * sizes(values - change) + rounding), count + 1

    first = start, jnp.array(True), jnp.array(0)
    values, moving, _ = jax.lax.while_loop(lambda carry: carry[1] & (carry[2] < _MOST_STEPS), step, first)
    return jnp.where(moving, jnp.nan, values)
