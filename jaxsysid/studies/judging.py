"""Judge a study over many records, against maximum likelihood on the same records."""

import time
from collections.abc import Iterable
from dataclasses import dataclass

import jax
import numpy as np

from jaxsysid.estimation.results.result import Result
from jaxsysid.estimation.space.candidates import sobol_points
from jaxsysid.filters.bank import run_bank
from jaxsysid.filters.named import extended
from jaxsysid.studies.study import Case, Study

_MOST_BANKS = 12
# The radius of each bank, in standard deviations.
_RADIUS = 2.5


def maximum_likelihood(case: Case, near: Result) -> dict[str, float]:
    """The peak of the extended filter's likelihood, with the true noise levels.

    A fine bank is laid round an estimate, and moved to the peak of a quadratic through it until that stays put.
    """
    names, size = list(case.unknowns), len(case.unknowns)
    centre, sd = np.array([(near.parameters[name].mean, near.parameters[name].sd) for name in names]).T
    axes = sd[:, None] * np.linalg.cholesky(near.correlation[:size, :size])
    offsets = _RADIUS * (2 * sobol_points(8 * (size + 1) + size**2, size, np.random.default_rng(0)) - 1) / np.sqrt(size)
    terms = np.column_stack(
        [np.ones(len(offsets)), offsets, (offsets[:, :, None] * offsets[:, None]).reshape(-1, size**2)]
    )
    for attempt in range(_MOST_BANKS):
        with jax.enable_x64(True):
            candidates = dict(zip(names, (centre + offsets @ axes.T).T, strict=True))
            heights = np.asarray(run_bank(extended(), case.model, candidates, case.record, keep=()).log_likelihood)
        fitted = np.linalg.lstsq(terms, heights)[0]
        curvatures, directions = np.linalg.eigh(-2 * fitted[size + 1 :].reshape(size, size))
        rescale = directions / np.sqrt(np.maximum(curvatures, 0.1))
        step = rescale.T @ fitted[1 : size + 1]
        centre = centre + axes @ rescale @ step / max(1, np.linalg.norm(step) / (2 ** (attempt + 2) * _RADIUS))
        axes = axes @ rescale
        if np.linalg.norm(step) < 0.5 and curvatures.min() > 0.5:
            return dict(zip(names, centre.tolist(), strict=True))
    raise ValueError("The search for maximum likelihood did not converge.")


@dataclass(frozen=True)
class Score:
    """One parameter over many records. Errors are root mean squares, relative to the truth."""

    error: float
    reference_error: float
    covered: int
    records: int
    seconds: float
    """Of the processor; the median for one record."""
    sufficient_error: float
    allowed_ratio: float

    @property
    def passes(self) -> bool:
        needed = 0.89 if self.records >= 100 else 0.8
        efficient = self.error <= self.allowed_ratio * self.reference_error and self.covered >= needed * self.records
        return efficient or self.error <= self.sufficient_error


def judge(study: Study, seeds: Iterable[int]) -> dict[str, Score]:
    rows, seconds = {name: [] for name in study.unknowns}, []
    for seed in seeds:
        case, start = study.case(seed), time.process_time()
        result = study.solve(case, seed)
        seconds.append(time.process_time() - start)
        assert isinstance(result, Result)
        reference = maximum_likelihood(case, result)
        for name, truth in case.truth.items():
            found = result.parameters[name]
            rows[name].append((found.mean / truth - 1, reference[name] / truth - 1, found.low <= truth <= found.high))

    def score(table: np.ndarray) -> Score:
        error, reference_error = np.sqrt(np.mean(table[:, :2] ** 2, axis=0))
        return Score(
            error,
            reference_error,
            int(table[:, 2].sum()),
            len(table),
            float(np.median(seconds)),
            study.sufficient_error,
            study.allowed_ratio,
        )

    return {name: score(np.array(table)) for name, table in rows.items()}
