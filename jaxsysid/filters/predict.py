"""Predict parts carry a belief from one sample to the next."""

import abc
import math
from collections.abc import Callable
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Int, PRNGKeyArray

from jaxsysid._messages import check_count
from jaxsysid.filters import status
from jaxsysid.filters.beliefs import Belief, Cloud, Gaussian, PendingCloud
from jaxsysid.models.base import Model
from jaxsysid.numerics.factors import product, triangularise
from jaxsysid.numerics.unrolling import map_columns, scan
from jaxsysid.records.hold import Interval, Sample
from jaxsysid.schemes.base import Scheme, Transition, check_is_scheme, initial_transition, transition_over
from jaxsysid.schemes.explicit import RungeKutta


class Predict(eqx.Module):
    """`takes` and `gives` name the kinds of belief, so that `Filter` can refuse parts that do not fit."""

    scheme: Scheme = eqx.field(default=RungeKutta(), kw_only=True)

    takes: ClassVar[type]
    gives: ClassVar[type]

    def __check_init__(self) -> None:
        check_is_scheme(self.scheme)

    @abc.abstractmethod
    def blank(self, model: Model) -> Belief:
        """A belief of the right size, all zeros. The first transition turns it into the initial belief."""

    @abc.abstractmethod
    def __call__(self, belief: Any, transition: Transition, key: PRNGKeyArray) -> Any:
        """The belief at the next sample, before that sample is measured."""

    def _transition(self, model: Model, interval: Interval | None) -> Any:
        """What `__call__` gets. Before the first sample there is no interval."""
        return initial_transition(model) if interval is None else transition_over(model, self.scheme, interval)

    def _refusal(self, model: Model, sample: Sample) -> Int[Array, ""]:
        """The status code for a model that this part cannot take."""
        return jnp.where(self.scheme._suits(model, sample.since(sample)), status.OK, status.NOT_LINEAR)


class Linearised(Predict):
    """Push a Gaussian through the transition's tangent. Exact for a linear model."""

    takes = gives = Gaussian

    def blank(self, model: Model) -> Gaussian:
        return Gaussian(jnp.zeros(model.state_size), jnp.zeros((model.state_size, model.state_size)))

    def __call__(self, belief: Gaussian, transition: Transition, key: PRNGKeyArray) -> Gaussian:
        size = len(belief.mean)

        def through(belief: Gaussian, index: Any) -> Gaussian:
            def stage(point: Array) -> tuple[Array, Array]:
                moved = jnp.asarray(transition.stage(index, point[:size], point[size:]), point.dtype)
                return moved, moved

            point = jnp.pad(belief.mean, (0, transition.stage_noise_size))
            slopes, mean = jax.jacfwd(stage, has_aux=True)(point)
            return Gaussian(mean, jnp.hstack([product(slopes[:, :size], belief.factor), slopes[:, size:]]))

        return through_stages(through, belief, transition)


def through_stages(through: Callable[[Gaussian, Any], Gaussian], belief: Gaussian, transition: Transition) -> Gaussian:
    """Apply `through(belief, index)` for each stage, keeping the factor square between them."""
    if transition.stages == 1:
        return through(belief, 0)

    def advance(belief: Gaussian, index: Array) -> tuple[Gaussian, None]:
        wide = through(belief, index)
        return Gaussian(wide.mean, triangularise(wide.factor)), None

    return scan(advance, belief, jnp.arange(transition.stages, dtype=belief.mean.dtype))[0]


class Particles(Predict):
    particles: int = eqx.field(static=True)

    takes = Cloud

    def __check_init__(self) -> None:
        check_count("particles", self.particles)

    def blank(self, model: Model) -> Cloud:
        count = self.particles
        return Cloud(jnp.zeros((model.state_size, count)), jnp.full(count, -math.log(count), float))


class Sampled(Particles):
    """Move each particle with its own draw of the process noise."""

    gives = Cloud

    def __call__(self, belief: Cloud, transition: Transition, key: PRNGKeyArray) -> Cloud:
        return sampled(belief, transition, key)


def sampled(cloud: Cloud, transition: Transition, key: PRNGKeyArray) -> Cloud:
    noise = transition.distribution.sample(key, (transition.noise_size, cloud.size))
    return Cloud(map_columns(transition, cloud.states, noise), cloud.log_weights)


class Deferred(Particles):
    """Leave the move to an update part that looks at the measurement first."""

    gives = PendingCloud

    def __call__(self, belief: Cloud, transition: Transition, key: PRNGKeyArray) -> PendingCloud:
        return PendingCloud(belief, transition)
