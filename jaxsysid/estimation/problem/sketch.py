"""A cheaper stand-in for a linear problem, on which a search finds its way before it takes the whole record."""

import dataclasses

import numpy as np

from jaxsysid.estimation.problem.linear import LinearProblem
from jaxsysid.records.record import Record
from jaxsysid.signals.filling import by_spline

_ENOUGH, _TOO_FEW = 8192, 256
# A dropout of up to this many samples is filled in.
_LONGEST_DROPOUT = 3
# Far from the peak, with the noise set high, this much rounding in a log-likelihood does no harm.
_ROUGH = 0.5


def _stretch(record: Record) -> slice:
    """The longest in which every channel is measured, but for short dropouts; or its liveliest part."""
    times, outputs = np.asarray(record.times), np.asarray(record.outputs)
    rows = np.flatnonzero(~np.isnan(outputs).any(axis=1))
    pauses = np.diff(times[rows]) > (_LONGEST_DROPOUT + 1.5) * np.median(record._steps)
    rows = max(np.split(rows, np.flatnonzero(pauses) + 1), key=len)
    if len(rows) > 2.5 * _ENOUGH:
        energy = np.cumsum(
            np.sum((outputs[rows] - outputs[rows].mean(axis=0)) ** 2 / (outputs[rows].var(axis=0) + 1e-300), axis=1)
        )
        windows = energy[_ENOUGH:] - energy[:-_ENOUGH]
        rows = rows[int(np.argmax(windows >= windows.max() / 2)) :][:_ENOUGH]
    return slice(int(rows[0]), int(rows[-1]) + 1) if len(rows) else slice(0, 0)


def _filled(record: Record) -> Record:
    """On an even clock, with nothing missing."""
    times, inputs, outputs = (np.asarray(part) for part in (record.times, record.inputs, record.outputs))
    if record.evenly_spaced and not np.isnan(outputs).any():
        return record
    even, dt = np.linspace(times[0], times[-1], round(np.ptp(times) / np.median(record._steps)) + 1, retstep=True)
    inputs = inputs if record.evenly_spaced else by_spline(inputs, times, at=even)
    return Record(inputs, by_spline(outputs, times, at=even), dt=dt, start=times[0], hold=record.hold)


def sketch(problem: LinearProblem) -> LinearProblem:
    """Short and complete, so that the steady gain applies. The records stay if they are so already, or cannot be."""
    problem = dataclasses.replace(problem, tolerance=_ROUGH)
    stretches = [_stretch(record) for record in problem.records]
    pairs = list(zip(problem.records, stretches, strict=True))
    if any(rows.stop - rows.start < min(_TOO_FEW, len(record)) for record, rows in pairs):
        return problem
    pieces = [record if rows == slice(0, len(record)) else record[rows] for record, rows in pairs]
    records = tuple(_filled(piece._joined())._parted(piece) for piece in pieces)
    late = any(rows.start for rows in stretches)
    return dataclasses.replace(problem, records=records, uncertain_start=problem.uncertain_start or late)
