"""Moving particles with every later measurement in view: a twisted particle filter.

The cloud stands for the filter's belief times β, a Gaussian function for the likelihood of the measurements still to
come. Each step draws its noise towards them, takes the model's own step, and weights by what the Gaussians got wrong.
Whatever β is, it cancels by the last sample, so the likelihood is unbiased. If it is right, every weight is equal.
"""

from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from jaxsysid.compiler.shielding import map_particles
from jaxsysid.filters.beliefs import Moments, PendingTwistedCloud, TwistedCloud
from jaxsysid.filters.measurement import Measurement
from jaxsysid.filters.update.base import Update, Updated
from jaxsysid.filters.update.particles import if_finite
from jaxsysid.models.core.base import State
from jaxsysid.models.core.noise import Normal
from jaxsysid.numerics import random
from jaxsysid.numerics.factors import HALF_LOG_TWO_PI, product, triangularise
from jaxsysid.numerics.weights import effective_size, normalise, weighted_moments
from jaxsysid.records.hold import Sample


class Future(NamedTuple):
    """The likelihood of the later measurements, as if they were one with unit noise."""

    centre: State
    slopes: Float[Array, "states states"]
    offset: Float[Array, " states"]

    def residual(self, x: State) -> Float[Array, " states"]:
        return self.offset - product(self.slopes, x - self.centre)


class Proposal(NamedTuple):
    """The residuals of this sample and of its future, restated as `directions @ draws = whitener @ residuals`.

    The draws are the process noise, and then one for each residual's own noise.
    """

    whitener: Float[Array, "rows rows"]
    directions: Float[Array, "rows draws"]
    informative: Bool[Array, " rows"]
    noisy: Bool[Array, " rows"]
    log_scale: Float[Array, ""]
    spread: Float[Array, "outputs outputs"]
    """The covariance that the process noise gives the outputs."""


class Approximation(NamedTuple):
    """The extended filter's view of one sample."""

    moments: Moments
    innovation: tuple[Float[Array, " outputs"], Float[Array, "outputs outputs"]]
    log_future: Float[Array, ""]
    """The log of the mean of β under it."""


class Guide(eqx.Module):
    proposal: Proposal
    future: Future
    approximation: Approximation
    worth: Float[Array, ""]
    """Of the approximation, as a number of particles."""


class GuidedSample(Sample):
    guide: Guide = eqx.field(kw_only=True)

    @staticmethod
    def of(sample: Sample, guide: Guide) -> "GuidedSample":
        return GuidedSample(**vars(sample), guide=guide)

    def plain(self) -> Sample:
        return Sample(**{name: value for name, value in vars(self).items() if name != "guide"})


def _blend(share: Array, own: Moments, other: Moments) -> Moments:
    return tuple(share * one + (1 - share) * two for one, two in zip(own, other, strict=True))  # pyright: ignore[reportReturnType]


def _untwisted(log_weights: Array, twist: Array, worth: Array) -> tuple[Array, Array, Array]:
    """The filter's own weights, the log of the mean of 1/β, and how far to believe them beside the extended filter.

    Where the future says much, few particles are left once β is divided out.
    """
    _, log_mean, weights = normalise(jnp.where(log_weights > -jnp.inf, log_weights - twist, -jnp.inf))
    count = lax.stop_gradient(effective_size(weights))
    return weights, log_mean, jnp.where(count > 0, count / (count + worth), 0)


class LookAhead(Update):
    """Draw each particle's process noise given this measurement and all later ones. It needs the whole record."""

    takes = PendingTwistedCloud
    gives = TwistedCloud

    def __call__(self, belief: PendingTwistedCloud, measurement: Measurement, key: PRNGKeyArray) -> Updated:
        transition, cloud, sample = belief.transition, belief.cloud, measurement.sample
        assert isinstance(sample, GuidedSample)
        guide, shape, noises = sample.guide, transition.distribution, transition.noise_size
        proposal, future, outputs = guide.proposal, guide.future, len(measurement.observed)
        steering = proposal.directions[:, :noises]
        draws = random.normal(key, (proposal.directions.shape[1], cloud.size))
        root, pinned = None, jnp.zeros(noises, bool)
        if noises and not isinstance(shape, Normal):
            # The noise keeps its own shape, and so its tails, about the Gaussian proposal's mean and covariance.
            root = triangularise(jnp.eye(noises, len(draws)) - product(steering.T, proposal.directions))
            # Each exact sensor leaves one draw without effect.
            pinned = jnp.argsort(jnp.argsort(jnp.diagonal(root))) < jnp.sum(proposal.informative & ~proposal.noisy)
            draws = draws.at[:noises].set(
                shape.sample(random.derive(key, 0, random.Stream.PREDICT), (noises, cloud.size))
            )

        def propose(x: State, draws: Array) -> tuple[Array, ...]:
            centre = transition(x, jnp.zeros(noises))
            residual, level = measurement.residual(centre), measurement.noise_factor(centre)
            rest = product(proposal.whitener, jnp.append(residual, future.residual(centre)))
            scores = jnp.where(proposal.informative, rest, 0)
            if root is None:
                drawn = draws + product(scores - product(proposal.directions, draws), proposal.directions)
                noise, assumed = drawn[:noises], jnp.where(proposal.noisy, drawn[noises:], 0)
                log_ratio = proposal.log_scale + (jnp.sum(assumed**2) - jnp.sum(scores**2)) / 2
            else:
                noise = product(scores, steering) + product(root, draws[:noises])
                free = jnp.where(pinned, -HALF_LOG_TWO_PI, shape.log_density(draws[:noises]))
                log_ratio = proposal.log_scale + jnp.sum(shape.log_density(noise) - free)
            moved = transition(x, noise)
            twist = -jnp.sum(future.residual(moved) ** 2) / 2
            true = measurement._noise_log_density(
                moved, measurement.residual(moved), measurement.model.measurement_distribution
            )
            slack = jnp.sqrt(jnp.finfo(x.dtype).eps) * jnp.abs(measurement._values)
            contradicted = jnp.any(~proposal.informative[:outputs] & (jnp.abs(rest[:outputs]) > slack))
            log_factor = jnp.where(contradicted, -jnp.inf, if_finite(moved, log_ratio + true + twist))
            return moved, log_factor, jnp.where(log_factor > -jnp.inf, twist, 0), residual, product(level, level.T)

        states, log_factors, twist, residuals, levels = map_particles(propose, cloud.states, draws)
        log_weights, log_likelihood, after = normalise(cloud.log_weights - cloud.twist + log_factors)
        seen = guide.approximation

        before, _, share = _untwisted(cloud.log_weights, cloud.twist, guide.worth)
        before = jnp.where(jnp.isfinite(residuals).all(axis=0), before, 0)
        innovation, spread = weighted_moments(residuals, before)
        spread += proposal.spread + product(jnp.where(before > 0, levels, 0), before)
        innovation, covariance = _blend(share, (innovation, spread), seen.innovation)

        weights, log_mean, share = _untwisted(log_weights, twist, guide.worth)
        # β is scaled to a mean of one under the filter's belief, so that each increment is its own sample's.
        scale = jnp.where(share > 0, share * log_mean, 0) - (1 - share) * seen.log_future
        return Updated(
            TwistedCloud(states, log_weights, twist + scale),
            log_likelihood + scale,
            innovation,
            covariance,
            weights=(log_weights, after),
            moments=_blend(share, weighted_moments(states, weights), seen.moments),
        )
