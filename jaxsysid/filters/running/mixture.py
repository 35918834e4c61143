"""The weighted mixture of a bank's state estimates, which can be built up a few filters at a time."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float


class Mixture(NamedTuple):
    """Weight, mean and covariance at each sample; before `pool`, with a first axis over the parts."""

    log_weight: Float[Array, "*parts samples"]
    mean: Float[Array, "*parts samples states"]
    covariance: Float[Array, "*parts samples states states"]


def shares(log_weights: Float[Array, "parts ..."]) -> tuple[Float[Array, "parts ..."], Float[Array, "..."]]:
    """Weights that sum to one over the first axis, or are all zero; and the log of their former sum."""
    peak = lax.stop_gradient(jnp.max(log_weights, axis=0))
    alive = peak > -jnp.inf
    weights = jnp.exp(log_weights - jnp.where(alive, peak, 0))
    total = jnp.where(alive, jnp.sum(weights, axis=0), 1)
    return weights / total, peak + jnp.log(total)


def pool(parts: Mixture) -> Mixture:
    """One mixture from several, with the spread between their means in its covariance."""
    weights, log_total = shares(parts.log_weight)
    weights = weights[..., None]
    means = jnp.where(weights > 0, parts.mean, 0)
    mean = jnp.sum(weights * means, axis=0)
    deviations = jnp.where(weights > 0, means - mean, 0)
    # A cloud that is down to one particle has no covariance of its own, and counts as that one point.
    within = jnp.where((weights[..., None] > 0) & ~jnp.isnan(parts.covariance), parts.covariance, 0)
    spreads = within + deviations[..., None] * deviations[..., None, :]
    return Mixture(log_total, mean, jnp.sum(weights[..., None] * spreads, axis=0))
