"""Log-likelihoods and their gradients for many candidates at once, by reverse-mode differentiation."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, PRNGKeyArray

from jaxsysid.filters import sharing
from jaxsysid.filters.filter import Filter, root_key
from jaxsysid.filters.resample import Soft, StopGradient
from jaxsysid.filters.run import scan_record
from jaxsysid.filters.status import Status
from jaxsysid.filters.update import Auxiliary
from jaxsysid.models.base import Model
from jaxsysid.numerics import random
from jaxsysid.numerics.trees import in_working_precision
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
    filter, model, record, key = common

    def log_likelihood(values: dict[str, Array], slot: Array) -> tuple[Array, Status]:
        own_key = None if key is None else random.derive(key, slot, random.Stream.BANK)
        run = scan_record(filter, model.replace(values), record, own_key, frozenset())
        return run.log_likelihood, run.status

    one = jax.value_and_grad(log_likelihood, has_aux=True)
    if len(share[1]) == 1 or (filter._is_random and sharing.on_cpu()):
        return lax.map(lambda member: one(*member), share)
    return jax.vmap(one)(*share)


def slopes(
    filter: Filter, model: Model, values: Values, record: Record, key: PRNGKeyArray
) -> tuple[np.ndarray, Values, Status]:
    """Each candidate has its own gradient, so one that fails cannot touch the others."""
    count = len(next(iter(values.values())))
    share_count = min(count, sharing.share_count(()))
    slots = np.resize(np.arange(count, dtype=np.int32), (share_count, -(-count // share_count)))
    members = {name: np.asarray(value, jnp.result_type(float))[slots] for name, value in values.items()}
    common = in_working_precision((filter, model, record, root_key(filter, key)))
    parts = sharing.run_shares(_run_share, common, (members, slots))
    (heights, status), gradients = jax.tree.map(lambda *leaves: np.concatenate(leaves)[:count], *parts)
    return heights.astype(float), gradients, status
