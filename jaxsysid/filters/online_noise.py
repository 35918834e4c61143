"""Measurement noise that is learnt while filtering, by online expectation-maximisation.

A Gaussian filter cannot learn a noise level as a state. After each update, the noise's expected square given
the data joins a running average (Ching, Beck and Porter, algorithm A.2).
"""

from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxsysid.filters.measurement import Measurement
from jaxsysid.filters.update import Updated
from jaxsysid.numerics.factors import product


class NoiseAverage(NamedTuple):
    covariance: Float[Array, "outputs outputs"]
    weight: Float[Array, ""]
    """The samples' worth of data behind it."""


class OnlineNoise(eqx.Module):
    """The `noise` part of a `Filter`. The model's `measurement_noise` is the first guess, and must not be zero.

    Args:
        forgetting: The share of the average that survives a sample. 1 forgets nothing.
        full: Also learn how the channels' noises are correlated.
    """

    forgetting: float = eqx.field(default=0.95, static=True)
    full: bool = eqx.field(default=False, static=True)

    def __check_init__(self) -> None:
        if not 0 < self.forgetting <= 1:
            raise ValueError(f"forgetting must be above 0 and at most 1; received {self.forgetting}.")

    def _start(self, factor: Float[Array, "outputs columns"]) -> NoiseAverage:
        return NoiseAverage(self._kept(product(factor, factor.T)), jnp.ones(()))

    def _kept(self, covariance: Float[Array, "outputs outputs"]) -> Float[Array, "outputs outputs"]:
        return (covariance + covariance.T) / 2 if self.full else jnp.diag(jnp.diagonal(covariance))

    def _level(self, average: NoiseAverage) -> Float[Array, "outputs *outputs"]:
        return jnp.linalg.cholesky(average.covariance) if self.full else jnp.sqrt(jnp.diagonal(average.covariance))

    def _learn(self, average: NoiseAverage, measurement: Measurement, updated: Updated) -> NoiseAverage:
        # Found from the innovation, this equals (y − h)(y − h)ᵀ + Pʰ after the update, and suits any filter.
        seen, covariance = measurement.observed, average.covariance
        sd = jnp.sqrt(jnp.where(seen, jnp.diagonal(updated.innovation_covariance), 1))
        correlation = jnp.where(jnp.eye(len(seen), dtype=bool), 1, updated.innovation_covariance / jnp.outer(sd, sd))
        shared = jnp.where(seen[:, None], covariance, 0) / sd[:, None]
        gain = jnp.linalg.solve(correlation, shared).T
        noise = product(gain, updated.innovation / sd)
        square = jnp.outer(noise, noise) + covariance - product(gain, shared)
        weight = jnp.where(seen.any(), self.forgetting * average.weight + 1, average.weight)
        return NoiseAverage(self._kept(covariance + (square - covariance) / weight), weight)
