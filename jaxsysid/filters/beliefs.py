"""What a filter believes about the state. Parts pass these to one another."""

import abc
from dataclasses import dataclass

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxsysid.numerics.factors import product
from jaxsysid.numerics.weights import effective_size, weighted_moments
from jaxsysid.schemes.base import Transition

Moments = tuple[Float[Array, " states"], Float[Array, "states states"]]


class Belief(eqx.Module):
    """A distribution over the state."""

    @abc.abstractmethod
    def moments(self) -> Moments:
        """Mean and covariance."""


class Gaussian(Belief):
    """A normal distribution with the covariance `factor @ factor.T`."""

    mean: Float[Array, " states"]
    factor: Float[Array, "states columns"]

    def moments(self) -> Moments:
        covariance = product(self.factor, self.factor.T)
        return self.mean, (covariance + covariance.T) / 2


class Cloud(Belief):
    """Weighted particles, one in each column, so that every component is contiguous in memory."""

    states: Float[Array, "states particles"]
    log_weights: Float[Array, " particles"]
    """Their exponentials sum to one."""

    @property
    def weights(self) -> Float[Array, " particles"]:
        return jnp.exp(self.log_weights)

    @property
    def size(self) -> int:
        return self.log_weights.shape[-1]

    def effective_size(self) -> Float[Array, ""]:
        return effective_size(self.weights)

    def moments(self) -> Moments:
        return weighted_moments(self.states, self.weights)


@dataclass(frozen=True)
class PendingCloud:
    """A cloud whose step is not taken yet, so that the update can choose the noise with the measurement in view."""

    cloud: Cloud
    transition: Transition
