"""Check the band of frequencies that a fit is to count."""

from numbers import Real
from typing import Any

import numpy as np

from jaxsysid.estimation.problem.problem import Problem
from jaxsysid.signals.bands import Band, lines_within

# For each unknown. With fewer lines, the fit leaves no residuals from which to tell its error.
_FEWEST_LINES = 4


def checked_band(band: Any) -> Band:
    ends: Any = list(band) if isinstance(band, list | tuple) or np.ndim(band) == 1 else []
    is_pair = len(ends) == 2 and all(isinstance(end, Real) and not isinstance(end, bool) for end in ends)
    if not (is_pair and 0 <= ends[0] < ends[1]):
        raise ValueError(
            f"band must be two frequencies in Hz, from zero up and the lower first; received {band!r:.80}."
        )
    return float(band[0]), float(band[1])


def check_lines(problem: Problem) -> None:
    if not (band := problem.band):
        return
    count = sum(int(lines_within(band, len(one), float(one.dt)).sum()) for one in problem.records)
    if count * problem.record.outputs.shape[1] < _FEWEST_LINES * len(problem.unknowns):
        dt = float(problem.record.dt)
        raise ValueError(
            f"The band from {band[0]:g} to {band[1]:g} Hz holds too little of the record, whose frequencies go up to "
            f"{0.5 / dt:.4g} Hz in steps of {1 / (len(problem.record) * dt):.2g}. Widen the band."
        )
