"""What the record shows by itself.

Spikes and clipped samples count as missing. They are found without a model, so all models see the same samples.
"""

from collections.abc import Mapping, Sequence

import numpy as np

from jaxsysid.estimation.problem.problem import Problem
from jaxsysid.estimation.results.assembly.free_run import free_run
from jaxsysid.estimation.results.repair import Repair
from jaxsysid.records import outliers
from jaxsysid.records.record import Record
from jaxsysid.signals.spectra import usual_period

# The step of a converter of 14 bits, beside a signal's sd. A finer one leaves no pattern that could pass for a flaw.
_FINEST_STEP = 2.0**-12
# A structure has been let go once it has moved by this share of its whole swing.
_MOVED = 0.03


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


def _converter_step(column: np.ndarray) -> float:
    """Zero unless the values lie on a coarse grid."""
    gaps = np.diff(np.unique(column[~np.isnan(column)]))
    if not len(gaps) or (step := float(gaps.min())) < _FINEST_STEP * np.nanstd(column):
        return 0.0
    return step if np.allclose(gaps / step, np.round(gaps / step), rtol=0.01) else 0.0


def rounding_alone(problem: Problem, values: Mapping[str, float]) -> dict[int, float]:
    """Each channel's step, if a free run is within half of it everywhere. Such an error is a pattern, and not noise."""
    outputs = np.concatenate([record.outputs for record in problem.records], dtype=float)
    if not all(steps := [_converter_step(column) for column in outputs.T]):
        return {}
    errors = free_run(problem, values).ratios * np.nanstd(outputs, axis=0)
    return dict(enumerate(steps)) if np.all(errors < np.array(steps) / 2) else {}


def release(record: Record) -> int | None:
    """The row at which a structure starts to move, if it was still for half a period before and no input moved it."""
    outputs, inputs = (np.asarray(part, float) for part in (record.outputs, record.inputs))
    period = usual_period(outputs)
    opening = outputs[: max(int(period / 2), 3)]
    if np.ptp(inputs, axis=0).any() or np.isnan(opening).all(axis=0).any():
        return None
    moves = np.abs(outputs - np.nanmedian(opening, axis=0))
    least = np.maximum(_MOVED * np.nanmax(moves, axis=0), 5 * np.nanmedian(np.abs(np.diff(opening, axis=0)), axis=0))
    row = int(np.argmax(np.any(moves > least, axis=1)))
    return row if row >= len(opening) else None
