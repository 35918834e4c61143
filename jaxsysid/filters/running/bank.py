"""A bank: one filter for each candidate set of parameters, all on the same record.

A candidate's weight is its prior, taken once, times its filter's likelihood of the samples so far. The state
estimate is the weighted mixture of the filters' own (Namdeo and Manohar, 2007).
"""

import dataclasses
import math
import warnings
from collections.abc import Iterable, Mapping
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Float, Int, PRNGKeyArray

from jaxsysid._messages import check_count
from jaxsysid.compiler.one_kernel import unmarked
from jaxsysid.compiler.options import little_work
from jaxsysid.compiler.tracing import is_traced
from jaxsysid.filters import collapse
from jaxsysid.filters.filter import Filter, root_key
from jaxsysid.filters.running import memory
from jaxsysid.filters.running.loop import as_compiled, scan_record
from jaxsysid.filters.running.mixture import Mixture, pool, shares
from jaxsysid.filters.running.run import KEEP, check_arguments, kept_fields, warned_bridge
from jaxsysid.filters.status import FilterWarning, Status
from jaxsysid.machine import budget, sharing, shortage
from jaxsysid.machine.programs import program
from jaxsysid.models.core.base import Model
from jaxsysid.numerics import random
from jaxsysid.numerics.trees import as_numbers, first_rows, frozen_unless, in_working_precision, take
from jaxsysid.records.record import Record
from jaxsysid.schemes import substeps
from jaxsysid.schemes.pairing import paired

_HISTORIES = ("weight_history", "effective_size", "mean", "covariance")


class BankRun(eqx.Module):
    """What `run_bank` returns. What was not kept is None."""

    log_likelihood: Float[Array, " filters"]
    weights: Float[Array, " filters"]
    """After the last sample."""
    status: Status
    collapsed_at: Int[Array, " filters"]
    """The sample at which each cloud first came down to one particle, or -1."""
    weight_history: Float[Array, "samples filters"] | None
    effective_size: Float[Array, "samples filters"] | None
    mean: Float[Array, "samples states"] | None
    covariance: Float[Array, "samples states states"] | None
    """Of the mixture, so the spread between the filters is in it."""


def run_bank(
    filter: Filter,
    model: Model,
    candidates: Mapping[str, ArrayLike],
    record: Record,
    *,
    key: PRNGKeyArray | None = None,
    prior: ArrayLike | None = None,
    keep: Iterable[str] = KEEP,
    chunk_size: int | None = None,
) -> BankRun:
    """Run one filter for each candidate, on every core or device. This works under `jit` and `grad`.

    A filter that fails gets no weight and leaves the others, and their gradients, as they were. Outside `jit`
    that gives a `FilterWarning`, and an error if all of them fail.

    Args:
        candidates: For each parameter name, one value for each filter.
        key: Particle filters need one. A filter's draws depend only on it and on the filter's position.
        prior: The candidates' weights before any data; equal by default.
        keep: `"moments"` keeps the mixed state estimate. `"diagnostics"` keeps the weights and effective
            sample sizes through time. With neither, memory does not grow with the record.
        chunk_size: How many filters a core or device runs side by side. By default as many as fit in an
            accelerator's memory, or in a CPU's cache. It changes no draw.
    """
    check_arguments(filter, model, record)
    values = _checked_candidates(model, candidates)
    model, record = paired(model, record, filter.predict.scheme, values)
    bridged = warned_bridge(filter, model, record)
    scheme, record = filter.predict.scheme, bridged.record
    angles = substeps.step_angles(scheme, model, record, values)
    unstable = substeps.unstable(scheme, angles, len(record))
    if unstable.all():
        filter, unstable = filter._with_scheme(substeps.fitted(scheme, angles, len(record), record=record)), ~unstable
    bank = quiet_bank(filter, model, values, record, key, prior, keep, chunk_size)
    if not is_traced(bank):
        if np.all(np.asarray(bank.status.code)):
            raise ValueError(bank.status.message)
        advice = substeps.refusal(scheme, angles, len(record), record) if unstable.any() else ""
        notes = bank.status.message, advice, collapse.message(bank.collapsed_at, bank.weights)
        if any(notes):
            warnings.warn(" ".join(note for note in notes if note), FilterWarning, stacklevel=2)
    if bridged.rows is None:
        return bank
    return dataclasses.replace(bank, **bridged.given({name: getattr(bank, name) for name in _HISTORIES}))


def _checked_candidates(model: Model, candidates: Mapping[str, ArrayLike]) -> dict[str, Any]:
    if not isinstance(candidates, Mapping) or not candidates:
        raise ValueError("candidates must map at least one parameter name to its values, one for each filter.")
    values = {name: as_numbers(name, value) for name, value in candidates.items()}
    lengths = {value.shape[:1] for value in values.values()}
    if len(lengths) > 1 or lengths & {(), (0,)}:
        shapes = ", ".join(f"{name} {value.shape}" for name, value in values.items())
        raise ValueError(f"Every parameter needs one value for each filter; received the shapes {shapes}.")
    model.replace({name: np.zeros(value.shape[1:]) for name, value in values.items()})
    present = model.parameters()
    for name, value in values.items():
        # A level of noise may change its form; any other parameter has the shape that the model gave it.
        fixed = present.get(name, 0.0) is not None and not name.endswith(("_noise", "_sd"))
        if fixed and value.shape[1:] != np.shape(present.get(name, 0.0)):
            expected = (len(value), *np.shape(present.get(name, 0.0)))
            raise ValueError(f"The candidates for {name} must have the shape {expected}; received {value.shape}.")
    return values


def _log_prior(prior: ArrayLike | None, count: int) -> Any:
    if prior is None:
        return np.zeros(count)
    weights = as_numbers("prior", prior)
    if weights.shape != (count,):
        raise ValueError(f"prior must have the shape ({count},), like the candidates; received {weights.shape}.")
    if is_traced(weights):
        return jnp.log(weights)
    if not (np.all((weights >= 0) & np.isfinite(weights)) and weights.any()):
        raise ValueError("prior must hold finite weights that are not negative, and not all zero.")
    with np.errstate(divide="ignore"):
        return np.log(weights)


def quiet_bank(
    filter: Filter,
    model: Model,
    values: dict[str, Any],
    record: Record,
    key: PRNGKeyArray | None,
    prior: ArrayLike | None = None,
    keep: Iterable[str] = (),
    chunk_size: int | None = None,
) -> BankRun:
    """`run_bank` for callers that have checked the arguments, and read the status themselves."""
    fields = kept_fields(keep)
    if fields - kept_fields(KEEP):
        raise ValueError('A bank can keep "moments" and "diagnostics". For more, run one candidate with sid.run.')
    count = len(next(iter(values.values())))
    log_prior, each = _log_prior(prior, count), memory.filter_bytes(filter, model, record, fields)
    budget.require(
        each + 40 * count * len(record) * ("increment" in fields), "This bank", "Keep less, or use fewer filters"
    )
    given = model, record, values, key, log_prior
    share_count = sharing.share_count(sharing.agreed(memory.most_shares(each, count), given), given)
    per_share = -(-count // share_count)
    chunk_size = memory.chunk_size(filter, model, each, per_share) if chunk_size is None else chunk_size
    check_count("chunk_size", chunk_size)
    common = in_working_precision((filter, model, as_compiled(record, (filter, given)), root_key(filter, key), fields))

    def in_chunks_of(size: int) -> list[Any]:
        chunks = -(-per_share // size)
        layout = share_count, chunks, -(-per_share // chunks)
        # Slots past the last candidate repeat it, with no weight.
        slots = np.arange(math.prod(layout), dtype=np.int32).reshape(layout)
        members = take((values, log_prior), np.minimum(slots, count - 1))
        shares_of = in_working_precision((*members, slots, slots < count))
        return sharing.run_shares(_run_share, common, shares_of, memory.is_large(filter, model))

    bank = _combine(shortage.halving(each, sharing.agreed(min(chunk_size, per_share), given), in_chunks_of), count)
    histories = {name: getattr(bank, name) for name in _HISTORIES}
    return dataclasses.replace(bank, **first_rows(histories, len(record))) if fields else bank


def _run_share(common: Any, share: Any) -> tuple[dict[str, Any], Mixture | None]:
    return _shielded((common, share))


@eqx.filter_custom_jvp
def _shielded(arguments: tuple[Any, Any]) -> tuple[dict[str, Any], Mixture | None]:
    return _scan_share(*arguments, None)


@_shielded.def_jvp
def _shielded_jvp(primals: tuple[Any], tangents: tuple[Any]) -> Any:
    """A first pass finds the filters that fail. Their NaNs would otherwise reach the shared parameters."""
    arrays, static = eqx.partition(primals[0], eqx.is_array)
    common, share = eqx.combine(lax.stop_gradient(arrays), static)
    # XLA can abort on a marked loop of which only the status is kept.
    with unmarked(True):
        healthy = _scan_share((*common[:-1], frozenset()), share, None)[0]["status"].ok.reshape(share[1].shape)
    return eqx.filter_jvp(lambda pair: _scan_share(pair[0], pair[1], healthy), primals, tangents)


def _scan_share(common: Any, share: Any, healthy: Array | None) -> tuple[dict[str, Any], Mixture | None]:
    filter, model, record, key, fields = common

    def one_filter(values: dict[str, Array], log_prior: Array, slot: Array, real: Array, ok: Any) -> tuple[Any, Any]:
        own_model, own_record = model.replace(values), record
        if ok is not None:
            own_model, own_record = frozen_unless(ok, (own_model, own_record))
        own_key = None if key is None else random.derive(key, slot, random.Stream.BANK)
        needed = fields | {"increment"} if fields else fields
        run = scan_record(filter, own_model, own_record, own_key, needed)
        log_prior = jnp.where(real, log_prior, -jnp.inf)
        log_weights: Any = log_prior + jnp.cumsum(run.increment) if fields else None
        result = {
            "log_likelihood": run.log_likelihood,
            "log_weight": log_prior + run.log_likelihood,
            "status": run.status,
            "collapsed_at": run.collapsed_at,
            "history": log_weights if "increment" in fields else None,
            "effective_size": run.effective_size,
        }
        return result, Mixture(log_weights, run.mean, run.covariance) if "mean" in fields else None

    def one_chunk(so_far: Mixture | None, chunk: Any) -> tuple[Mixture | None, Any]:
        if len(chunk[1]) == 1:
            result, parts = take(one_filter(*take(chunk, 0)), None)
        else:
            result, parts = jax.vmap(one_filter)(*chunk)
        if so_far is not None:
            so_far = pool(jax.tree.map(lambda old, new: jnp.concatenate([old[None], new]), so_far, parts))
        return so_far, result

    shape = len(record), model.state_size
    empty = Mixture(jnp.full(shape[0], -jnp.inf, float), jnp.zeros(shape), jnp.zeros((*shape, shape[1])))
    mixture, results = lax.scan(one_chunk, empty if "mean" in fields else None, (*share, healthy))
    return jax.tree.map(lambda leaf: leaf.reshape(-1, *leaf.shape[2:]), results), mixture


@program
@little_work
def _combine(parts: list[tuple[dict[str, Any], Mixture | None]], count: int) -> BankRun:
    results, mixtures = zip(*parts, strict=True)
    result = jax.tree.map(lambda *leaves: jnp.concatenate(leaves)[:count], *results)
    mean = covariance = None
    if mixtures[0] is not None:
        mixture = pool(jax.tree.map(lambda *leaves: jnp.stack(leaves), *mixtures))
        alive = (mixture.log_weight > -jnp.inf)[:, None]
        mean = jnp.where(alive, mixture.mean, jnp.nan)
        covariance = jnp.where(alive[..., None], mixture.covariance, jnp.nan)
    history, sizes = result["history"], result["effective_size"]
    return BankRun(
        result["log_likelihood"],
        shares(result["log_weight"])[0],
        result["status"],
        result["collapsed_at"],
        None if history is None else shares(history)[0].T,
        None if sizes is None else sizes.T,
        mean,
        covariance,
    )
