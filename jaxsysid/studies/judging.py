"""Judge a study over many records, against maximum likelihood on the same records."""

import time
from collections.abc import Iterable
from dataclasses import dataclass

import jax
import numpy as np

from jaxsysid.estimation.candidates import grid
from jaxsysid.filters.bank import run_bank
from jaxsysid.filters.named import extended
from jaxsysid.studies.study import Case, Study

_ZOOMS = 4


def maximum_likelihood(case: Case) -> dict[str, float]:
    """The best of a fine bank of extended filters, with the true noise levels. It shares no search code."""
    ranges, count = case.ranges, 128 if len(case.ranges) == 1 else 24
    best: dict[str, float] = {}
    with jax.enable_x64(True):
        for _ in range(_ZOOMS):
            candidates = grid(ranges, count)
            peak = np.argmax(run_bank(extended(), case.model, candidates, case.record, keep=()).log_likelihood)
            best = {name: float(values[peak]) for name, values in candidates.items()}
            reach = {name: (high - low) / 4 for name, (low, high) in ranges.items()}
            ranges = {
                name: (max(low, best[name] - reach[name]), min(high, best[name] + reach[name]))
                for name, (low, high) in case.ranges.items()
            }
    return best


@dataclass(frozen=True)
class Score:
    """One parameter over many records. Errors are root mean squares, relative to the truth."""

    error: float
    reference_error: float
    covered: int
    records: int
    seconds: float
    """The median for one record."""

    @property
    def passes(self) -> bool:
        needed = 0.89 if self.records >= 100 else 0.8
        return self.error <= 1.3 * self.reference_error and self.covered >= needed * self.records


def judge(study: Study, seeds: Iterable[int]) -> dict[str, Score]:
    rows, seconds = {name: [] for name in study.ranges}, []
    for seed in seeds:
        case, start = study.case(seed), time.perf_counter()
        result = study.identify(case, seed)
        seconds.append(time.perf_counter() - start)
        reference = maximum_likelihood(case)
        for name, truth in case.truth.items():
            found = result.parameters[name]
            rows[name].append((found.mean / truth - 1, reference[name] / truth - 1, found.low <= truth <= found.high))

    def score(table: np.ndarray) -> Score:
        error, reference_error = np.sqrt(np.mean(table[:, :2] ** 2, axis=0))
        return Score(error, reference_error, int(table[:, 2].sum()), len(table), float(np.median(seconds)))

    return {name: score(np.array(table)) for name, table in rows.items()}
