"""The one call for what nobody measured: identify, then smooth."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any

import jax
import numpy as np

from jaxsysid.estimation.identify import identify
from jaxsysid.estimation.problem.problem import Records, as_records
from jaxsysid.estimation.problem.residuals import one_clock
from jaxsysid.estimation.results.reconstruction import Reconstruction, Signal
from jaxsysid.estimation.results.result import Result
from jaxsysid.estimation.sensing import known
from jaxsysid.estimation.sensing.noises import with_filtering_noises
from jaxsysid.estimation.sensing.quantities import Virtual, checked_virtual
from jaxsysid.estimation.sensing.unseen import unseen
from jaxsysid.estimation.sensing.virtual import VirtualSensors
from jaxsysid.estimation.space.patterns import expanded
from jaxsysid.machine import blas
from jaxsysid.models.core.base import Model
from jaxsysid.models.core.checks import check_is_model
from jaxsysid.models.wrappers.unmeasured import Unmeasured, with_unmeasured
from jaxsysid.records.record import Record


def _joined(parts: Sequence[dict[str, Signal]], records: Sequence[Record]) -> dict[str, Signal]:
    def whole(name: str, field: str) -> np.ndarray:
        return np.concatenate([getattr(part[name], field) for part in parts])

    times = one_clock(records)
    return {name: Signal(times, whole(name, "mean"), whole(name, "sd"), one.unit) for name, one in parts[0].items()}


def reconstruct(
    model: Model,
    record: Records,
    unknowns: Mapping[str, Any] | None = None,
    *,
    unmeasured: Mapping[str, Unmeasured] | None = None,
    virtual: Mapping[str, Virtual] | None = None,
    **options: Any,
) -> Reconstruction:
    """Identify a model, and estimate through time the inputs that nobody measured and the motion where no sensor is.

    Args:
        unknowns: As for `identify`. There need be none.
        unmeasured: As for `sid.models.with_unmeasured`, unless the model has been through that.
        virtual: As for `sid.estimation.VirtualSensors`.
        options: Those of `identify`.
    """
    check_is_model(model)
    with jax.enable_x64(True):
        model = model if unmeasured is None else with_unmeasured(model, unmeasured)
        records, virtual = as_records(record), checked_virtual(model, virtual)
    unknowns = {} if unknowns is None else unknowns
    sought = unknowns if unknowns != {} else known.left_to_find(model, records)
    result: Result
    if sought is None:
        result = known.as_result(model, records, options.get("filter"), options.get("key"))
    else:
        result = identify(model, record, sought, **options)
        shared = {name: options[name] for name in options.keys() & {"key", "filter", "precision", "progress"}}
        result = with_filtering_noises(
            result, model, (result._mended or records)[0], list(expanded(model, sought)), **shared
        )
    parts, said = [], []
    with jax.enable_x64(True), blas.one_thread():
        for number, one in enumerate(records):
            own = result.of_record(number)
            sensors = VirtualSensors(own, virtual, filter=options.get("filter"), key=options.get("key"))
            parts.append(sensors._smoothed(result._mended[number] if result._mended else one))
            said = said or unseen(own._own_model(None), one, parts[-1])
    fields = {field.name: getattr(result, field.name) for field in dataclasses.fields(result)}
    return Reconstruction(**fields, signals=_joined(parts, records), unseen=said)
