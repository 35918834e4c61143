"""Where a record's clock pauses for far longer than its usual step.

The pauses are found when a record is made, and kept as plain Python numbers. So their places and sizes are known
even where the record is an argument of `jit`, and its times are not.
"""

from dataclasses import dataclass, field

import numpy as np
from jaxtyping import Float, Int

# In usual steps. Jitter, a few lost samples and sampling at random times all stay under this.
SHORTEST = 8


def usual_step(steps: Float[np.ndarray, " intervals"]) -> float:
    """Above the median, which stamps that come in close pairs would make tiny."""
    return float(np.quantile(steps, 0.75, method="lower"))


def in_words(start: float, length: float) -> str:
    return f"gap of {length:.6g} s after t = {start:.12g} s"


@dataclass(frozen=True)
class Pauses:
    """Those of one record. The interval that leads to each of `rows` is as long as `counts` usual steps."""

    samples: int
    rows: tuple[int, ...]
    counts: tuple[int, ...]
    longest: str = field(compare=False)
    """For messages only, so that records that differ in nothing else share compiled programs."""

    @staticmethod
    def find(times: Float[np.ndarray, " samples"], steps: Float[np.ndarray, " samples"]) -> "Pauses | None":
        if len(steps) < 3 or steps.max() <= SHORTEST * steps.min():
            return None
        ratios = np.minimum(steps / usual_step(steps[1:]), 2.0**40)
        row = 1 + int(np.argmax(steps[1:]))
        return Pauses.of(np.where(ratios > SHORTEST, ratios.round(), 1), in_words(times[row - 1], steps[row]))

    @staticmethod
    def of(counts: np.ndarray, longest: str) -> "Pauses | None":
        """From the usual steps that lead to every sample."""
        rows = np.flatnonzero(counts > 1)
        if not rows.size:
            return None
        return Pauses(len(counts), tuple(rows.tolist()), tuple(counts[rows].astype(np.int64).tolist()), longest)

    def every_count(self) -> Int[np.ndarray, " samples"]:
        counts = np.ones(self.samples, np.int64)
        counts[list(self.rows)] = self.counts
        return counts

    def within(self, rows: slice) -> "Pauses | None":
        return Pauses.of(self.every_count()[rows], self.longest)
