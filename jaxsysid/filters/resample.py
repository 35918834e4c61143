"""Resample parts trade a cloud's uneven weights for copies of its particles.

Each scheme here gives a particle `N × weight` copies on average. Systematic and stratified resampling count
the copies directly, in linear time; multinomial and residual resampling search.
"""

import abc
import math
from typing import ClassVar

import equinox as eqx
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from jaxsysid.filters.beliefs import Cloud
from jaxsysid.numerics import random
from jaxsysid.numerics.weights import running_total

Weights = Float[Array, " particles"]
Ancestors = Int[Array, " particles"]

# Float32 counts exactly up to here.
_MOST_FLOAT_COUNTED = 2**24


class Resample(eqx.Module):
    """The last part of a particle filter's step."""

    takes: ClassVar[type] = Cloud

    @abc.abstractmethod
    def __call__(self, cloud: Cloud, key: PRNGKeyArray) -> tuple[Cloud, Bool[Array, ""]]:
        """The new cloud, and whether it was resampled."""


class _ByAncestors(Resample):
    @abc.abstractmethod
    def ancestors(self, weights: Weights, key: PRNGKeyArray) -> Ancestors:
        """For each new particle, the old one that it copies."""

    def __call__(self, cloud: Cloud, key: PRNGKeyArray) -> tuple[Cloud, Bool[Array, ""]]:
        ancestors = self.ancestors(lax.stop_gradient(cloud.weights), key)
        # Gathered as one flat array; along an axis, XLA would transpose the cloud for the whole loop.
        flat = ancestors + cloud.size * jnp.arange(len(cloud.states), dtype=jnp.int32)[:, None]
        states = cloud.states.ravel().at[flat].get(mode="promise_in_bounds", wrap_negative_indices=False)
        return Cloud(states, jnp.full_like(cloud.log_weights, -math.log(cloud.size))), jnp.array(True)


def _cumulative(weights: Weights) -> Weights:
    totals = running_total(weights)
    return totals / totals[-1]


def _from_ends(ends: Float[Array, " particles"]) -> Ancestors:
    """Ancestors, given the slot at which each particle's copies end: mark the slots, then count the marks."""
    count = len(ends)
    slots = jnp.clip(ends.astype(jnp.int32), 0, count)
    dtype = jnp.float32 if count <= _MOST_FLOAT_COUNTED else jnp.int32
    marks = jnp.zeros(count + 1, dtype).at[slots].add(1, mode="promise_in_bounds", wrap_negative_indices=False)
    return jnp.minimum(running_total(marks[:count]).astype(jnp.int32), count - 1)


def _search(weights: Weights, key: PRNGKeyArray) -> Ancestors:
    found = jnp.searchsorted(_cumulative(weights), random.uniform(key, weights.shape), side="right")
    return jnp.minimum(found, len(weights) - 1).astype(jnp.int32)


class Systematic(_ByAncestors):
    """One random offset for an even comb of pointers. The fastest, and usually the least noisy."""

    def ancestors(self, weights: Weights, key: PRNGKeyArray) -> Ancestors:
        return _from_ends(_cumulative(weights) * len(weights) + random.uniform(key))


class Stratified(_ByAncestors):
    """One random pointer in each of N equal strata."""

    def ancestors(self, weights: Weights, key: PRNGKeyArray) -> Ancestors:
        count = len(weights)
        reach = _cumulative(weights) * count
        stratum = jnp.clip(reach.astype(jnp.int32), 0, count - 1)
        return _from_ends(stratum + (reach - stratum > random.uniform(key, (count,))[stratum]))


class Multinomial(_ByAncestors):
    """Independent draws. The noisiest, and the simplest to reason about."""

    def ancestors(self, weights: Weights, key: PRNGKeyArray) -> Ancestors:
        return _search(weights, key)


class Residual(_ByAncestors):
    """The whole part of each particle's share for certain, and the rest by independent draws."""

    def ancestors(self, weights: Weights, key: PRNGKeyArray) -> Ancestors:
        shares = weights * len(weights)
        ends = running_total(jnp.floor(shares))
        return jnp.where(jnp.arange(len(weights)) < ends[-1], _from_ends(ends), _search(shares % 1, key))


class Adaptive(Resample):
    """Resample only when the effective sample size is under `threshold` times the number of particles.

    A threshold of 0 never resamples, and 1 always does.
    """

    resample: Resample = Systematic()
    threshold: float = eqx.field(default=0.5, static=True)

    def __check_init__(self) -> None:
        if not isinstance(self.resample, Resample):
            raise TypeError(f"Adaptive wraps a resample part such as Systematic(); received {self.resample!r}.")
        if not 0 <= self.threshold <= 1:
            raise ValueError(f"threshold is a fraction of the particles, from 0 to 1; received {self.threshold}.")

    def __call__(self, cloud: Cloud, key: PRNGKeyArray) -> tuple[Cloud, Bool[Array, ""]]:
        if self.threshold == 1:
            return self.resample(cloud, key)
        needed = cloud.effective_size() < self.threshold * cloud.size
        return lax.cond(needed, lambda: self.resample(cloud, key), lambda: (cloud, jnp.array(False)))
