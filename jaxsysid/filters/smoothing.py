"""The Rauch-Tung-Striebel smoother, on factors.

The filter's own predict part gives each pair of neighbouring states jointly, by carrying a copy of the earlier
one through the step. So the smoother is linearised, or unscented, just as its filter is.
"""

import dataclasses
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxsysid.filters.beliefs import Gaussian
from jaxsysid.filters.filter import Filter
from jaxsysid.filters.run import Run, checked_run, for_even_steps
from jaxsysid.models.base import Model
from jaxsysid.numerics import unrolling
from jaxsysid.numerics.factors import product, triangularise, whiten
from jaxsysid.numerics.trees import in_working_precision, prepend, take
from jaxsysid.records.hold import Sample
from jaxsysid.records.record import Record
from jaxsysid.schemes.base import transition_over


class Smoothed(eqx.Module):
    """The state at each sample, given the whole record."""

    mean: Float[Array, "samples states"]
    covariance: Float[Array, "samples states states"]
    filtered: Run
    """The forward pass, with its status and log-likelihood."""


def can_smooth(filter: Filter) -> bool:
    return filter.predict.gives is Gaussian


def smooth(filter: Filter, model: Model, record: Record) -> Smoothed:
    """Smooth with the Kalman, extended or unscented filter. This works under `jit`, `vmap` and `grad`."""
    if isinstance(filter, Filter) and not can_smooth(filter):
        raise ValueError("smooth needs the Kalman, extended or unscented filter.")
    filter, filtered = checked_run(
        filter, model, record, None, ("moments", "diagnostics", "innovations", "beliefs"), None
    )
    return smooth_run(filter, *in_working_precision((model, record)), filtered)


@eqx.filter_jit
def smooth_run(filter: Filter, model: Model, record: Record, filtered: Run) -> Smoothed:
    """`filtered` has kept its beliefs and innovations."""
    model, samples, size = model._prepared(), record.sample(slice(None)), model.state_size
    predict, beliefs = for_even_steps(filter, model, record).predict, filtered.belief
    assert isinstance(beliefs, Gaussian)

    def back(later: Gaussian, row: tuple[Gaussian, Sample, Sample, Any]) -> tuple[Gaussian, Gaussian]:
        belief, sample, following, memory = row
        interval = following.since(sample)
        step = transition_over(model._adapted(memory, interval), predict.scheme, interval)
        copying = dataclasses.replace(step, stage=lambda i, z, w: jnp.append(step.stage(i, z[:size], w), z[size:]))
        pair = Gaussian(jnp.tile(belief.mean, 2), jnp.pad(jnp.tile(belief.factor, (2, 1)), ((0, 0), (0, size))))
        pair = predict(pair, copying, None)  # pyright: ignore[reportArgumentType]
        departures = jnp.column_stack([later.mean - pair.mean[:size], later.factor])
        seen = jax.vmap(lambda column: whiten(pair.factor[:size], column, jnp.inf), 1)(departures)
        gain = product(pair.factor[size:], seen.directions[0].T)
        pulled = product(gain, seen.scores.T)
        factor = jnp.hstack([pair.factor[size:] - product(gain, seen.directions[0]), pulled[:, 1:]])
        earlier = Gaussian(belief.mean + pulled[:, 0], triangularise(factor))
        return earlier, earlier

    rows = (
        *take((beliefs, samples), slice(-1)),
        take(samples, slice(1, None)),
        take(_memories(model, filtered.innovation), slice(-1)),
    )
    last = take(beliefs, -1)
    smoothed = take(
        prepend(last, unrolling.scan(back, last, take(rows, slice(None, None, -1)))[1]), slice(None, None, -1)
    )
    mean, covariance = jax.vmap(Gaussian.moments)(smoothed)
    ok = filtered.status.ok
    return Smoothed(jnp.where(ok, mean, jnp.nan), jnp.where(ok, covariance, jnp.nan), filtered)


def _memories(model: Model, innovations: Float[Array, "samples outputs"]) -> Any:
    """What an adaptive model remembered after each sample."""
    innovations = jnp.where(jnp.isnan(innovations), 0, innovations)
    first = model._remember(None, innovations[0])
    if first is None:
        return None
    return prepend(first, jax.lax.scan(lambda kept, row: (model._remember(kept, row),) * 2, first, innovations[1:])[1])
