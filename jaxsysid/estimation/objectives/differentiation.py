"""Log-likelihoods and their gradients for many candidates at once, by reverse-mode differentiation."""

import dataclasses
from typing import Any, cast

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PRNGKeyArray

from jaxsysid.estimation.checkpoints import journal
from jaxsysid.filters.filter import Filter, root_key
from jaxsysid.filters.resample import Soft, StopGradient
from jaxsysid.filters.running import memory
from jaxsysid.filters.running.loop import scan_record
from jaxsysid.filters.status import Status
from jaxsysid.filters.update import Auxiliary
from jaxsysid.machine import sharing, shortage
from jaxsysid.models.core.base import Model
from jaxsysid.numerics import random
from jaxsysid.numerics.trees import in_chunks, in_working_precision
from jaxsysid.records.record import Record

Values = dict[str, np.ndarray]


def differentiable(filter: Filter) -> Filter:
    """With the consistent gradient estimator round its resampling, unless it has an estimator already."""
    if any(isinstance(part, StopGradient | Soft) for part in filter._resamplers):
        return filter
    update, resample = filter.update, filter.resample and StopGradient(filter.resample)
    if isinstance(update, Auxiliary):
        update = Auxiliary(StopGradient(update.resample), update.guided)
    return dataclasses.replace(filter, update=update, resample=resample)  # pyright: ignore[reportArgumentType]


def _run_share(common: Any, share: Any) -> Any:
    filter, model, record, key, chunk = common

    def log_likelihood(values: dict[str, Array], slot: Array) -> tuple[Array, Status]:
        own_key = None if key is None else random.derive(key, slot, random.Stream.BANK)
        run = scan_record(filter, model.replace(values), record, own_key, frozenset())
        return run.log_likelihood, run.status

    one = jax.value_and_grad(log_likelihood, has_aux=True)
    return in_chunks(lambda member: one(*member), share, chunk)


def slopes(
    filter: Filter, model: Model, values: Values, record: Record, key: PRNGKeyArray
) -> tuple[np.ndarray, Values, Status]:
    """Each candidate has its own gradient, so one that fails cannot touch the others."""

    def bank() -> list[Any]:
        count, each = len(next(iter(values.values()))), memory.filter_bytes(filter, model, record, gradient=True)
        share_count = sharing.share_count(sharing.agreed(memory.most_shares(each, count)))
        slots = np.resize(np.arange(count, dtype=np.int32), (share_count, -(-count // share_count)))
        members = {name: np.asarray(value, jnp.result_type(float))[slots] for name, value in values.items()}
        common = in_working_precision((filter, model, record, root_key(filter, key)))
        most, shares = sharing.agreed(memory.chunk_size(filter, model, each, slots.shape[1])), (members, slots)
        parts = shortage.halving(each, most, lambda chunk: sharing.run_shares(_run_share, (*common, chunk), shares))
        (heights, status), gradients = jax.tree.map(lambda *leaves: np.concatenate(leaves)[:count], *parts)
        return [heights.astype(float), *(gradients[name] for name in values), *jax.tree.leaves(status)]

    heights, *rest = journal.remembered((values, key), bank)
    return heights, dict(zip(values, rest, strict=False)), Status(*cast(Any, rest[len(values) :]))
