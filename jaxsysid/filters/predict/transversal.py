"""The step of a transversal filter, which waits for its update part to find the path."""

import dataclasses
from typing import Any

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import PRNGKeyArray

from jaxsysid.filters.beliefs import Gaussian
from jaxsysid.filters.predict.gaussian import Linearised, through_stages
from jaxsysid.models.core.base import ContinuousModel
from jaxsysid.numerics.differences import difference_widths, divided_differences
from jaxsysid.numerics.factors import product
from jaxsysid.records.hold import Interval
from jaxsysid.schemes.base import Transition
from jaxsysid.schemes.magnus import Magnus, Path


@dataclasses.dataclass(frozen=True)
class PendingGaussian:
    """A Gaussian whose step is not taken yet, because the path to linearise along is still unknown."""

    belief: Gaussian
    transition: Transition
    scheme: Magnus

    def along(self, belief: Gaussian, model: ContinuousModel, interval: Interval, path: Path) -> Gaussian:
        def through(belief: Gaussian, index: Any) -> Gaussian:
            tangent = self.scheme._tangent(model, interval, index, belief.mean, belief.factor, path)
            return Gaussian(tangent.mean, jnp.hstack([product(tangent.matrix, belief.factor), tangent.noise]))

        return through_stages(through, belief, self.transition)

    def by_differences(self) -> Gaussian:
        """For a transition that has no path: the initial one, or a discrete-time model's."""
        mean, factor, noises = self.belief.mean, self.belief.factor, self.transition.noise_size
        widths = jnp.pad(difference_widths(mean, factor), (0, noises), constant_values=0.1)
        point, size = jnp.pad(mean, (0, noises)), len(mean)
        slopes = divided_differences(lambda z: self.transition(z[:size], z[size:]), point, widths)
        wide = jnp.hstack([product(slopes[:, :size], factor), slopes[:, size:]])
        return Gaussian(self.transition(mean, jnp.zeros(noises)), wide)


class Transversal(Linearised):
    """Leave the step to `update.Transversal`."""

    scheme: Magnus = eqx.field(default=Magnus(), kw_only=True)

    gives = PendingGaussian

    def __check_init__(self) -> None:
        if not isinstance(self.scheme, Magnus):
            raise TypeError(f"A transversal filter steps by the Magnus scheme; received {self.scheme!r}.")

    def __call__(self, belief: Gaussian, transition: Transition, key: PRNGKeyArray) -> PendingGaussian:
        return PendingGaussian(belief, transition, self.scheme)
