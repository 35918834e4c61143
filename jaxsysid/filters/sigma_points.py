"""The scaled unscented transform, on factors.

Its covariance is rewritten about the central sigma point. Every weight is then positive, so the factor needs
no downdate and cannot lose definiteness. The process noise has sigma points of its own, so it need not be
additive; where it is, they change nothing.
"""

import math
from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxsysid.filters.beliefs import Gaussian


class SigmaPoints(eqx.Module):
    """In the usual notation, `spread` is `α √(n + κ)` and `shift_weight` is `β − α²`."""

    spread: float = eqx.field(default=math.sqrt(3), static=True)
    shift_weight: float = eqx.field(default=1.0, static=True)

    def __check_init__(self) -> None:
        if not (self.spread > 0 and self.shift_weight >= 0):
            raise ValueError(
                f"Expected spread > 0 and shift_weight >= 0; received {self.spread} and {self.shift_weight}."
            )

    def _around(self, mean: Float[Array, " n"], factor: Float[Array, "n c"]) -> Float[Array, "points n"]:
        steps = self.spread * factor.T
        return mean + jnp.concatenate([jnp.zeros((1, len(mean))), steps, -steps])

    def _transform(self, function: Callable[[Array], Array], mean: Array, factor: Array) -> Gaussian:
        """The first columns of the result's factor go with those of `factor`."""
        values = jax.vmap(function)(self._around(mean, factor))
        ahead, behind = jnp.split((values[1:] - values[0]).T, 2, axis=1)
        slopes, bends = (ahead - behind) / (2 * self.spread), (ahead + behind) / (2 * self.spread)
        shift = jnp.sum(bends, axis=1) / self.spread
        return Gaussian(values[0] + shift, jnp.column_stack([slopes, bends, math.sqrt(self.shift_weight) * shift]))
