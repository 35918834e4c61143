"""The ways to follow modes, each as a `start` and a `step` over one sample.

All follow the same quantities: the logarithm of each frequency, each damping ratio as it is, so that it can cross
zero, and the logarithms of the two noise levels.
"""

import abc
from typing import Any, NamedTuple, cast

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from jaxsysid.filters.beliefs import Cloud
from jaxsysid.filters.collapse import LEAST_EFFECTIVE
from jaxsysid.filters.filter import Filter, FilterState, next_sample
from jaxsysid.filters.named import kalman
from jaxsysid.models.wrappers.augmentation import AugmentedModel
from jaxsysid.numerics.factors import product
from jaxsysid.numerics.weights import total
from jaxsysid.records.hold import Sample

# The bound on the recursive tracker's steps stops growing after this many memories, so that a stream can run for ever.
_MEMORIES_WALKED = 10


class Reading(NamedTuple):
    """What one sample showed."""

    mean: Float[Array, " quantities"]
    sd: Float[Array, " quantities"]
    least: Float[Array, " quantities"]
    most: Float[Array, " quantities"]
    """The cloud's range, if that was asked for."""
    under: Float[Array, " quantities"]
    """The probability of being under the limit."""
    innovation: Float[Array, " outputs"]
    innovation_covariance: Float[Array, "outputs outputs"]


class Tracker(eqx.Module):
    model: AugmentedModel
    limit: Any

    @abc.abstractmethod
    def start(self, sample: Sample, key: PRNGKeyArray) -> Any:
        """The state at a sample with nothing measured. Its first entry is the filter's own."""

    @abc.abstractmethod
    def step(self, state: Any, sample: Sample) -> tuple[Any, Reading]: ...


class WithParticles(Tracker):
    filter: Filter
    ranges: bool = eqx.field(static=True)

    def start(self, sample: Sample, key: PRNGKeyArray) -> tuple[FilterState]:
        return (self.filter.init(self.model, sample, key=key)[0],)

    def step(self, state: tuple[FilterState], sample: Sample) -> tuple[tuple[FilterState], Reading]:
        following, info = next_sample(self.filter, self.model, state[0], sample)
        # The convolution filter's answer is the cloud that its kernels give.
        cloud = following.belief if self.filter.update.gives is Cloud else info.belief
        assert isinstance(cloud, Cloud)
        weights = cloud.weights
        rows = jnp.where(weights > 0, cloud.states[self.model.base.state_size :], 0)
        mean = jnp.where(following.status.ok, total(rows * weights), jnp.nan)
        sd = jnp.sqrt(total((rows - mean[:, None]) ** 2 * weights))
        ends = (rows.min(axis=1), rows.max(axis=1)) if self.ranges else (mean, mean)
        # A cloud that is down to one particle can tell none of these.
        told = cast(Array, info.effective_size) > LEAST_EFFECTIVE
        sd, least, most, under = (
            jnp.where(told, x, jnp.nan) for x in (sd, *ends, total((rows < self.limit) * weights))
        )
        return (following,), Reading(mean, sd, least, most, under, info.innovation, info.innovation_covariance)


class _Recursion(NamedTuple):
    state: FilterState
    estimate: Float[Array, " quantities"]
    tangents: Any
    """Of the Kalman filter's belief, along each quantity."""
    information: Float[Array, "quantities quantities"]
    covariance: Float[Array, "quantities quantities"]
    """Of the estimate's error."""


class Recursive(Tracker):
    """Recursive maximum likelihood: a step of constant gain along each sample's score.

    The score comes from the tangent Kalman filter, by forward differentiation. It is scaled by its own running
    covariance, so that a gain is one over the samples that its quantity remembers. The band follows the error
    through each step: its scatter from the scores, and its lag behind quantities that walk as the model says.
    """

    gain: Float[Any, " quantities"]

    def _at(self, estimate: Array) -> Any:
        return self.model._at(jnp.pad(estimate, (self.model.base.state_size, 0)))[0]

    def start(self, sample: Sample, key: PRNGKeyArray) -> _Recursion:
        estimate = jnp.asarray(self.model._start)
        state = kalman().init(self._at(estimate), sample)[0]
        tangents = jax.tree.map(lambda leaf: jnp.zeros((len(estimate), *leaf.shape)), state.belief)
        covariance = product(self.model._start_factor, self.model._start_factor.T)
        return _Recursion(state, estimate, tangents, jnp.zeros_like(covariance), covariance)

    def step(self, state: _Recursion, sample: Sample) -> tuple[_Recursion, Reading]:
        def advance(estimate: Array, belief: Any) -> Any:
            before = eqx.tree_at(lambda whole: whole.belief, state.state, belief)
            following, info = next_sample(kalman(), self._at(estimate), before, sample)
            return (following.belief, info.increment), (following, info)

        _, push, (following, info) = jax.linearize(advance, state.estimate, state.state.belief, has_aux=True)
        tangents, score = jax.vmap(push)(jnp.eye(len(state.estimate)), state.tangents)
        blind = jnp.isnan(sample.output).all()
        rate = jnp.where(blind, 0, jnp.maximum(self.gain.min(), 1 / state.state.count))
        information = state.information + rate * (jnp.outer(score, score) - state.information)
        # Where the scores say little, the steps are bounded by how far a quantity can be from its start.
        elapsed = jnp.minimum(state.state.count, _MEMORIES_WALKED / self.gain)
        scale = jnp.sqrt(jnp.diagonal(self.model._start_factor) ** 2 + elapsed * self.model._intensity**2)
        reach = scale * jnp.sqrt(jnp.minimum(state.state.count, 1 / self.gain))
        inner = jnp.eye(len(scale)) + information * jnp.outer(reach, reach)
        gains = jnp.linalg.inv(inner) * jnp.outer(scale, scale)
        estimate = jnp.where(following.status.ok, state.estimate + jnp.sum(gains * score, axis=1), jnp.nan)
        # A score is the information times the error, plus noise whose covariance is that information too.
        removed = jnp.where(blind, 0, product(gains, information))
        kept, walked = jnp.eye(len(scale)) - removed, state.covariance + jnp.diag(self.model._intensity**2)
        covariance = product(product(kept, walked), kept.T) + product(removed, gains)
        sd = jnp.sqrt(jnp.diagonal(covariance))
        under = jax.scipy.special.ndtr((self.limit - estimate) / sd)
        reading = Reading(estimate, sd, estimate, estimate, under, info.innovation, info.innovation_covariance)
        return _Recursion(following, estimate, tangents, information, covariance), reading
