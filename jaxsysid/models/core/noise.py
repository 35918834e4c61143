"""The shapes of noise. Each has zero mean and unit variance; the model sets the level."""

import abc
import math
import re
from typing import Any

import equinox as eqx
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, PRNGKeyArray

from jaxsysid.compiler.tracing import is_traced
from jaxsysid.numerics import random
from jaxsysid.numerics.factors import HALF_LOG_TWO_PI
from jaxsysid.numerics.trees import as_numbers


def is_noise_level(name: str) -> bool:
    return re.sub(r"^record\d+\.", "", name).partition("[")[0] in ("process_noise", "measurement_noise")


class Distribution(eqx.Module):
    """Independent draws with zero mean and unit variance. Gaussian filters use those two moments alone."""

    @abc.abstractmethod
    def sample(self, key: PRNGKeyArray, shape: tuple[int, int]) -> Float[Array, "rows columns"]: ...

    def log_density(self, values: Float[Array, " n"]) -> Float[Array, " n"]:
        """Elementwise."""
        raise ValueError(f"{type(self).__name__} has no log_density. Write one, or use the convolution filter.")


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


class StudentT(Distribution):
    """Noise with spikes. Fewer `degrees` of freedom, which must be above 2, give heavier tails."""

    degrees: Any = 4.0

    def __check_init__(self) -> None:
        degrees = as_numbers("degrees", self.degrees)
        if degrees.shape or not (is_traced(degrees) or 2 < degrees < math.inf):
            raise ValueError(f"degrees must be one number above 2, so that the variance exists; received {degrees}.")

    def sample(self, key: PRNGKeyArray, shape: tuple[int, int]) -> Float[Array, "rows columns"]:
        # Bailey's polar method. The squared radius of two normals stands in for the logarithm of a uniform.
        first, second = jnp.split(random.normal(key, (2 * shape[0], shape[1])), 2)
        square = first**2 + second**2
        return first * jnp.sqrt((self.degrees - 2) * jnp.expm1(square / self.degrees) / square)

    def log_density(self, values: Float[Array, " n"]) -> Float[Array, " n"]:
        half, squared_scale = jnp.asarray(self.degrees, float) / 2, self.degrees - 2
        constant = lax.lgamma(half + 0.5) - lax.lgamma(half) - 0.5 * jnp.log(math.pi * squared_scale)
        return constant - (half + 0.5) * jnp.log(1 + values**2 * (1 / squared_scale))
