"""The step of a Rao-Blackwellised filter, split into what is sampled and what stays Gaussian."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Int, PRNGKeyArray

from jaxsysid.filters import splitting, status
from jaxsysid.filters.beliefs import KalmanCloud
from jaxsysid.filters.predict.particles import Particles
from jaxsysid.filters.splitting import Split
from jaxsysid.models.core.base import Model
from jaxsysid.models.core.noise import Normal
from jaxsysid.models.queries.interfaces import leaves_rest_alone
from jaxsysid.models.structures.layout import as_tuple
from jaxsysid.records.hold import Interval, Sample
from jaxsysid.schemes.base import Scheme
from jaxsysid.schemes.explicit import RungeKutta

_RUNGE_KUTTA = RungeKutta()


@dataclass(frozen=True)
class PendingKalmanCloud:
    cloud: KalmanCloud
    split: Split


class RaoBlackwell(Particles):
    """Split the model, and leave the step to `update.RaoBlackwell`.

    Args:
        sampled: The nonlinear or unknown elements of a structure, by name. A point's name samples its motion, and
            a number samples that state of any model. Parameters that `augment` made states are always sampled.
        shared: Carry one covariance for all particles. By default that is done for a structure whose walking
            parameters all belong to sampled elements. A model that does not allow it is refused.
        kernel: The share of each walking parameter's variance that is left to the Kalman part, which then is an
            extended filter. At 0 the filter tends to the exact answer. Near 1 it follows many parameters, or a
            jump, with few particles.
    """

    sampled: tuple[str | int, ...] = eqx.field(static=True)
    shared: bool | None = eqx.field(static=True)
    kernel: float = eqx.field(static=True)

    takes = KalmanCloud
    gives = PendingKalmanCloud

    def __init__(
        self,
        particles: int,
        sampled: Sequence[str | int] | str = (),
        shared: bool | None = None,
        kernel: float = 0.0,
        *,
        scheme: Scheme = _RUNGE_KUTTA,
    ) -> None:
        self.particles, self.sampled, self.shared, self.scheme = particles, as_tuple(sampled), shared, scheme
        self.kernel = kernel
        if not 0 <= kernel <= 1 or (kernel and shared):
            raise ValueError(
                f"kernel is a share from 0 to 1, and needs a covariance for each particle; received {kernel}."
            )

    def _shares(self, model: Model) -> bool:
        base, walks = splitting.parts(model)
        if self.kernel and walks:
            return False
        return leaves_rest_alone(base, self.sampled, walks) if self.shared is None else self.shared

    def blank(self, model: Model) -> KalmanCloud:
        if not all(isinstance(one, Normal) for one in (model.process_distribution, model.measurement_distribution)):
            raise ValueError("The Rao-Blackwellised filter needs Gaussian noise. Use the optimal or bootstrap filter.")
        cloud, size = super().blank(model), (model if self.kernel else splitting.parts(model)[0]).state_size
        shape = (size, size) if self._shares(model) else (size, size, self.particles)
        return KalmanCloud(cloud.states, cloud.log_weights, jnp.zeros(shape))

    def __call__(self, belief: KalmanCloud, transition: Any, key: PRNGKeyArray) -> PendingKalmanCloud:
        return PendingKalmanCloud(belief, transition)

    def _transition(self, model: Model, interval: Interval | None) -> Split:
        return splitting.split(model, self.sampled, self.scheme, interval, self.kernel)

    def _refusal(self, model: Model, sample: Sample) -> Int[Array, ""]:
        sound = splitting.is_sound(model, self.sampled, self._shares(model), sample)
        return jnp.where(sound, super()._refusal(model, sample), status.NOT_SPLIT)
