"""The Kalman update."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from jaxsysid.filters.beliefs import Gaussian
from jaxsysid.filters.measurement import Measurement
from jaxsysid.filters.update.base import Update, Updated
from jaxsysid.numerics.factors import condition, product
from jaxsysid.schemes.exact import probe


def gaussian_update(
    belief: Gaussian, measurement: Measurement, residual: Array, outputs: Float[Array, "outputs columns"]
) -> Updated:
    """The Kalman update. `outputs` is the factor of the residual; its first columns go with the belief's."""
    observation = measurement.whiten(outputs, residual)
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
