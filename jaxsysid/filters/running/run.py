"""Run one filter over a record, with its checks and warnings."""

import warnings
from collections.abc import Iterable

import numpy as np
from jaxtyping import PRNGKeyArray

from jaxsysid._messages import unknown_name
from jaxsysid.compiler.tracing import is_traced
from jaxsysid.filters import collapse
from jaxsysid.filters.filter import Filter, FilterState, check_is_filter
from jaxsysid.filters.running import memory
from jaxsysid.filters.running.loop import Run, compiled_scan
from jaxsysid.filters.status import NOT_LINEAR, NOT_SPLIT, FilterWarning
from jaxsysid.models.core.base import Model
from jaxsysid.models.core.checks import check_is_model, check_values
from jaxsysid.numerics.trees import in_working_precision
from jaxsysid.records.hold import Sample
from jaxsysid.records.record import Record, check_is_record
from jaxsysid.schemes import substeps
from jaxsysid.schemes.bridging import Bridge, bridge, swing
from jaxsysid.schemes.clock import check_clock
from jaxsysid.schemes.pairing import paired

KEEP = ("moments", "diagnostics")
_FIELDS = {
    "moments": ("mean", "covariance"),
    "diagnostics": ("increment", "effective_size", "resampled"),
    "innovations": ("innovation", "innovation_covariance", "noise_covariance"),
    "beliefs": ("belief",),
}


def kept_fields(keep: Iterable[str] | str) -> frozenset[str]:
    groups = [keep] if isinstance(keep, str) else list(keep)
    for group in groups:
        if group not in _FIELDS:
            raise unknown_name("thing to keep", group, _FIELDS)
    return frozenset(field for group in groups for field in _FIELDS[group])


def check_arguments(filter: Filter, model: Model, record: Record) -> None:
    check_is_filter(filter)
    check_is_model(model)
    check_is_record(record)
    memory.check_fits(filter, model, record)
    check_values(model)
    model._check_record(record)
    check_clock(model, record.times, record._steps)


def run(
    filter: Filter,
    model: Model,
    record: Record,
    *,
    key: PRNGKeyArray | None = None,
    keep: Iterable[str] = KEEP,
    state: FilterState | None = None,
) -> Run:
    """Run one filter over a record. This works under `jit`, `vmap` and `grad`.

    A filter that fails gets a log-likelihood of minus infinity and a status; outside `jit` it also gives a
    `FilterWarning`.

    Args:
        key: Particle filters need one.
        keep: What to keep at every sample: any of `"moments"`, `"diagnostics"`, `"innovations"` and
            `"beliefs"`. Only the last grows with the number of particles.
        state: Carry on from the `state` of an earlier run, whose record this one follows.
    """
    *_, bridged, result = checked_run(filter, model, record, key, kept_fields(keep), state)
    return as_given(result, bridged)


def warned_bridge(filter: Filter, model: Model, record: Record, after: Sample | None = None, depth: int = 3) -> Bridge:
    """The record with its pauses bridged. `depth` is the number of calls from the warning up to the user's."""
    bridged = bridge(record, model, filter.predict.scheme, after)
    if (record._pauses or bridged.rows is not None) and (message := swing(record, model, after)):
        warnings.warn(message, FilterWarning, stacklevel=depth)
    return bridged


def as_given(result: Run, bridged: Bridge, axis: int = 0) -> Run:
    """Without the samples that the bridge added."""
    if bridged.rows is None:
        return result
    histories = {name: value for name, value in vars(result).items() if name != "state"}
    return Run(**bridged.given(histories, axis), state=result.state)


def checked_run(
    filter: Filter,
    model: Model,
    record: Record,
    key: PRNGKeyArray | None,
    fields: frozenset[str],
    state: FilterState | None,
) -> tuple[Filter, Model, Bridge, Run]:
    """The filter, the model and the bridged record that `run` uses, and the run over every sample of that."""
    check_arguments(filter, model, record)
    if state is not None:
        _check_continues(state, record, key)
        model._check_stream(record._rows(0))
    # A state keeps the form of its samples.
    if state is None or len(state._sample.input) > record.inputs.shape[1]:
        model, record = paired(model, record, filter.predict.scheme)
    bridged = warned_bridge(filter, model, record, None if state is None else state._sample, depth=4)
    record = bridged.record
    memory.check_fits(filter, model, record, fields)
    filter = stable(filter, model, record)
    result = compiled_scan(filter, *in_working_precision((model, record)), key, fields, state)
    if not is_traced(result):
        if result.status.code in (NOT_LINEAR, NOT_SPLIT):
            raise ValueError(result.status.message)
        message = result.status.message or collapse.message(result.collapsed_at)
        if message:
            warnings.warn(message, FilterWarning, stacklevel=3)
    return filter, model, bridged, result


def stable(filter: Filter, model: Model, record: Record) -> Filter:
    """The default count of sub-steps stays unless it is unstable, so that a run under `jit` gives the same numbers."""
    scheme = filter.predict.scheme
    angles = substeps.step_angles(scheme, model, record)
    if substeps.unstable(scheme, angles, len(record)).any():
        return filter._with_scheme(substeps.fitted(scheme, angles, len(record), record=record))
    return filter


def _check_continues(state: FilterState, record: Record, key: PRNGKeyArray | None) -> None:
    if key is not None:
        raise ValueError("Give key or state, and not both: a state carries its own key.")
    if not is_traced((state, record)):
        last = np.asarray(state._sample.time)
        first = np.asarray(record.times)[0].astype(last.dtype)
        if first < last or (first == last and record.dt > np.spacing(last)):
            raise ValueError(f"The record starts at {first} s, but the state is already at {last} s.")
