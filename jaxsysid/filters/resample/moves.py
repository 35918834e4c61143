"""Parts that pull a resampled cloud's copies apart."""

import math

import equinox as eqx
import jax.numpy as jnp
from jax import lax
from jax.scipy.linalg import block_diag
from jaxtyping import Array, Bool, PRNGKeyArray

from jaxsysid._messages import check_count
from jaxsysid.compiler import branching
from jaxsysid.compiler.tracing import held
from jaxsysid.filters.beliefs import Cloud
from jaxsysid.filters.resample.adaptive import Wrapper
from jaxsysid.filters.resample.base import LastStep, Resampled, layers
from jaxsysid.numerics import random
from jaxsysid.numerics.factors import product, triangularise

_TWINS = 8


class Move(Wrapper):
    """After resampling, each particle tries `moves` Metropolis-Hastings steps, which leave the posterior as it is.

    A step draws the last interval's process noise afresh by the filter's own proposal, and accepts by the ratio
    of the two weights. So it needs no density of the state, but it does need process noise.
    """

    moves: int = eqx.field(default=1, static=True)

    def __check_init__(self) -> None:
        check_count("moves", self.moves)
        if any(isinstance(part, Move | Regularised | Convolution) for part in layers(self.resample)):
            raise TypeError("Move needs exact copies. Put Regularised outside it, and use moves= for more steps.")

    def __call__(self, cloud: Cloud, key: PRNGKeyArray, step: LastStep | None = None) -> Resampled:
        if step is None:
            raise TypeError("Move works only as a filter's resample part, and not with update.Auxiliary.")
        copies = self.resample(cloud, key, step)

        def moved() -> Cloud:
            parents = step.before._take(copies.ancestors)

            def attempt(index: Array, current: tuple[Cloud, Array]) -> tuple[Cloud, Array]:
                own = random.derive(key, index, random.Stream.MOVE)
                proposed, log_likelihood = step.again(parents, own)
                log_factors = proposed.log_weights + log_likelihood + math.log(cloud.size)
                accepted = jnp.log(random.uniform(own, (cloud.size,))) < log_factors - current[1]
                return current[0]._where(accepted, proposed), jnp.where(accepted, log_factors, current[1])

            log_factors = (cloud.log_weights - step.before.log_weights)[copies.ancestors] + step.log_likelihood
            return lax.fori_loop(0, self.moves, attempt, (copies.cloud, log_factors))[0]

        return copies._replace(cloud=branching.cond(copies.happened, moved, lambda: copies.cloud))


class Regularised(Wrapper):
    """After resampling, draw each particle from a Gaussian kernel shaped like the cloud.

    The copies are first pulled towards their mean, so that the cloud keeps its mean and covariance (Liu and
    West). It separates copies where there is no process noise, at the price of a posterior made more Gaussian.

    Args:
        bandwidth: The kernel's size over the cloud's, under 1. By default Silverman's rule.
    """

    bandwidth: float | None = eqx.field(default=None, static=True)

    def __check_init__(self) -> None:
        if self.bandwidth is not None and not 0 < self.bandwidth <= 1:
            raise ValueError(f"bandwidth must be above 0 and at most 1; received {self.bandwidth}.")

    def __call__(self, cloud: Cloud, key: PRNGKeyArray, step: LastStep | None = None) -> Resampled:
        copies = self.resample(cloud, key, step)
        return _regularised(cloud, copies, copies.happened, key, self.bandwidth)


class RegularisedIfStuck(Wrapper):
    """`Regularised`, but only where a step leaves copies as alike as they were, as it does without process noise."""

    def __call__(self, cloud: Cloud, key: PRNGKeyArray, step: LastStep | None = None) -> Resampled:
        copies = self.resample(cloud, key, step)
        assert step is not None
        parents = step.before._take(jnp.full(_TWINS, copies.ancestors[0]))
        twins = held(step.again(parents, random.derive(key, 1, random.Stream.KERNEL))[0].states)
        return _regularised(cloud, copies, copies.happened & jnp.all(twins == twins[:, :1]), key, None)


def _regularised(
    cloud: Cloud, copies: Resampled, wanted: Bool[Array, ""], key: PRNGKeyArray, bandwidth: float | None
) -> Resampled:
    size = len(cloud.states)
    width = bandwidth or min(1, (4 / (cloud.size * (size + 2))) ** (1 / (size + 4)))

    def spread() -> Cloud:
        mean, factor = shape_of(cloud)
        draws = random.normal(random.derive(key, 0, random.Stream.KERNEL), (size, cloud.size))
        shrunk = mean[:, None] + math.sqrt(1 - width**2) * (copies.cloud.states - mean[:, None])
        return copies.cloud._with(states=shrunk + product(width * factor, draws))

    return copies._replace(cloud=branching.cond(wanted, spread, lambda: copies.cloud))


class Convolution(Wrapper):
    """After resampling, draw each particle from a kernel with no shrinkage, so that the cloud widens each time.

    The kernel is `bandwidth × N^(−1/(4 + dimension))` times the root of the covariance before weighting.

    Args:
        parameters: This many last states get a kernel of their own, as the parameters of an augmented model do.
    """

    bandwidth: float = eqx.field(default=1.0, static=True)
    parameters: int = eqx.field(default=0, static=True)

    def __check_init__(self) -> None:
        kernel_width(self.bandwidth, 1, 1)
        check_count("parameters", self.parameters, 0)

    def __call__(self, cloud: Cloud, key: PRNGKeyArray, step: LastStep | None = None) -> Resampled:
        copies, split = self.resample(cloud, key, step), len(cloud.states) - self.parameters
        if split < 0:
            raise ValueError(f"parameters is {self.parameters}, but the model has only {len(cloud.states)} states.")

        def spread() -> Cloud:
            alive = cloud.log_weights > -jnp.inf
            even = jnp.where(alive, -jnp.log(jnp.sum(alive)), -jnp.inf)
            groups = [Cloud(rows, even) for rows in jnp.split(cloud.states, [split]) if len(rows)]
            kernels = [kernel_width(self.bandwidth, cloud.size, len(one.states)) * shape_of(one)[1] for one in groups]
            draws = random.normal(random.derive(key, 0, random.Stream.KERNEL), (len(cloud.states), cloud.size))
            return copies.cloud._with(states=copies.cloud.states + product(block_diag(*kernels), draws))

        return copies._replace(cloud=branching.cond(copies.happened, spread, lambda: copies.cloud))


def kernel_width(bandwidth: float, particles: int, dimension: int) -> float:
    if not 0 < bandwidth < math.inf:
        raise ValueError(f"bandwidth must be above zero; received {bandwidth}.")
    return bandwidth * particles ** (-1 / (4 + dimension))


def shape_of(cloud: Cloud) -> tuple[Array, Array]:
    """The mean of the particles, and a square factor of their covariance."""
    weights, mean = cloud.weights, cloud._mean()
    roots = jnp.exp(jnp.where(weights > 0, cloud.log_weights, 0) / 2)
    return mean, triangularise(jnp.where(weights > 0, cloud.states - mean[:, None], 0) * roots)
