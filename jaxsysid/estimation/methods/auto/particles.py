"""When a Gaussian filter will not do, and how many particles take its place."""

import dataclasses

import numpy as np
from jaxtyping import PRNGKeyArray

from jaxsysid.estimation.methods.auto.differences import ByDifferences
from jaxsysid.estimation.methods.bank import Bank
from jaxsysid.estimation.methods.base import Task
from jaxsysid.estimation.methods.smc import SMC
from jaxsysid.estimation.objectives.innovation_bank import residuals_of
from jaxsysid.estimation.problem.flaws import without_flaws
from jaxsysid.estimation.problem.nonlinearity import linearisation_error
from jaxsysid.estimation.problem.problem import Problem
from jaxsysid.estimation.results.result import Result
from jaxsysid.estimation.search.scoring import Peak
from jaxsysid.filters import named
from jaxsysid.filters.filter import Filter
from jaxsysid.filters.lean.steps import Step
from jaxsysid.filters.update import Reweight
from jaxsysid.numerics.trees import take

_MOST_BANK_UNKNOWNS, _CHECKED_SAMPLES = 6, 8192
# Where no path can be linearised about, a proposal that sees one sample may still do.
_TRIED = (named.look_ahead, 64), (named.look_ahead, 256), (named.look_ahead, 1024), (named.optimal, 4096)
_MOST_PARTICLE_STEPS, _UNTRIED_PARTICLES = 5e6, 256
_PILOTS, _QUIET_ENOUGH = 8, 2.0


def linearisation_shift(scoring: ByDifferences, point: np.ndarray) -> float:
    """The error of linearising, over the opening of the first record."""
    bank, space, problem = scoring.bank, scoring.space, scoring.problem
    pieces = [piece for piece in bank.pieces(space(point[None]), _CHECKED_SAMPLES) if piece.record == 0]
    means, factors = (np.concatenate(part) for part in zip(*(piece.beliefs for piece in pieces), strict=True))
    sd = np.sqrt(np.diagonal(residuals_of(pieces).covariance, axis1=1, axis2=2))
    model = problem.model.replace(without_flaws(take(space.unknowns.values(point[None]), 0)))
    rows = Step.length * np.arange(1, len(means) + 1) - 1
    return linearisation_error(
        model, problem.filter.predict.scheme, problem.records[0][: len(sd)], rows, (means, factors), sd
    )


def enough_particles(problem: Problem, peak: Peak, key: PRNGKeyArray, steps: list[str]) -> Filter | None:
    """The smallest affordable particle filter whose likelihood is steady at the peak."""
    values = problem.unknowns.values(np.tile(peak.point, (_PILOTS, 1)))
    for build, count in _TRIED:
        if count * problem.samples > _MOST_PARTICLE_STEPS:
            break
        filter = build(count, scheme=problem.filter.predict.scheme)
        heights = dataclasses.replace(problem, filter=filter).log_likelihood(values, key)[0]
        if np.isfinite(heights).all() and heights.std(ddof=1) < _QUIET_ENOUGH:
            steps.append(
                f"With {count} particles the log-likelihood varies by {heights.std(ddof=1):.1g}, so they take over."
            )
            return filter
    steps.append("No particle filter of an affordable size gave a steady likelihood.")
    return None


def for_other_noise(task: Task) -> Task:
    """With the look-ahead filter in place of the bootstrap, which `identify` gives noise that is not Gaussian."""
    if not isinstance(task._filter.update, Reweight):
        return task
    return task._with(filter=named.look_ahead(_UNTRIED_PARTICLES, scheme=task._filter.predict.scheme))


def with_particles(task: Task, problem: Problem, steps: list[str]) -> Result:
    few = len(problem.unknowns) <= _MOST_BANK_UNKNOWNS
    steps.append(
        "The bank method ran, because it smooths a noisy likelihood with the fewest filters."
        if few
        else "The smc method ran, because there are too many unknowns for the bank method."
    )
    result = (Bank() if few else SMC()).search(task)
    return dataclasses.replace(result, steps=steps + result.steps)
