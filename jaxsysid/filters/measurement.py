"""One sample as the update parts see it. This is the only place that knows about missing values."""

from dataclasses import dataclass

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxsysid.models.core.base import Model, State
from jaxsysid.models.core.noise import Distribution
from jaxsysid.numerics.factors import Whitened, as_factor, whiten
from jaxsysid.records.hold import Sample

Outputs = Float[Array, " outputs"]


@dataclass(frozen=True)
class Measurement:
    """A missing channel has a zero residual and no noise, so it tells nothing, and no NaN reaches a gradient."""

    model: Model
    sample: Sample
    level: Float[Array, "..."] | None = None
    """Of the noise, in place of the model's."""

    @property
    def observed(self) -> Bool[Array, " outputs"]:
        return ~jnp.isnan(self.sample.output)

    @property
    def _values(self) -> Outputs:
        return jnp.where(self.observed, self.sample.output, 0)

    def predicted(self, x: State) -> Outputs:
        """The outputs that the state would give without noise."""
        outputs = jnp.asarray(self.model.observe(self.sample.time, x, self.sample.input), x.dtype)
        return jnp.where(self.observed, outputs, 0)

    def residual(self, x: State) -> Outputs:
        return self._values - self.predicted(x)

    def _simulated_residual(self, x: State, draws: Float[Array, " columns"]) -> Outputs:
        """Measured less simulated outputs."""
        outputs = jnp.asarray(self.model.measure(self.sample.time, x, self.sample.input, draws), x.dtype)
        return jnp.where(self.observed, self._values - outputs, 0)

    def noise_factor(self, x: State) -> Float[Array, "outputs columns"]:
        return jnp.where(self.observed[:, None], as_factor(self._level(x), len(self.observed)), 0)

    def _whiten(self, factor: Float[Array, "outputs columns"], residual: Outputs) -> Whitened:
        """Score a residual with this covariance factor. An exact prediction may be off by rounding only."""
        return whiten(factor, residual, jnp.sqrt(jnp.finfo(residual.dtype).eps) * jnp.abs(self._values))

    def log_density(self, x: State) -> Float[Array, ""]:
        """Of the measured values, given the state."""
        residual = self.residual(x)
        exact = jnp.all(self.noise_factor(x) == 0, axis=1)
        density = self._noise_log_density(x, residual, self.model.measurement_distribution)
        slack = jnp.sqrt(jnp.finfo(x.dtype).eps) * jnp.abs(self._values)
        return jnp.where(jnp.any(exact & (jnp.abs(residual) > slack)), -jnp.inf, density)

    def _noise_log_density(self, x: State, noise: Outputs, distribution: Distribution) -> Float[Array, ""]:
        """Of the noise at this state, over the channels that have any."""
        level = self._level(x)
        if level.ndim == 2:
            white = whiten(self.noise_factor(x), noise, jnp.inf)
            return white.log_scale + jnp.sum(jnp.where(white.informative, distribution.log_density(white.scores), 0))
        noisy = self.observed & (level != 0)
        level = jnp.where(noisy, jnp.abs(level), 1)
        return jnp.sum(jnp.where(noisy, distribution.log_density(noise * (1 / level)) - jnp.log(level), 0))

    def _level(self, x: State) -> Float[Array, "..."]:
        if self.level is not None:
            return self.level
        return jnp.asarray(self.model.measurement_sd(self.sample.time, x, self.sample.input), x.dtype)

    def _masked(self, values: Outputs) -> Outputs:
        """NaN in the missing channels, for reporting."""
        return jnp.where(self.observed, values, jnp.nan)
