"""Parts that wrap another, and the one that decides when to resample."""

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import PRNGKeyArray

from jaxsysid.compiler import branching
from jaxsysid.filters.beliefs import Cloud
from jaxsysid.filters.resample.base import LastStep, Resample, Resampled
from jaxsysid.filters.resample.copies import Systematic

_SYSTEMATIC = Systematic()


class Wrapper(Resample):
    resample: Resample = _SYSTEMATIC

    def __check_init__(self) -> None:
        if not isinstance(self.resample, Resample):
            raise TypeError(
                f"{type(self).__name__} wraps a resample part such as Systematic(); received {self.resample!r}."
            )


class Adaptive(Wrapper):
    """Resample only when the effective sample size is under `threshold` times the number of particles.

    A threshold of 0 never resamples, and 1 always does.
    """

    threshold: float = eqx.field(default=0.5, static=True)

    def __check_init__(self) -> None:
        if not 0 <= self.threshold <= 1:
            raise ValueError(f"threshold is a fraction of the particles, from 0 to 1; received {self.threshold}.")

    @classmethod
    def by_variation(cls, variation: float, resample: Resample = _SYSTEMATIC) -> "Adaptive":
        """Resample when the weights' standard deviation passes `variation` times their mean; 2 is 200 %."""
        if not variation >= 0:
            raise ValueError(f"A coefficient of variation cannot be negative; received {variation}.")
        return cls(resample, 1 / (1 + variation**2))

    def __call__(self, cloud: Cloud, key: PRNGKeyArray, step: LastStep | None = None) -> Resampled:
        if self.threshold == 1:
            return self.resample(cloud, key, step)
        return branching.cond(
            cloud.effective_size() < self.threshold * cloud.size,
            lambda: self.resample(cloud, key, step),
            lambda: Resampled(cloud, jnp.arange(cloud.size, dtype=jnp.int32), jnp.array(False)),
        )
