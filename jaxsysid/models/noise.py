"""The shapes of noise. Each has zero mean and unit variance; the model sets the level."""

import abc
import math

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from jaxsysid.numerics import random
from jaxsysid.numerics.factors import HALF_LOG_TWO_PI


class Distribution(eqx.Module):
    """Independent draws with zero mean and unit variance. Gaussian filters use those two moments alone."""

    @abc.abstractmethod
    def sample(self, key: PRNGKeyArray, shape: tuple[int, int]) -> Float[Array, "rows columns"]: ...

    @abc.abstractmethod
    def log_density(self, values: Float[Array, " n"]) -> Float[Array, " n"]:
        """Elementwise."""


class Normal(Distribution):
    """Gaussian noise, the default."""

    def sample(self, key: PRNGKeyArray, shape: tuple[int, int]) -> Float[Array, "rows columns"]:
        return random.normal(key, shape)

    def log_density(self, values: Float[Array, " n"]) -> Float[Array, " n"]:
        return -0.5 * values**2 - HALF_LOG_TWO_PI


class Laplace(Distribution):
    """Noise with exponential tails."""

    def sample(self, key: PRNGKeyArray, shape: tuple[int, int]) -> Float[Array, "rows columns"]:
        centred = 2 * random.uniform(key, shape) - 1
        return -jnp.sign(centred) * jnp.log1p(-jnp.abs(centred)) / math.sqrt(2)

    def log_density(self, values: Float[Array, " n"]) -> Float[Array, " n"]:
        return -math.sqrt(2) * jnp.abs(values) - 0.5 * math.log(2)
