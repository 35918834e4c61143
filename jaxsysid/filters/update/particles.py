"""Weighting particles that have moved already."""

import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from jaxsysid.compiler.shielding import map_particles
from jaxsysid.filters.beliefs import Cloud
from jaxsysid.filters.measurement import Measurement
from jaxsysid.filters.update.base import Update, Updated
from jaxsysid.numerics.factors import product
from jaxsysid.numerics.weights import normalise, weighted_moments


def reweighted(
    before: Cloud,
    states: Float[Array, "states particles"],
    log_factors: Float[Array, " particles"],
    residuals: Float[Array, "outputs particles"],
    covariances: Float[Array, "outputs outputs particles"],
) -> Updated:
    log_weights, log_likelihood, after = normalise(before.log_weights + log_factors)
    weights = jnp.where(jnp.isfinite(residuals).all(axis=0), before.weights, 0)
    innovation, spread = weighted_moments(residuals, weights)
    covariance = spread + product(jnp.where(weights > 0, covariances, 0), weights)
    return Updated(Cloud(states, log_weights), log_likelihood, innovation, covariance, weights=(log_weights, after))


def if_finite(x: Array, log_factor: Array) -> Array:
    """A particle that has overflowed gets no weight, and so cannot spoil the others."""
    return jnp.where(jnp.all(jnp.isfinite(x)) & (log_factor < jnp.inf), log_factor, -jnp.inf)


class Reweight(Update):
    """Multiply each particle's weight by the density of the measurement."""

    takes = gives = Cloud

    def __call__(self, belief: Cloud, measurement: Measurement, key: PRNGKeyArray) -> Updated:
        def weigh(x: Array) -> tuple[Array, Array, Array]:
            noise = measurement.noise_factor(x)
            return if_finite(x, measurement.log_density(x)), measurement.residual(x), product(noise, noise.T)

        return reweighted(belief, belief.states, *map_particles(weigh, belief.states))
