"""The parts of a convolution filter that keeps its particles when there are several outputs.

A narrow kernel on the simulated outputs leaves almost no particle with weight, and a wide one acts as sensor noise.
Here one wide Gaussian kernel spans outputs, states and parameters together, so it can be conditioned on the
measurement as well as weighted by it. The model is still only simulated.

One sample says very little about a parameter: less than the chance correlation between a thousand particles and
their fresh noise would seem to. So every draw is first made uncorrelated with the cloud.
"""

import math

import jax.numpy as jnp
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, Float, PRNGKeyArray

from jaxsysid.compiler.unrolling import map_columns
from jaxsysid.filters import update
from jaxsysid.filters.beliefs import Cloud
from jaxsysid.filters.measurement import Measurement
from jaxsysid.filters.predict.particles import Particles
from jaxsysid.filters.resample import Systematic
from jaxsysid.numerics import random
from jaxsysid.numerics.factors import product, triangularise
from jaxsysid.numerics.weights import effective_size, normalise
from jaxsysid.schemes.base import Transition


def _centred(rows: Float[Array, "rows particles"]) -> Float[Array, "rows particles"]:
    return rows - rows.mean(axis=1, keepdims=True)


def _uncorrelated(
    draws: Float[Array, "noises particles"], states: Float[Array, "states particles"]
) -> Float[Array, "noises particles"]:
    """The draws, with no mean and no correlation with the states or each other. Each row keeps its size."""
    rows = _centred(jnp.vstack([states, draws]))
    gram = product(rows, rows.T)
    sizes = jnp.sqrt(jnp.diagonal(gram))
    inverse = jnp.where(sizes > 0, 1 / sizes, 0)
    # The ridge lets the states depend on each other. It changes the draws by rounding only.
    ridge = 10 * len(rows) * jnp.finfo(rows.dtype).eps * jnp.eye(len(rows))
    lower = jnp.linalg.cholesky(gram * jnp.outer(inverse, inverse) + ridge)
    mixing = solve_triangular(lower, jnp.diag(inverse), lower=True) * sizes[:, None]
    return product(mixing[len(states) :], rows)


class UncorrelatedDraws(Particles):
    """Move each particle with its own draw of the process noise, uncorrelated with the cloud."""

    gives = Cloud

    def __call__(self, belief: Cloud, transition: Transition, key: PRNGKeyArray) -> Cloud:
        draws = transition.distribution.sample(key, (transition.noise_size, belief.size))
        return Cloud(map_columns(transition, belief.states, _uncorrelated(draws, belief.states)), belief.log_weights)


class JointKernel(update.Convolution):
    """Condition each particle's kernel on the measurement, and draw an equally weighted cloud from the mixture.

    A kernel is `bandwidth × √outputs` times as wide as the cloud, which keeps the weights as even for many outputs as
    for few. Kernels and centres are then shrunk alike, so that the mixture has the cloud's mean and covariance.
    """

    def __call__(self, belief: Cloud, measurement: Measurement, key: PRNGKeyArray) -> update.Updated:
        states, root = belief.states, math.sqrt(belief.size)
        outputs, columns = measurement.noise_factor(states[:, 0]).shape
        shrink = 1 / math.sqrt(1 + outputs * self.bandwidth**2)
        width = math.sqrt(1 - shrink**2)
        draws = measurement.model.measurement_distribution.sample(key, (columns, belief.size))
        residuals = map_columns(measurement._simulated_residual, states, _uncorrelated(draws, states))
        innovation, spread = residuals.mean(axis=1), -_centred(residuals) / root
        white = measurement._whiten(spread, innovation)

        misses = (white.scores[:, None] - shrink * root * white.directions) / width
        log_weights, log_sum, weights = normalise(belief.log_weights - jnp.sum(misses**2, axis=0) / 2)
        at_centre = white._replace(scores=jnp.zeros_like(white.scores)).log_density
        log_likelihood = log_sum + at_centre - jnp.sum(white.informative) * math.log(width)

        # What the simulated outputs explain of the states is replaced by what the measured ones do.
        explained = product(_centred(states), white.directions.T)
        rest = _centred(states) - product(explained, white.directions)
        mean = states.mean(axis=1) + product(explained, white.scores) / root + shrink * product(rest, weights)
        picked = Systematic()(Cloud(rest, log_weights), random.derive(key, 0, random.Stream.RESAMPLE))
        copies = _centred(picked.cloud.states)
        fresh = _uncorrelated(
            random.normal(random.derive(key, 0, random.Stream.KERNEL), (len(rest), belief.size)), copies
        )
        drawn = mean[:, None] + shrink * copies + product(width / root * triangularise(rest), fresh)
        cloud, covariance = Cloud(drawn, belief.log_weights), product(spread, spread.T)
        return update.Updated(cloud, log_likelihood, innovation, covariance, effective_size=effective_size(weights))
