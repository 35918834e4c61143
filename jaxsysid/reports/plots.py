"""Plots beyond the `plot()` that each result has. Every function returns a matplotlib figure."""

from collections.abc import Mapping, Sequence
from typing import Any

import jax
import numpy as np
from matplotlib.figure import Figure

from jaxsysid._messages import unknown_name
from jaxsysid.estimation.modal.analysis import ModalAnalysis
from jaxsysid.estimation.results.result import Result
from jaxsysid.estimation.results.track import Track
from jaxsysid.filters.running.bank import BankRun
from jaxsysid.filters.running.loop import Run
from jaxsysid.models.core.base import Model
from jaxsysid.models.queries.interfaces import loop
from jaxsysid.models.units import base_units
from jaxsysid.records.record import Record
from jaxsysid.reports.drawing import modes, posterior, runs, signals
from jaxsysid.reports.drawing.free_run import draw_free_run
from jaxsysid.reports.drawing.style import label, shown
from jaxsysid.reports.findings import judged
from jaxsysid.schemes.pairing import with_input_for
from jaxsysid.schemes.simulation import simulate

__all__ = ["effective_size", "fit", "free_run", "hysteresis", "pairs", "rounds", "shapes", "weights"]


def fit(result: Result | Track) -> Figure:
    """Each output beside the filter's prediction of it, and the residuals."""
    if not len(result.fit.times):
        raise ValueError("A model that was updated on modes saw no record, so it has no fit. Use its predict.")
    return shown(signals.draw_fit, result.fit)


def free_run(result: Result) -> Figure:
    """Each output beside the free run, and the spectra of the output and of the error. A `forecast` takes its place."""
    if not isinstance(result, Result):
        raise ValueError(f"Only what identify returns has a free run; received a {type(result).__name__}.")
    return shown(draw_free_run, *judged(result))


def pairs(result: Result, names: Sequence[str] | None = None) -> Figure:
    """The posterior's draws for each pair of these parameters; by default the first eight."""
    names = posterior.fitted(result)[: posterior.MOST_PAIRS] if names is None else names
    for name in set(names) - result.parameters.keys():
        raise unknown_name("parameter", name, result.parameters)
    return shown(posterior.draw_pairs, result, names)


def rounds(result: Result) -> Figure:
    """Each round's candidates, coloured by their weights."""
    return shown(posterior.draw_rounds, result)


def shapes(found: ModalAnalysis) -> Figure:
    """Each mode's shape over the channels, with its errors."""
    if not (isinstance(found, ModalAnalysis) and len(found.frequencies)):
        raise ValueError("Shapes need what sid.modes returns, with at least one mode.")
    return shown(modes.draw_shapes, found)


def _through_time(kept: Any, record: Record, needs: str) -> tuple[np.ndarray, np.ndarray]:
    if kept is None:
        raise ValueError(f'This plot needs {needs} that kept its "diagnostics".')
    if len(kept) != len(record):
        raise ValueError(f"The run has {len(kept)} samples and the record {len(record)}, so they do not go together.")
    return np.asarray(record.times), np.asarray(kept)


def weights(bank: BankRun, record: Record, candidates: Mapping[str, Any] | None = None) -> Figure:
    """A bank's weights through time. With its `candidates`, the legend gives the values of the heaviest."""
    scalars = {name: np.asarray(values) for name, values in (candidates or {}).items() if np.ndim(values) == 1}
    return shown(runs.draw_weights, *_through_time(getattr(bank, "weight_history", None), record, "a bank"), scalars)


def effective_size(run: Run | BankRun, record: Record) -> Figure:
    """The effective sample size through time, of one particle filter or of a bank's."""
    resampled = np.asarray(run.resampled) if isinstance(run, Run) else None
    return shown(runs.draw_effective_size, *_through_time(run.effective_size, record, "a run of particles"), resampled)


def hysteresis(model: Model, record: Record, element: str | None = None, *, states: Any = None) -> Figure:
    """Force against extension for an element of a structure; for an oscillator, of all its elements together.

    Args:
        states: The motion at each sample, such as a filter's `mean`. By default a free run under the record's input.
    """
    with jax.enable_x64(True):
        states = np.asarray(simulate(model, record).states if states is None else states, float)
        if states.shape != (len(record), model.state_size):
            raise ValueError(f"states must have the shape {(len(record), model.state_size)}; received {states.shape}.")
        extension, force = map(np.asarray, loop(model, element, states, with_input_for(model, record).inputs))
    force_unit, length_unit = base_units(model, record)
    names = (f"extension of {element}", "force") if element else ("displacement", "restoring force")
    return shown(runs.draw_loop, extension, force, (label(names[0], length_unit), label(names[1], force_unit)))
