"""Weighting with no density: by how near a simulated measurement comes to the real one."""

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, PRNGKeyArray

from jaxsysid.compiler.shielding import map_particles
from jaxsysid.filters.beliefs import Cloud
from jaxsysid.filters.measurement import Measurement
from jaxsysid.filters.resample.moves import kernel_width, shape_of
from jaxsysid.filters.update.base import Update, Updated
from jaxsysid.filters.update.particles import if_finite, reweighted


class Convolution(Update):
    """Simulate a measurement for each particle, and weight it by a Gaussian kernel at the measured value.

    The kernel is `bandwidth × N^(−1/(4 + outputs))` times the root of the simulated measurements' covariance. It
    acts as extra sensor noise, which vanishes slowly as particles are added.
    """

    bandwidth: float = eqx.field(default=1.0, static=True)

    takes = gives = Cloud

    def __check_init__(self) -> None:
        kernel_width(self.bandwidth, 1, 1)

    def __call__(self, belief: Cloud, measurement: Measurement, key: PRNGKeyArray) -> Updated:
        outputs, columns = measurement.noise_factor(belief.states[:, 0]).shape
        draws = measurement.model.measurement_distribution.sample(key, (columns, belief.size))
        residuals = map_particles(measurement._simulated_residual, belief.states, draws)
        sound = jnp.where(jnp.isfinite(residuals).all(axis=0), belief.log_weights, -jnp.inf)
        spread = shape_of(Cloud(residuals, sound - jnp.log(jnp.sum(jnp.exp(sound)))))[1]
        kernel = kernel_width(self.bandwidth, belief.size, outputs) * spread

        def weigh(x: Array, residual: Array) -> Array:
            return if_finite(x, measurement._whiten(kernel, residual).log_density)

        log_factors = map_particles(weigh, belief.states, residuals)
        return reweighted(belief, belief.states, log_factors, residuals, jnp.zeros((outputs, outputs, belief.size)))
