"""The scaled unscented transform, on factors.

Its covariance is rewritten about the central sigma point. Every weight is then positive, so the factor needs
no downdate and cannot lose definiteness. The process noise has sigma points of its own, so it need not be
additive; where it is, they change nothing.
"""

import math
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from jaxsysid.filters import predict, update
from jaxsysid.filters.beliefs import Gaussian
from jaxsysid.filters.measurement import Measurement
from jaxsysid.filters.update.gaussian import gaussian_update
from jaxsysid.numerics.factors import triangularise
from jaxsysid.numerics.trees import is_constant
from jaxsysid.schemes.base import Transition


class SigmaPoints(eqx.Module):
    """In the usual notation, `spread` is `α √(n + κ)` and `shift_weight` is `β − α²`."""

    spread: float = eqx.field(default=math.sqrt(3), static=True)
    shift_weight: float = eqx.field(default=1.0, static=True)

    def __check_init__(self) -> None:
        if not (self.spread > 0 and self.shift_weight >= 0):
            raise ValueError(
                f"Expected spread > 0 and shift_weight >= 0; received {self.spread} and {self.shift_weight}."
            )

    def around(self, mean: Float[Array, " n"], factor: Float[Array, "n c"]) -> Float[Array, "points n"]:
        steps = self.spread * factor.T
        return mean + jnp.concatenate([jnp.zeros((1, len(mean))), steps, -steps])

    def transform(self, function: Callable[[Array], Array], mean: Array, factor: Array) -> Gaussian:
        """The first columns of the result's factor go with those of `factor`."""
        values = jax.vmap(function)(self.around(mean, factor))
        ahead, behind = jnp.split((values[1:] - values[0]).T, 2, axis=1)
        slopes, bends = (ahead - behind) / (2 * self.spread), (ahead + behind) / (2 * self.spread)
        shift = jnp.sum(bends, axis=1) / self.spread
        return Gaussian(values[0] + shift, jnp.column_stack([slopes, bends, math.sqrt(self.shift_weight) * shift]))


class UnscentedPredict(predict.Linearised):
    """Push sigma points through each sub-step."""

    points: SigmaPoints = SigmaPoints()

    def __call__(self, belief: Gaussian, transition: Transition, key: PRNGKeyArray) -> Gaussian:
        size, noises = len(belief.mean), transition.stage_noise_size

        def through(belief: Gaussian, index: Any) -> Gaussian:
            def stage(point: Array) -> Array:
                return jnp.asarray(transition.stage(index, point[:size], point[size:]), point.dtype)

            joint = jax.scipy.linalg.block_diag(belief.factor, jnp.eye(noises)) if noises else belief.factor
            return self.points.transform(stage, jnp.pad(belief.mean, (0, noises)), joint)

        return predict.through_stages(through, belief, transition)


class UnscentedUpdate(update.Update):
    """The Kalman update, with fresh sigma points, so that the process noise is in their spread."""

    points: SigmaPoints = SigmaPoints()

    takes = gives = Gaussian

    def __call__(self, belief: Gaussian, measurement: Measurement, key: PRNGKeyArray) -> update.Updated:
        size, factor = len(belief.mean), belief.factor
        factor = factor if factor.shape[1] == size else triangularise(jnp.pad(factor, ((0, 0), (0, 1))))
        residual = self.points.transform(measurement.residual, belief.mean, factor)
        noise = measurement.noise_factor(belief.mean)
        if not is_constant(measurement.noise_factor, belief.mean):
            # The mean of a variance that depends on the state, by the cubature rule, whose weights are equal.
            points = SigmaPoints(math.sqrt(size)).around(belief.mean, factor)[1:]
            noise = jnp.hstack(list(jax.vmap(measurement.noise_factor)(points))) / math.sqrt(2 * size)
        outputs = jnp.hstack([-residual.factor, noise])
        return gaussian_update(Gaussian(belief.mean, factor), measurement, residual.mean, outputs)
