"""Damping that is given by mode, for a whole structure."""

from typing import Any

import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxsysid.numerics.factors import product
from jaxsysid.numerics.spectral import inverse_root, modal_damping

Square = Float[Array, "coordinates coordinates"]


def by_mode(tangent: Float[Array, "states states"], inverse_mass: Square, ratios: Any) -> Square:
    """`M⁻¹ C`, from the derivative of the drift at rest. The modes are those of `Structure.modes`."""
    count = len(inverse_mass)
    velocity, internal = slice(count, 2 * count), slice(2 * count, None)
    # An element's state that follows the velocity, as a hysteretic force does, acts as a spring.
    stiffness = -tangent[velocity, :count] - product(tangent[velocity, internal], tangent[internal, velocity])
    # In the coordinates root⁻¹ x the mass is the identity, and the stiffness symmetric.
    inverse = inverse_root(inverse_mass)
    root = product(inverse_mass, inverse.T)
    damping = modal_damping(product(inverse, product(stiffness, root)), ratios * jnp.ones(count))
    return product(root, product(damping, inverse))
