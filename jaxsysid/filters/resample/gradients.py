"""Parts that let a gradient see resampling.

Which particles are copied depends on the parameters, but in jumps, so `jax.grad` alone misses that dependence and
is biased however many particles there are.
"""

import math

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, PRNGKeyArray

from jaxsysid.filters.beliefs import Cloud
from jaxsysid.filters.resample.adaptive import Wrapper
from jaxsysid.filters.resample.base import LastStep, Resampled
from jaxsysid.numerics.weights import normalise


@jax.custom_jvp
def _slope_only(values: Array) -> Array:
    """Zero, with the derivative of `values`. Unlike `x - stop_gradient(x)` it costs a plain run nothing."""
    return jnp.zeros_like(values)


_slope_only.defjvp(lambda primals, tangents: (jnp.zeros_like(primals[0]), tangents[0]))


class StopGradient(Wrapper):
    """Each copy inherits the derivative of its ancestor's weight. No value changes (Ścibior and Wood, 2021).

    Args:
        discount: At 1 the gradient is consistent: its bias vanishes as particles are added. Below 1 the inherited
            derivative fades at each resampling, which lowers the variance and leaves a bias. 0 is no correction.
    """

    discount: float = eqx.field(default=1.0, static=True)

    def __check_init__(self) -> None:
        if not 0 <= self.discount <= 1:
            raise ValueError(f"discount must be from 0 to 1; received {self.discount}.")

    def __call__(self, cloud: Cloud, key: PRNGKeyArray, step: LastStep | None = None) -> Resampled:
        copies = self.resample(cloud, key, step)
        inherited = jnp.where(copies.happened, self.discount * _slope_only(cloud.log_weights[copies.ancestors]), 0)
        return copies._replace(cloud=copies.cloud._with(log_weights=copies.cloud.log_weights + inherited))


class Soft(Wrapper):
    """Resample from a blend of the weights and equal ones, and weight the copies to make up for it.

    The new weights carry part of the missing derivative. The gradient is biased, less so for a smaller `share`,
    and the likelihood is noisier (Karkus, Hsu and Lee, 2018). Put it inside `Adaptive`.

    Args:
        share: Of the true weights in the blend. 1 is plain resampling.
    """

    share: float = eqx.field(default=0.5, static=True)

    def __check_init__(self) -> None:
        if not 0 < self.share <= 1:
            raise ValueError(f"share must be above 0 and at most 1; received {self.share}.")

    def __call__(self, cloud: Cloud, key: PRNGKeyArray, step: LastStep | None = None) -> Resampled:
        alive = cloud.log_weights > -jnp.inf
        even = math.log((1 - self.share) / cloud.size) if self.share < 1 else -math.inf
        blend = jnp.logaddexp(math.log(self.share) + jnp.where(alive, cloud.log_weights, 0), even)
        blend = normalise(jnp.where(alive, blend, -jnp.inf))[0]
        copies = self.resample(cloud._with(log_weights=blend), key, step)
        ratios = jnp.where(alive, cloud.log_weights - jnp.where(alive, blend, 0), -jnp.inf)[copies.ancestors]
        log_weights = lax.select(copies.happened, normalise(copies.cloud.log_weights + ratios)[0], cloud.log_weights)
        return copies._replace(cloud=copies.cloud._with(log_weights=log_weights))
