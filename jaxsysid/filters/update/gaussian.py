"""The Kalman update."""

import math

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from jaxsysid.filters.beliefs import Gaussian
from jaxsysid.filters.measurement import Measurement
from jaxsysid.filters.sigma_points import SigmaPoints
from jaxsysid.filters.update.base import Update, Updated
from jaxsysid.numerics.factors import condition, product, triangularise
from jaxsysid.numerics.trees import is_constant
from jaxsysid.schemes.exact import probe


def gaussian_update(
    belief: Gaussian, measurement: Measurement, residual: Array, outputs: Float[Array, "outputs columns"]
) -> Updated:
    """The Kalman update. `outputs` is the factor of the residual; its first columns go with the belief's."""
    observation = measurement._whiten(outputs, residual)
    factor = jnp.pad(belief.factor, ((0, 0), (0, outputs.shape[1] - belief.factor.shape[1])))
    updated = Gaussian(*condition(belief.mean, factor, observation))
    return Updated(updated, observation.log_density, residual, product(outputs, outputs.T))


class Linearised(Update):
    """The Kalman update, with the outputs linearised at the predicted mean."""

    takes = gives = Gaussian

    def __call__(self, belief: Gaussian, measurement: Measurement, key: PRNGKeyArray) -> Updated:
        deviations = product(jax.jacfwd(measurement.predicted)(belief.mean), belief.factor)
        outputs = jnp.hstack([deviations, measurement.noise_factor(belief.mean)])
        return gaussian_update(belief, measurement, measurement.residual(belief.mean), outputs)


class Linear(Linearised):
    """The Kalman update, which refuses outputs that are not linear in the state."""

    def _suits(self, measurement: Measurement) -> Bool[Array, ""]:
        model, t, u = measurement.model, measurement.sample.time, measurement.sample.input

        def coefficients(x: Array) -> Array:
            slopes = jax.jacfwd(lambda state: jnp.asarray(model.observe(t, state, u)))(x)
            return jnp.concatenate([slopes.ravel(), jnp.ravel(model.measurement_sd(t, x, u))])

        return probe(coefficients, model.state_size)


class Unscented(Update):
    """The Kalman update, with fresh sigma points, so that the process noise is in their spread."""

    points: SigmaPoints = SigmaPoints()

    takes = gives = Gaussian

    def __call__(self, belief: Gaussian, measurement: Measurement, key: PRNGKeyArray) -> Updated:
        size, factor = len(belief.mean), belief.factor
        factor = factor if factor.shape[1] == size else triangularise(jnp.pad(factor, ((0, 0), (0, 1))))
        residual = self.points._transform(measurement.residual, belief.mean, factor)
        noise = measurement.noise_factor(belief.mean)
        if not is_constant(measurement.noise_factor, belief.mean):
            # The mean of a variance that depends on the state, by the cubature rule, whose weights are equal.
            points = SigmaPoints(math.sqrt(size))._around(belief.mean, factor)[1:]
            noise = jnp.hstack(list(jax.vmap(measurement.noise_factor)(points))) / math.sqrt(2 * size)
        outputs = jnp.hstack([-residual.factor, noise])
        return gaussian_update(Gaussian(belief.mean, factor), measurement, residual.mean, outputs)
