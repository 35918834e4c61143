"""Update parts bring one measurement into a belief, and say how likely it was."""

import abc
from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from jaxsysid.filters.beliefs import Belief, Cloud, Gaussian, PendingCloud
from jaxsysid.filters.measurement import Measurement
from jaxsysid.models.noise import Normal
from jaxsysid.numerics import random
from jaxsysid.numerics.factors import condition, product
from jaxsysid.numerics.unrolling import map_columns
from jaxsysid.numerics.weights import normalise, weighted_moments
from jaxsysid.schemes.exact import probe


class Updated(NamedTuple):
    """What an update part returns."""

    belief: Belief
    log_likelihood: Float[Array, ""]
    """Of this sample, given the earlier ones."""
    innovation: Float[Array, " outputs"]
    """Measured less predicted outputs."""
    innovation_covariance: Float[Array, "outputs outputs"]
    converged: Bool[Array, ""] | None = None
    """For a part that iterates."""


class Update(eqx.Module):
    """`takes` and `gives` name the kinds of belief, so that `Filter` can refuse parts that do not fit."""

    takes: ClassVar[type]
    gives: ClassVar[type]

    @abc.abstractmethod
    def __call__(self, belief: Any, measurement: Measurement, key: PRNGKeyArray) -> Updated: ...

    def _suits(self, measurement: Measurement) -> Bool[Array, ""]:
        return jnp.array(True)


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


def _reweighted(
    before: Cloud,
    states: Float[Array, "states particles"],
    log_factors: Float[Array, " particles"],
    residuals: Float[Array, "outputs particles"],
    covariances: Float[Array, "outputs outputs particles"],
) -> Updated:
    log_weights, log_likelihood = normalise(before.log_weights + log_factors)
    weights = jnp.where(jnp.isfinite(residuals).all(axis=0), before.weights, 0)
    innovation, spread = weighted_moments(residuals, weights)
    covariance = spread + product(jnp.where(weights > 0, covariances, 0), weights)
    return Updated(Cloud(states, log_weights), log_likelihood, innovation, covariance)


def _if_finite(x: Array, log_factor: Array) -> Array:
    """A particle that has overflowed gets no weight, and so cannot spoil the others."""
    return jnp.where(jnp.all(jnp.isfinite(x)) & (log_factor < jnp.inf), log_factor, -jnp.inf)


class Reweight(Update):
    """Multiply each particle's weight by the density of the measurement."""

    takes = gives = Cloud

    def __call__(self, belief: Cloud, measurement: Measurement, key: PRNGKeyArray) -> Updated:
        def weigh(x: Array) -> tuple[Array, Array, Array]:
            noise = measurement.noise_factor(x)
            return _if_finite(x, measurement.log_density(x)), measurement.residual(x), product(noise, noise.T)

        return _reweighted(belief, belief.states, *map_columns(weigh, belief.states))


class OptimalProposal(Update):
    """Draw each particle's process noise given the measurement.

    The draw is made among the noise variables, so the process covariance may be singular. It is the optimal
    proposal when the outputs are linear in Gaussian noise. Otherwise it is one extended Kalman step for each
    particle, and the weights make up the difference, so the filter still converges to the exact answer.
    """

    takes = PendingCloud
    gives = Cloud

    def __call__(self, belief: PendingCloud, measurement: Measurement, key: PRNGKeyArray) -> Updated:
        transition, cloud, normal = belief.transition, belief.cloud, Normal()
        size = transition.noise_size
        columns = measurement.noise_factor(cloud.states[:, 0]).shape[1]

        def propose(x: Array, draws: Array) -> tuple[Array, ...]:
            def outputs(noise: Array) -> tuple[Array, Array]:
                moved = transition(x, noise)
                return measurement.predicted(moved), moved

            slopes, centre = jax.jacrev(outputs, has_aux=True)(jnp.zeros(size))
            residual = measurement.residual(centre)
            factor = jnp.hstack([slopes, measurement.noise_factor(centre)])
            seen = measurement.whiten(factor, residual)
            # Replace the part of a free draw that the measurement fixes (Matheron's rule).
            noise = (draws + product(seen.scores - product(seen.directions, draws), seen.directions))[:size]
            moved = transition(x, noise)
            true = measurement.noise_log_density(
                moved, measurement.residual(moved), measurement.model.measurement_distribution
            )
            assumed = measurement.noise_log_density(centre, residual - product(slopes, noise), normal)
            log_factor = seen.log_density + (true - assumed)
            if not isinstance(transition.distribution, Normal):
                log_factor += jnp.sum(transition.distribution.log_density(noise) - normal.log_density(noise))
            return moved, _if_finite(moved, log_factor), residual, product(factor, factor.T)

        draws = random.normal(key, (size + columns, cloud.size))
        return _reweighted(cloud, *map_columns(propose, cloud.states, draws))
