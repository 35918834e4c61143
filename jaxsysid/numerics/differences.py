"""Slopes without derivatives."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

NO_DERIVATIVE = ValueError, TypeError, NotImplementedError
"""What JAX raises for a function that it cannot differentiate."""


def difference_widths(point: Float[Array, " n"], factor: Float[Array, "n c"]) -> Float[Array, " n"]:
    """Half-widths for `divided_differences`: small beside a belief's spread, and large beside rounding."""
    safe = float(jnp.finfo(point.dtype).eps) ** (1 / 3)
    point, factor = lax.stop_gradient((point, factor))
    widths = 0.1 * jnp.sqrt(jnp.sum(factor**2, axis=1)) + safe * jnp.abs(point)
    # A state that is known to be exactly zero has no scale of its own.
    return jnp.where(widths > 0, widths, safe)


def divided_differences(
    function: Callable[[Array], Array], point: Float[Array, " n"], widths: Float[Array, " n"]
) -> Float[Array, "m n"]:
    """Central differences along each axis."""
    steps = jnp.eye(len(point)) * widths
    values = jax.vmap(function)(point + jnp.concatenate([steps, -steps]))
    return (values[: len(point)] - values[len(point) :]).T / (2 * widths)
