"""What the record shows by itself.

Spikes and clipped samples count as missing. They are found without a model, so all models see the same samples.
"""

from collections.abc import Mapping, Sequence

import numpy as np

from jaxsysid.estimation.problem.problem import Problem
from jaxsysid.estimation.problem.residuals import Fit
from jaxsysid.estimation.results.assembly.free_run import free_run
from jaxsysid.estimation.results.repair import Repair
from jaxsysid.records import outliers
from jaxsysid.records.record import Record
from jaxsysid.signals.spectra import usual_period

# The step of a converter of 14 bits, beside a signal's sd. A finer one leaves no pattern that could pass for a flaw.
_FINEST_STEP = 2.0**-12
# A structure is let go once it has moved by this share of its swing, and this far beyond its first samples' noise.
_MOVED, _BEYOND_NOISE, _FEW = 0.03, 6, 10
# Before that it moved by under this share of its first swing.
_STILL = 0.1


def screened(records: Sequence[Record]) -> tuple[list[Record], list[Repair]]:
    kept, counts, levels = [], {}, {}
    for record in records:
        outputs = np.array(record.outputs, float)
        for kind, find in (("clipping", outliers.clipped), ("spikes", outliers.spikes)):
            marked = find(record.with_outputs(outputs))
            for channel in np.flatnonzero(marked.any(axis=0)).tolist():
                lost, middle = outputs[marked[:, channel], channel], np.nanmedian(outputs[~marked[:, channel], channel])
                counts[kind, channel] = counts.get((kind, channel), 0) + len(lost)
                if kind == "clipping":
                    own = levels.setdefault((kind, channel), {})
                    own |= {"low": float(lost[lost < middle].max())} if lost.min() < middle else {}
                    own |= {"high": float(lost[lost > middle].min())} if lost.max() > middle else {}
            outputs[marked] = np.nan
        kept.append(record.with_outputs(outputs) if counts else record)
    names = records[0].output_names
    return kept, [
        Repair(key[0], names[key[1]], float(count), 0.0, levels.get(key, {})) for key, count in counts.items()
    ]


def unproven(lost: Sequence[Repair], given: Sequence[Record], fit: Fit) -> list[Repair]:
    """The spikes that a free run's own errors would hide. Like any flaw, they have to stand out from the misfit."""
    if fit.simulated is None:
        return []
    errors = np.concatenate([record.outputs for record in given], dtype=float) - fit.simulated
    kept = np.where(np.isnan(fit.measured), np.nan, errors)
    is_hidden = np.nanmax(np.abs(errors), axis=0) <= np.nanmax(np.abs(kept), axis=0)
    return [one for one in lost if one.kind == "spikes" and is_hidden[fit.names.index(one.channel)]]


def _converter_step(column: np.ndarray) -> float:
    """Zero unless the values lie on a coarse grid."""
    gaps = np.diff(np.unique(column[~np.isnan(column)]))
    if not len(gaps) or (step := float(gaps.min())) < _FINEST_STEP * np.nanstd(column):
        return 0.0
    return step if np.allclose(gaps / step, np.round(gaps / step), rtol=0.01) else 0.0


def rounding_alone(problem: Problem, values: Mapping[str, float]) -> dict[int, float]:
    """Each channel's step, if a free run is within half of it. Such an error is a pattern, and not noise.

    The step is zero for a record with no noise at all, whose error is that of the arithmetic.
    """
    outputs = np.concatenate([record.outputs for record in problem.records], dtype=float)
    steps, sds = np.array([_converter_step(column) for column in outputs.T]), np.nanstd(outputs, axis=0)
    errors = free_run(problem, values).ratios * sds
    return dict(enumerate(steps.tolist())) if np.all(errors < np.maximum(steps, _FINEST_STEP * sds) / 2) else {}


def release(record: Record) -> int | None:
    """The row at which a structure starts to move, if it was still for half a period before and no input moved it."""
    outputs = np.asarray(record.outputs, float)
    rows = np.flatnonzero(~np.isnan(outputs).any(axis=1))
    if np.ptp(record.inputs, axis=0).any() or len(rows) < _FEW:
        return None
    moves = np.abs(outputs[rows] - np.median(outputs[rows[:_FEW]], axis=0))
    noise = np.sqrt(np.mean(np.diff(outputs[rows[:_FEW]], 2, axis=0) ** 2, axis=0) / 6)
    row = int(rows[np.argmax(np.any(moves > np.maximum(_MOVED * moves.max(axis=0), _BEYOND_NOISE * noise), axis=1))])
    if row < max((period := usual_period(outputs[row:])) / 2, _FEW):
        return None
    before, after = (np.nanstd(part, axis=0) for part in (outputs[:row], outputs[row : row + int(period) + 1]))
    return row if np.any(before < _STILL * after) else None
