"""Moving a Gaussian, by the tangent or by sigma points."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, PRNGKeyArray

from jaxsysid.compiler.unrolling import scan
from jaxsysid.filters.beliefs import Gaussian
from jaxsysid.filters.predict.base import Predict
from jaxsysid.filters.sigma_points import SigmaPoints
from jaxsysid.models.core.base import Model
from jaxsysid.numerics.factors import product, squared_up
from jaxsysid.schemes.base import Transition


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
        return Gaussian(wide.mean, squared_up(wide.factor)), None

    return scan(advance, belief, jnp.arange(transition.stages, dtype=belief.mean.dtype))[0]


class Unscented(Linearised):
    """Push sigma points through each sub-step."""

    points: SigmaPoints = SigmaPoints()

    def __call__(self, belief: Gaussian, transition: Transition, key: PRNGKeyArray) -> Gaussian:
        size, noises = len(belief.mean), transition.stage_noise_size

        def through(belief: Gaussian, index: Any) -> Gaussian:
            def stage(point: Array) -> Array:
                return jnp.asarray(transition.stage(index, point[:size], point[size:]), point.dtype)

            joint = jax.scipy.linalg.block_diag(belief.factor, jnp.eye(noises)) if noises else belief.factor
            return self.points._transform(stage, jnp.pad(belief.mean, (0, noises)), joint)

        return through_stages(through, belief, transition)
