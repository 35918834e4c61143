"""Independent runs of one particle filter. Their spread is the Monte Carlo error."""

import warnings
from typing import Any, Literal

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from jaxsysid._messages import check_count, unknown_name
from jaxsysid.compiler.tracing import is_traced
from jaxsysid.filters import collapse
from jaxsysid.filters.filter import Filter, root_key
from jaxsysid.filters.running import memory
from jaxsysid.filters.running.loop import Run, scan_record
from jaxsysid.filters.running.mixture import Mixture, pool, shares
from jaxsysid.filters.running.run import as_given, check_arguments, kept_fields, stable, warned_bridge
from jaxsysid.filters.status import FilterWarning
from jaxsysid.machine import budget, sharing, shortage
from jaxsysid.machine.programs import program
from jaxsysid.models.core.base import Model
from jaxsysid.numerics import random
from jaxsysid.numerics.trees import in_chunks, in_working_precision
from jaxsysid.records.record import Record
from jaxsysid.schemes.pairing import paired

_WEIGHTINGS = ("equal", "likelihood")
_FIELDS = kept_fields(["moments", "diagnostics", "innovations"])


class Replicates(eqx.Module):
    """What `run_replicates` returns. The errors are standard errors."""

    log_likelihood: Float[Array, ""]
    """Of the mean of the likelihoods, which is unbiased."""
    log_likelihood_error: Float[Array, ""]
    mean: Float[Array, "samples states"]
    mean_error: Float[Array, "samples states"]
    covariance: Float[Array, "samples states states"]
    """With the spread between the filters in it."""
    weights: Float[Array, " filters"]
    """After the last sample."""
    runs: Run
    """Every field has a first axis over the filters."""

    @property
    def error(self) -> Float[Array, ""]:
        """What a tolerance bounds: the worst state's `mean_error` over its standard deviation, as an RMS."""
        variances = jnp.diagonal(self.covariance, axis1=1, axis2=2)
        ratios = jnp.where(variances > 0, self.mean_error**2 / jnp.where(variances > 0, variances, 1), 0)
        return jnp.sqrt(jnp.max(jnp.mean(ratios, axis=0)))


def run_replicates(
    filter: Filter,
    model: Model,
    record: Record,
    *,
    key: PRNGKeyArray,
    replicates: int = 10,
    weighting: Literal["equal", "likelihood"] = "equal",
    tolerance: float | None = None,
    likelihood_tolerance: float | None = None,
    max_replicates: int = 1000,
) -> Replicates:
    """Run independent copies of a particle filter on every core or device, and combine them.

    Without a tolerance this works under `jit`.

    Args:
        weighting: Equal weights hide a filter that has lost the track among the others; weights by the
            likelihood so far drop it, and converge to the exact answer as filters are added.
        tolerance: Add `replicates` more at a time until the result's `error` is under this.
        likelihood_tolerance: Likewise for `log_likelihood_error`.
        max_replicates: Stop at this many filters, with a warning.
    """
    check_arguments(filter, model, record)
    check_count("replicates", replicates, 2)
    check_count("max_replicates", max_replicates, replicates)
    if not filter._is_random:
        raise ValueError("Replicates need a particle filter: a Gaussian filter gives the same answer every time.")
    if weighting not in _WEIGHTINGS:
        raise unknown_name("weighting", weighting, _WEIGHTINGS)
    bounds = {"error": tolerance, "log_likelihood_error": likelihood_tolerance}
    bounds = {name: bound for name, bound in bounds.items() if bound is not None}
    if not all(bound > 0 for bound in bounds.values()):
        raise ValueError(f"A tolerance must be above zero; received {min(bounds.values())}.")
    model, record = paired(model, record, filter.predict.scheme)
    bridged = warned_bridge(filter, model, record)
    filter = stable(filter, model, bridged.record)

    def starting_at(first: int) -> Run:
        return as_given(replicate(filter, model, bridged.record, key, range(first, first + replicates)), bridged, 1)

    runs = starting_at(0)
    if is_traced(runs):
        if bounds:
            raise ValueError("A tolerance works outside jit, vmap and grad only. There, fix the number of replicates.")
        return combined(runs, weighting)
    if not np.any(runs.status.ok):
        raise ValueError(runs.status.message)
    while True:
        result, count = combined(runs, weighting), len(runs.log_likelihood)
        unmet = {name: float(getattr(result, name)) for name in bounds if not getattr(result, name) <= bounds[name]}
        if not unmet or count + replicates > max_replicates:
            break
        # The error falls as the root of the count, but a few filters can overstate it: at most double them.
        wanted = count * np.fmin(2, max(error / bounds[name] for name, error in unmet.items()) ** 2)
        firsts = range(count, min(int(np.ceil(wanted)), max_replicates - replicates + 1), replicates)
        runs = _joined([runs, *map(starting_at, firsts)])
    notes = [runs.status.message, collapse.message(runs.collapsed_at, result.weights)]
    notes += [
        f"After {count} filters the {name} is {error:.2g}, over the tolerance of {bounds[name]:g}. Use more particles."
        for name, error in unmet.items()
    ]
    if any(notes):
        warnings.warn(" ".join(note for note in notes if note), FilterWarning, stacklevel=2)
    return result


def _joined(parts: list[Run]) -> Run:
    return jax.tree.map(lambda *leaves: jnp.concatenate(leaves), *parts)


def replicate(filter: Filter, model: Model, record: Record, key: PRNGKeyArray, numbers: range) -> Run:
    """The filters with these numbers. Each has the draws that it would have at that place in a bank."""
    each = memory.filter_bytes(filter, model, record, _FIELDS)
    kept = (
        each
        - memory.filter_bytes(filter, model, record)
        + 8 * (model.state_size + 1) * getattr(filter.predict, "particles", 1)
    )
    budget.require(each + kept * len(numbers), f"{len(numbers)} replicates", "Use fewer")
    given = model, record, key
    share_count = sharing.share_count(sharing.agreed(memory.most_shares(each, len(numbers)), given), given)
    slots = np.resize(np.array(numbers, np.int32), (share_count, -(-len(numbers) // share_count)))
    common = in_working_precision((filter, model, record, root_key(filter, key)))
    most = sharing.agreed(memory.chunk_size(filter, model, each, slots.shape[1]), given)
    parts = shortage.halving(each, most, lambda chunk: sharing.run_shares(_run_share, (*common, chunk), slots))
    return _first(parts, len(numbers))


@program
def _first(parts: list[Run], count: int) -> Run:
    return jax.tree.map(lambda leaf: leaf[:count], _joined(parts))


def _run_share(common: Any, slots: Array) -> Run:
    filter, model, record, key, chunk = common

    def one(slot: Array) -> Run:
        return scan_record(filter, model, record, random.derive(key, slot, random.Stream.BANK), _FIELDS)

    return in_chunks(one, slots, chunk)


@program
def combined(runs: Run, weighting: str) -> Replicates:
    so_far, count = jnp.cumsum(runs.increment, axis=1), len(runs.increment)
    alive = so_far > -jnp.inf
    log_weights = so_far if weighting == "likelihood" else jnp.where(alive, 0.0, -jnp.inf)
    mixture, weights = pool(Mixture(log_weights, runs.mean, runs.covariance)), shares(log_weights)[0]
    # The spread is taken with equal weights: one dominant filter would otherwise show no error at all.
    even = pool(Mixture(jnp.where(alive, 0.0, -jnp.inf), runs.mean, jnp.zeros_like(runs.covariance)))
    between = jnp.diagonal(even.covariance, axis1=1, axis2=2) * (alive.sum(0) / (alive.sum(0) - 1))[:, None]
    unknown = jnp.sum(weights * jnp.isnan(runs.covariance[:, :, 0, 0]), axis=0) > 0.5
    totals = runs.log_likelihood
    without_each = shares(jnp.where(jnp.eye(count, dtype=bool), -jnp.inf, totals[:, None]))[1]
    return Replicates(
        shares(totals)[1] - jnp.log(count),
        jnp.sqrt((count - 1) * jnp.var(without_each)),  # The jackknife.
        jnp.where(alive.any(0)[:, None], mixture.mean, jnp.nan),
        jnp.sqrt(between * jnp.sum(weights**2, axis=0)[:, None]),
        jnp.where((unknown | ~alive.any(0))[:, None, None], jnp.nan, mixture.covariance),
        weights[:, -1],
        runs,
    )
