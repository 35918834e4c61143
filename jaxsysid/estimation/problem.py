"""An identification problem, checked and made ready for any search."""

import itertools
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import equinox as eqx
import numpy as np
from jaxtyping import PRNGKeyArray

from jaxsysid.estimation import initial_state, scales
from jaxsysid.estimation.candidates import sobol_points
from jaxsysid.estimation.unknowns import Unknowns, checked_ranges
from jaxsysid.filters.bank import quiet_bank
from jaxsysid.filters.filter import Filter, check_fit
from jaxsysid.filters.run import Run, check_arguments, compiled_scan, kept_fields
from jaxsysid.filters.status import Status
from jaxsysid.models.base import Model
from jaxsysid.models.checks import check_values
from jaxsysid.models.noise import is_noise_level
from jaxsysid.numerics.trees import in_working_precision
from jaxsysid.records.record import Record
from jaxsysid.schemes import substeps
from jaxsysid.schemes.base import ExplicitScheme

_MOST_CORNER_UNKNOWNS = 6
_WIDE_START = 0.3


@dataclass(frozen=True)
class Problem:
    model: Model
    record: Record
    unknowns: Unknowns
    filter: Filter
    """With its sub-steps chosen for the whole range."""
    start_scales: np.ndarray | None
    """The scale of each state, if the initial state is uncertain."""

    def started(self, values: dict[str, Any]) -> tuple[dict[str, Any], Any]:
        """The candidates with their initial beliefs, and what to add to their log-likelihoods."""
        if self.start_scales is None:
            return values, 0.0
        scheme = self.filter.predict.scheme
        start, correction = initial_state.initial_beliefs(self.model, values, self.record, scheme, self.start_scales)
        return {**values, **start}, correction

    def start_at(self, values: dict[str, Any]) -> dict[str, Any]:
        """The initial belief that goes with these parameters; nothing if the model gives its own."""
        noises = {name: span.first_guess() for name, span in self.unknowns.ranges.items() if is_noise_level(name)}
        started = self.started({name: np.array([value], float) for name, value in (noises | values).items()})[0]
        return {name: started[name][0] for name in started.keys() & {"initial_state", "initial_sd"}}

    def wide_start(self, values: dict[str, Any]) -> dict[str, Any]:
        """The same for parameters that may be far off, on which the state that fits the first samples depends."""
        if self.start_scales is None:
            return {}
        return self.start_at(values) | {"initial_sd": np.diag(_WIDE_START * self.start_scales)}

    def log_likelihood(self, values: dict[str, np.ndarray], key: PRNGKeyArray) -> tuple[np.ndarray, Status]:
        """Of each candidate, from one bank."""
        values, correction = self.started(values)
        bank = quiet_bank(self.filter, self.model, values, self.record, key)
        return np.asarray(bank.log_likelihood, float) + correction, bank.status

    def run_at(self, estimate: dict[str, float], key: PRNGKeyArray, bank_size: int) -> Run:
        """The filter's run at an estimate. At the bank's size, the start needs no new program."""
        values, _ = self.started({name: np.full(bank_size, value) for name, value in estimate.items()})
        started = self.model.replace({name: value[0] for name, value in values.items()})
        return compiled_scan(
            self.filter, *in_working_precision((started, self.record)), key, kept_fields("innovations")
        )


def _extremes(unknowns: Unknowns) -> dict[str, np.ndarray]:
    """The corners of the ranges; a spread of them if there are too many."""
    count = len(unknowns)
    if count <= _MOST_CORNER_UNKNOWNS:
        return unknowns.values(np.array(list(itertools.product((0.0, 1.0), repeat=count))))
    corners = sobol_points(2**_MOST_CORNER_UNKNOWNS, count, np.random.default_rng(0)).round()
    return unknowns.values(np.vstack([corners, np.zeros(count), np.ones(count)]))


def _check_unknowns(model: Model, unknowns: Unknowns) -> None:
    present = model.parameters()
    for name, span in unknowns.ranges.items():
        shape = np.shape(present.get(name, 0.0))
        if shape and not name.endswith("_noise"):
            first = ", ".join("0" * len(shape))
            raise ValueError(
                f"{name} is an array of the shape {shape}. Name each unknown element, as in {name}[{first}]."
            )
        for end in (span.low + 1e-9 * (span.high - span.low), span.high):
            changed = model.replace({name: end})
            try:
                check_values(changed)
            except ValueError as error:
                raise ValueError(
                    f"The range of {name}, {span.low:g} to {span.high:g}, is not allowed: {error}"
                ) from None


def prepare(model: Model, record: Record, ranges: Mapping[str, Any], filter: Filter) -> Problem:
    check_arguments(filter, model, record)
    unknowns = Unknowns(checked_ranges(ranges))
    unset = scales.unset_noises(model, record, list(unknowns.ranges))
    model = model.replace(unset)
    _check_unknowns(model, unknowns)
    model = model.replace(unknowns.centre())
    eqx.filter_eval_shape(check_fit, in_working_precision(model), record.sample(0))
    for name, column in zip(record.output_names, np.asarray(record.outputs).T, strict=True):
        if np.isnan(column).all():
            raise ValueError(f"The output {name!r} has no measured value.")

    scheme, extremes = filter.predict.scheme, _extremes(unknowns)
    if not (unset or initial_state.is_unset(model) or isinstance(scheme, ExplicitScheme)):
        return Problem(model, record, unknowns, filter, None)
    at_rest = substeps.fitted(scheme, substeps.step_angles(scheme, model, record, extremes), len(record))
    state_scales = scales.state_scales(model, record, at_rest)
    # A hardening spring is fastest far from rest.
    corners = len(next(iter(extremes.values())))
    states = np.repeat(np.outer([0, 1, -1], state_scales), corners, axis=0)
    angles = substeps.step_angles(scheme, model, record, {name: np.tile(v, 3) for name, v in extremes.items()}, states)
    if isinstance(scheme, ExplicitScheme) and scheme.substeps is None:
        scheme = substeps.chosen(scheme, angles, len(record))
    unknowns = Unknowns(unknowns.ranges | scales.noise_ranges(model, record, unset, state_scales))
    uncertain = state_scales if initial_state.is_unset(model) else None
    return Problem(model, record, unknowns, filter._with_scheme(scheme), uncertain)
