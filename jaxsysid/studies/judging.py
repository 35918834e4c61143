"""Judge a study over many records, against maximum likelihood on the same records."""

import time
from collections.abc import Callable, Iterable
from dataclasses import dataclass, fields, replace

import numpy as np

from jaxsysid.estimation.results.result import Result
from jaxsysid.models.core.parameters import with_value
from jaxsysid.studies.reference import maximum_likelihood
from jaxsysid.studies.study import Case, Study

# Of the error to that of maximum likelihood, for every study alike.
_WORST_RATIO = 1.3


class _Untold(Study):
    def case(self, seed: int = 0) -> Case:
        case = super().case(seed)
        model = case.model
        for name in ("process_noise", "measurement_noise", "initial_state", "initial_sd"):
            model = with_value(model, (name,), None)
        return replace(case, model=model)


def told_only_ranges(study: Study) -> Study:
    """The same records for `auto`, whose model has no noise levels and no start, as a user's would."""
    settings = {field.name: getattr(study, field.name) for field in fields(Study)}
    return replace(_Untold(**settings), filter=None, alternatives={}, method="auto")


@dataclass(frozen=True)
class Score:
    """One parameter over many records. Errors are root mean squares, relative to the truth."""

    error: float
    reference_error: float
    covered: int
    records: int
    seconds: float
    """Of the processor; the median for one record."""

    @property
    def misses(self) -> list[str]:
        needed = 0.89 if self.records >= 100 else 0.8
        met = {
            "error": self.error <= _WORST_RATIO * self.reference_error,
            "coverage": self.covered >= needed * self.records,
        }
        return [rule for rule, passes in met.items() if not passes]

    @property
    def passes(self) -> bool:
        return not self.misses


def judge(
    study: Study, seeds: Iterable[int], reference: Callable[[Case], dict[str, float]] = maximum_likelihood
) -> dict[str, Score]:
    rows, seconds = {name: [] for name in study.unknowns}, []
    for seed in seeds:
        case, start = study.case(seed), time.process_time()
        result = study.solve(case, seed)
        seconds.append(time.process_time() - start)
        assert isinstance(result, Result)
        peak = reference(case)
        for name, truth in case.truth.items():
            found = result.parameters[name]
            rows[name].append((found.mean / truth - 1, peak[name] / truth - 1, found.low <= truth <= found.high))

    def score(table: np.ndarray) -> Score:
        error, reference_error = np.sqrt(np.mean(table[:, :2] ** 2, axis=0))
        return Score(error, reference_error, int(table[:, 2].sum()), len(table), float(np.median(seconds)))

    return {name: score(np.array(table)) for name, table in rows.items()}
