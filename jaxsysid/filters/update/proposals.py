"""Moving particles with the measurement in view."""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from jaxsysid.compiler.shielding import map_particles
from jaxsysid.filters.beliefs import Cloud, PendingCloud
from jaxsysid.filters.measurement import Measurement
from jaxsysid.filters.predict.particles import sampled
from jaxsysid.filters.resample import Adaptive, Resample
from jaxsysid.filters.update.base import Update, Updated
from jaxsysid.filters.update.particles import Reweight, if_finite, reweighted
from jaxsysid.models.core.base import State
from jaxsysid.models.core.noise import Normal
from jaxsysid.numerics import random
from jaxsysid.numerics.factors import Whitened, product, whiten
from jaxsysid.schemes.base import Transition

# Under heavy-tailed noise, a residual of more standard deviations than this is taken for a spike.
_SPIKE = 3.0


class _Outlook(NamedTuple):
    """One particle's next measurement, linearised in the process noise."""

    centre: State
    residual: Float[Array, " outputs"]
    slopes: Float[Array, "outputs noises"]
    assumed_noise: Float[Array, "outputs columns"]
    covariance: Float[Array, "outputs outputs"]
    seen: Whitened


def allowing_for_spikes(
    measurement: Measurement,
    noise: Float[Array, "outputs columns"],
    residual: Float[Array, " outputs"],
    covariance: Float[Array, "outputs outputs"],
) -> Float[Array, "outputs wider"]:
    """A Gaussian proposal would drag every particle after a spike, so it assumes more noise there."""
    if isinstance(measurement.model.measurement_distribution, Normal):
        return noise
    excess = residual**2 - _SPIKE**2 * jnp.diagonal(covariance)
    spike = (excess > 0) & jnp.any(noise != 0, axis=1)
    return jnp.hstack([noise, jnp.diag(jnp.where(spike, 3 * jnp.sqrt(jnp.where(spike, excess, 1)), 0))])


def _outlook(transition: Transition, measurement: Measurement, x: State) -> _Outlook:
    def outputs(noise: Array) -> tuple[Array, Array]:
        moved = transition(x, noise)
        return measurement.predicted(moved), moved

    slopes, centre = jax.jacrev(outputs, has_aux=True)(jnp.zeros(transition.noise_size))
    residual, noise = measurement.residual(centre), measurement.noise_factor(centre)
    covariance = product(slopes, slopes.T) + product(noise, noise.T)
    noise = allowing_for_spikes(measurement, noise, residual, covariance)
    seen = measurement._whiten(jnp.hstack([slopes, noise]), residual)
    return _Outlook(centre, residual, slopes, noise, covariance, seen)


def guided_draws(seen: Whitened, draws: Float[Array, " columns"]) -> Float[Array, " columns"]:
    """Replace the part of a free draw that the measurement fixes (Matheron's rule)."""
    return draws + product(seen.scores - product(seen.directions, draws), seen.directions)


class OptimalProposal(Update):
    """Draw each particle's process noise given the measurement, by one extended Kalman step.

    The draw is made among the noise variables, so the process covariance may be singular. It is the optimal
    proposal when the outputs are linear in Gaussian noise. Otherwise the weights make up the difference, so the
    filter still converges to the exact answer.
    """

    takes = PendingCloud
    gives = Cloud

    def __call__(self, belief: PendingCloud, measurement: Measurement, key: PRNGKeyArray) -> Updated:
        transition, cloud, normal = belief.transition, belief.cloud, Normal()
        shape = measurement.model.measurement_distribution
        columns = measurement.noise_factor(cloud.states[:, 0]).shape[1]
        columns += 0 if isinstance(shape, Normal) else len(measurement.observed)

        def propose(x: Array, draws: Array) -> tuple[Array, ...]:
            ahead = _outlook(transition, measurement, x)
            noise = guided_draws(ahead.seen, draws)[: transition.noise_size]
            moved, left = transition(x, noise), ahead.residual - product(ahead.slopes, noise)
            true = measurement._noise_log_density(moved, measurement.residual(moved), shape)
            if isinstance(shape, Normal):
                assumed = measurement._noise_log_density(ahead.centre, left, normal)
            else:
                assumed = whiten(ahead.assumed_noise, left, jnp.inf).log_density
            log_factor = ahead.seen.log_density + (true - assumed)
            if not isinstance(transition.distribution, Normal):
                log_factor += jnp.sum(transition.distribution.log_density(noise) - normal.log_density(noise))
            return moved, if_finite(moved, log_factor), ahead.residual, ahead.covariance

        draws = random.normal(key, (transition.noise_size + columns, cloud.size))
        return reweighted(cloud, *map_particles(propose, cloud.states, draws))


class Auxiliary(Update):
    """Resample before the move, by how well each particle foresees the measurement (Pitt and Shephard).

    The forecast is that of one extended Kalman step. The filter needs no resample part of its own.

    Args:
        guided: Move by `OptimalProposal`, which makes the filter fully adapted; otherwise by the plain transition.
    """

    resample: Resample = Adaptive()
    guided: bool = eqx.field(default=True, static=True)

    takes = PendingCloud
    gives = Cloud

    def __check_init__(self) -> None:
        if not isinstance(self.resample, Resample):
            raise TypeError(f"resample must be a part from sid.filters.resample; received {self.resample!r}.")

    def __call__(self, belief: PendingCloud, measurement: Measurement, key: PRNGKeyArray) -> Updated:
        transition, cloud = belief.transition, belief.cloud

        def foresee(x: Array) -> tuple[Array, Array, Array]:
            ahead = _outlook(transition, measurement, x)
            return if_finite(ahead.centre, ahead.seen.log_density), ahead.residual, ahead.covariance

        forecasts, residuals, covariances = map_particles(foresee, cloud.states)
        first = reweighted(cloud, cloud.states, forecasts, residuals, covariances)
        assert isinstance(first.belief, Cloud)
        chosen = self.resample(first.belief, random.derive(key, 0, random.Stream.RESAMPLE))
        forecasts = jnp.where(forecasts > -jnp.inf, forecasts, 0)[chosen.ancestors]
        # These weights do not sum to one, and the second stage's likelihood takes their sum in.
        parents = Cloud(chosen.cloud.states, chosen.cloud.log_weights - forecasts)
        if self.guided:
            second = OptimalProposal()(PendingCloud(parents, transition), measurement, key)
        else:
            second = Reweight()(sampled(parents, transition, key), measurement, key)
        return first._replace(
            belief=second.belief,
            weights=second.weights,
            log_likelihood=first.log_likelihood + second.log_likelihood,
            resampled=chosen,
            effective_size=first.belief.effective_size(),
        )
