"""What the judge tries, by the pass rules of the accuracy page. Time is no rule here."""

import dataclasses
import functools
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import NamedTuple

import jax
import numpy as np

import jaxsysid as sid
from benchmarks.accuracy import constant, flaws, nonlinear, rigs
from benchmarks.accuracy.parts import rms
from benchmarks.judge.variation import varied
from jaxsysid.reports.findings import overall
from jaxsysid.studies.flawed import SYSTEMS
from jaxsysid.studies.judging import Score, told_only_ranges
from jaxsysid.studies.reference import maximum_likelihood
from jaxsysid.studies.study import Case

STUDY_RECORDS = 20
KNOWN_MISSES = {"study:chaotic-duffing": {"error"}}
"""The rules that a row is known to miss. The accuracy page says why."""


class Row(NamedTuple):
    name: str
    figures: str
    misses: list[str]


Check = Callable[[int], Iterator[Row]]
"""Of the seed."""


def _seeds(seed: int, count: int) -> list[int]:
    """One for each record. Those of two seeds of the judge have nothing to do with each other."""
    return np.random.default_rng(seed).integers(2**31, size=count).tolist()


def measured(names: Sequence[str], searches: int, seed: int) -> Iterator[Row]:
    """The records are what they are, so the seed moves the search alone."""
    repeats = []
    for name in names:
        run, task = rigs.RUNS[name], rigs.problem(name)
        results = [sid.identify(*task, key=jax.random.key(one), progress=False) for one in _seeds(seed, searches)]
        mode = [results[0].derived[key].mean if key in results[0].derived else np.nan for key in rigs.FIRST_MODE]
        figures = f"{mode[0]:.4g} Hz, {100 * mode[1]:.3g} %, free-run error {overall(results[0].free_run):.3g}"
        yield Row(f"rig:{name}", figures, rigs.misses(run, results))
        if run.repeats and results[0].derived:
            repeats.append(results[0])
    if len(repeats) > 1:
        apart = max(rigs.scatter(repeats))
        misses = [] if apart < rigs.MOST_SCATTER else ["scatter"]
        yield Row(f"rig:{rigs.RUNS[names[0]].job}:repeats", f"they scatter by {apart:.1f} sd", misses)


def nonlinear_rig(name: str, searches: int, seed: int) -> Iterator[Row]:
    run, task = nonlinear.RUNS[name], nonlinear.problem(name)
    results = [sid.identify(*task, key=jax.random.key(one), progress=False) for one in _seeds(seed, searches)]
    size, whose = nonlinear.departure(run, results[0])
    figures = f"{whose} is off by {size:.2f} of its tolerance, free-run error {overall(results[0].free_run):.3g}"
    yield Row(f"nonlinear:{name}", figures, nonlinear.misses(run, results))


@functools.cache
def _flawed(system: str, own: tuple[str, ...], seed: int) -> tuple[Case, sid.Result]:
    study = dataclasses.replace(varied(SYSTEMS[system], seed), flaws=own)
    result = study.solve(case := study.case(seed), seed, progress=False)
    assert isinstance(result, sid.Result)
    return case, result


def _flaw_row(name: str, system: str, each: Sequence[tuple[str, ...]], seeds: Sequence[int]) -> Row:
    cases, results = zip(*map(partial(_flawed, system), each, seeds), strict=True)
    score = flaws.scored(each, cases, results, [_flawed(system, (), seed)[1] for seed in seeds])
    return Row(f"flaws:{system}:{name}", f"error {score.error:.2f} sd, width {score.wider:.2f}", score.misses)


def flaw_rows(system: str, seed: int) -> Iterator[Row]:
    for own in flaws.ROWS:
        yield _flaw_row("+".join(own) or "none", system, [own] * flaws.RECORDS, _seeds(seed, flaws.RECORDS))


def every_flaw_once(system: str, seed: int) -> Iterator[Row]:
    """The pairs hold each flaw once. Each has a record of its own, and together they are one row."""
    seeds = _seeds(seed, len(flaws.PAIRS))
    yield _flaw_row("none", system, [()] * len(seeds), seeds)
    yield _flaw_row("pairs", system, flaws.PAIRS, seeds)


class _Trial(NamedTuple):
    """One unknown on one record. The errors are in its reported sd, since the records differ in what they tell."""

    error: float
    reference_error: float
    covered: bool


def _trials(name: str, seed: int) -> list[_Trial]:
    study = told_only_ranges(varied(sid.studies.get(name), seed))
    case = study.case(seed)
    found, peak = study.solve(case, seed, progress=False).parameters, maximum_likelihood(case)
    return [
        _Trial(((one := found[key]).mean - truth) / one.sd, (peak[key] - truth) / one.sd, one.low <= truth <= one.high)
        for key, truth in case.truth.items()
    ]


def _study_row(name: str, groups: Sequence[Sequence[_Trial]]) -> Row:
    """Each group has to pass by itself."""
    scores = []
    for errors, references, covered in map(np.transpose, groups):
        scores.append(Score(float(rms(errors)), float(rms(references)), int(covered.sum()), len(covered), np.nan))
    ratio, covered = max(one.error / one.reference_error for one in scores), min(one.covered for one in scores)
    figures = f"{ratio:.2f} times the error of maximum likelihood, truth in {covered} of {scores[0].records} intervals"
    return Row(f"study:{name}", figures, sorted({rule for one in scores for rule in one.misses}))


def study_row(name: str, seed: int) -> Iterator[Row]:
    records = [_trials(name, one) for one in _seeds(seed, STUDY_RECORDS)]
    yield _study_row(name, list(zip(*records, strict=True)))


def every_study_once(seed: int) -> Iterator[Row]:
    """Their unknowns are about as many as a study's records, and together they are one row."""
    pairs = zip(constant.STUDIES, _seeds(seed, len(constant.STUDIES)), strict=True)
    yield _study_row("each-once", [[trial for name, one in pairs for trial in _trials(name, one)]])


_JOBS = {run.job: [name for name, other in rigs.RUNS.items() if other.job == run.job] for run in rigs.RUNS.values()}
# The slowest come first, so that the cores finish together.
WHOLE: dict[str, Check] = {
    **{f"flaws:{system}": partial(flaw_rows, system) for system in SYSTEMS},
    **{f"study:{name}": partial(study_row, name) for name in reversed(constant.STUDIES)},
    **{f"rig:{job}": partial(measured, names, 2) for job, names in _JOBS.items()},
    **{f"nonlinear:{name}": partial(nonlinear_rig, name, 2) for name in nonlinear.RUNS},
}
PART: dict[str, Check] = {
    "study:each-once": every_study_once,
    **{f"flaws:{system}": partial(every_flaw_once, system) for system in SYSTEMS},
    **{f"rig:{job}": partial(measured, names[-1:], 1) for job, names in _JOBS.items()},
}
