"""One causal pass of a filter, or of its replicates, over a record."""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import PRNGKeyArray

from jaxsysid.estimation.problem.residuals import Residuals
from jaxsysid.filters import collapse
from jaxsysid.filters.analysis.diagnostics import diagnose
from jaxsysid.filters.analysis.smoothing import can_smooth
from jaxsysid.filters.filter import Filter
from jaxsysid.filters.running.loop import Run, compiled_scan
from jaxsysid.filters.running.replicates import combined, replicate
from jaxsysid.filters.running.run import kept_fields
from jaxsysid.models.core.base import Model
from jaxsysid.numerics.trees import in_working_precision, take
from jaxsysid.records.record import Record


class Followed(NamedTuple):
    mean: Any
    covariance: Any
    run: Run
    """Of replicates, the likeliest."""
    warnings: list[str]


def followed(
    filter: Filter, model: Model, record: Record, key: PRNGKeyArray, replicates: int, weighting: str = "equal"
) -> Followed:
    """One causal pass. Replicates of a particle filter are pooled, so their spread widens the bands."""
    if not filter._is_random or replicates == 1:
        run = one_run(filter, model, record, key)
        return Followed(run.mean, run.covariance, run, Residuals.of(run).warnings(record.output_names))
    runs = replicate(filter, model, record, key, range(replicates))
    if not np.any(runs.status.ok):
        raise ValueError(runs.status.message)
    pooled, best = combined(runs, weighting), take(runs, int(np.argmax(runs.log_likelihood)))
    notes = [
        runs.status.message,
        collapse.message(runs.collapsed_at, pooled.weights),
        *diagnose(best, record.output_names).warnings,
    ]
    return Followed(pooled.mean, pooled.covariance, best, [note for note in notes if note])


def one_run(filter: Filter, model: Model, record: Record, key: PRNGKeyArray) -> Run:
    keep = kept_fields(["moments", "innovations", *["beliefs"] * can_smooth(filter)])
    run = compiled_scan(filter, *in_working_precision((model, record)), key, keep)
    if not run.status.ok:
        raise ValueError(run.status.message)
    return run
