"""From a range to the start of a walk, and back."""

import numpy as np

from jaxsysid.estimation.space.unknowns import Range
from jaxsysid.models.wrappers.walks import Walk


def walk_over(span: Range, log: bool | None = None) -> Walk:
    """A start that covers a range; by default in the logarithm if the range is positive."""
    if span.bell and log in (None, span.in_logs):
        return Walk(float(np.exp(span.bell[0])) if span.in_logs else span.bell[0], span.bell[1], log=span.in_logs)
    if span.low > 0 if log is None else log:
        return Walk(float(np.sqrt(span.low * span.high)), float(np.log(span.high / span.low) / 3), log=True)
    return Walk((span.low + span.high) / 2, (span.high - span.low) / 3)


def range_of(walk: Walk) -> tuple[float, float]:
    """It only sets the sub-steps and the scale of an uncertain start."""
    if walk.log:
        return walk.start * np.exp(-1.5 * walk.sd), walk.start * np.exp(1.5 * walk.sd)
    return max(walk.start - 1.5 * walk.sd, walk.start / 4 if walk.start > 0 else -np.inf), walk.start + 1.5 * walk.sd
