"""The default method: find the peaks, approximate the posterior by a Gaussian, check that, and do more if it fails."""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import PRNGKeyArray

from jaxsysid.estimation.methods.auto import basins
from jaxsysid.estimation.methods.auto.differences import ByDifferences
from jaxsysid.estimation.methods.auto.interval_check import checked_intervals
from jaxsysid.estimation.methods.auto.linear_peaks import find_linear_peaks
from jaxsysid.estimation.methods.auto.peaks import find_peaks
from jaxsysid.estimation.methods.auto.posterior_check import Banks, Posterior, checked_posterior
from jaxsysid.estimation.methods.bank import Bank
from jaxsysid.estimation.methods.base import Method, Task
from jaxsysid.estimation.methods.smc import SMC
from jaxsysid.estimation.problem.innovation_bank import TURN, InnovationBank, Piece
from jaxsysid.estimation.problem.linear import LinearProblem
from jaxsysid.estimation.problem.nonlinearity import linearisation_error
from jaxsysid.estimation.problem.problem import Problem
from jaxsysid.estimation.problem.residuals import Residuals
from jaxsysid.estimation.results import summary
from jaxsysid.estimation.results.result import Result, Round
from jaxsysid.estimation.search.scoring import Peak, Scoring
from jaxsysid.estimation.search.sequential import sample_in_turn
from jaxsysid.filters import named
from jaxsysid.filters.filter import Filter
from jaxsysid.numerics import random
from jaxsysid.numerics.trees import take

_MOST_BANK_UNKNOWNS, _MOST_FULLY_CHECKED = 6, 12
_NEARLY_LINEAR, _CHECKED_SAMPLES = 0.2, 8192
_PARTICLE_COUNTS, _MOST_PARTICLE_STEPS = (256, 1024, 4096), 5e6
_PILOTS, _QUIET_ENOUGH = 8, 2.0


@dataclasses.dataclass(frozen=True)
class Auto(Method):
    may_change_filter: bool = True

    def search(self, task: Task) -> Result:
        key, bar, filter = task.key, task._bar, task._filter
        problem = task._problem
        if filter._is_random:
            why = "The noise is not Gaussian" if self.may_change_filter else "A particle filter was asked for"
            return _with_particles(task, problem, [f"{why}."])
        problem = dataclasses.replace(problem, unknowns=problem.unknowns.in_logs())
        if isinstance(problem, LinearProblem):
            return _linear(task, problem)
        rng, rounds, steps, space = random.host_generator(key), [], [], basins.Space.of(problem)
        bank, space, peaks = find_peaks(problem, space, filter, rng, rounds, steps, bar)
        problem = dataclasses.replace(bank.problem, unknowns=space.unknowns)
        bend, notes = _bend(bank, space, peaks[0].point), []
        if bend > _NEARLY_LINEAR:
            steps.append(
                f"Linearising shifts the predictions by {bend:.2g} sd, which is too much for a Gaussian filter."
            )
            if self.may_change_filter and (particles := _enough_particles(problem, peaks[0], key, steps)):
                return _with_particles(task._with(filter=particles), problem, steps)
            notes += [
                "The model is far from linear across the filter's uncertainty, so the estimates may be biased. Try a "
                "particle filter with many particles, on a shorter record if need be."
            ]
        else:
            steps.append(f"Linearising shifts the predictions by {bend:.2f} sd, so a Gaussian filter will do.")
        bar.set_description_str("checking")
        scoring = ByDifferences(space.unknowns, bank, space, None)
        posterior = checked_posterior(Banks(scoring, bank.width, problem.samples), peaks, rng, rounds, steps)
        return _result(
            _Found(problem, scoring, peaks, posterior._replace(warnings=notes + posterior.warnings), rounds, steps),
            lambda at: _residuals(list(bank.pieces(space(at[None])))),
            key,
            rng,
        )


class _Found(NamedTuple):
    problem: Problem
    scoring: Scoring
    peaks: list[Peak]
    posterior: Posterior
    rounds: list[Round]
    steps: list[str]


def _linear(task: Task, problem: LinearProblem) -> Result:
    rng, rounds, steps = random.host_generator(task.key), [], []
    scoring, peaks = find_linear_peaks(problem, basins.Space.of(problem), rng, rounds, steps, task._bar)
    problem = dataclasses.replace(problem, unknowns=scoring.unknowns)
    task._bar.set_description_str("checking")
    if len(problem.unknowns) > _MOST_FULLY_CHECKED:
        posterior = checked_intervals(scoring, peaks, rng, rounds, steps)
    else:
        posterior = checked_posterior(Banks(scoring, 8, problem.samples, sample_in_turn), peaks, rng, rounds, steps)
    return _result(
        _Found(problem, scoring, peaks, posterior, rounds, steps),
        lambda at: problem.residuals_at(take(scoring.space(at[None]), 0), None),
        task.key,
        rng,
    )


def _result(
    search: _Found, residuals_at: Callable[[np.ndarray], Residuals], key: PRNGKeyArray, rng: np.random.Generator
) -> Result:
    problem, scoring, peaks, posterior, rounds, steps = search
    found = summary.from_draws(problem.unknowns, posterior.points, posterior.independent, rng)
    at = problem.unknowns.point(summary.means(found))
    if len(peaks) > 1 or not posterior.is_gaussian or len(at) > _MOST_FULLY_CHECKED:
        # Between two peaks, or inside a curved ridge, the mean itself fits badly.
        heights = scoring.heights(np.array([at, peaks[0].point]))
        if heights[0] < heights[1] - 3 - len(at):
            at = peaks[0].point
            steps.append("The posterior mean fits badly, so the model and the fit are those of the best peak.")
    notes = ["The search did not converge, so the estimates are rough. Narrow the ranges."] * (not peaks[0].converged)
    method = f"Auto: {'Gaussian approximation' if posterior.is_gaussian else 'sequential Monte Carlo'}, {{}}"
    details = {"steps": steps, "evidence": posterior.evidence, "at": take(problem.unknowns.values(at[None]), 0)}
    return summary.result_of(
        problem, found, residuals_at(at), rounds, method, notes + posterior.warnings, key, **details
    )


def _residuals(pieces: list[Piece]) -> Residuals:
    failed = [piece for piece in pieces if not np.isfinite(piece.increment).all()]
    return Residuals(
        np.concatenate([piece.innovation[0] for piece in pieces]),
        np.concatenate([piece.innovation_covariance[0] for piece in pieces]),
        take(failed[0].state.status, 0).message if failed else "",
    )


def _bend(bank: InnovationBank, space: basins.Space, point: np.ndarray) -> float:
    """The error of linearising, over the opening of the first record."""
    problem = bank.problem
    pieces = [piece for piece in bank.pieces(space(point[None]), _CHECKED_SAMPLES) if piece.record == 0]
    if len(pieces) < 2:
        return 0.0
    means, covariances = (np.concatenate(part) for part in zip(*(p.moments for p in pieces if p.moments), strict=True))
    sd = np.sqrt(np.diagonal(_residuals(pieces).covariance, axis1=1, axis2=2))
    model, rows = (
        problem.model.replace(take(space.unknowns.values(point[None]), 0)),
        TURN * np.arange(1, len(means) + 1),
    )
    return linearisation_error(
        model, problem.filter.predict.scheme, problem.records[0][: len(sd)], rows, (means, covariances), sd
    )


def _enough_particles(problem: Problem, peak: Peak, key: PRNGKeyArray, steps: list[str]) -> Filter | None:
    """The smallest affordable particle filter whose likelihood is steady at the peak."""
    values = problem.unknowns.values(np.tile(peak.point, (_PILOTS, 1)))
    for count in _PARTICLE_COUNTS:
        if count * problem.samples > _MOST_PARTICLE_STEPS:
            break
        filter = named.optimal(count, scheme=problem.filter.predict.scheme)
        heights = dataclasses.replace(problem, filter=filter).log_likelihood(values, key)[0]
        if np.isfinite(heights).all() and heights.std(ddof=1) < _QUIET_ENOUGH:
            steps.append(
                f"With {count} particles the log-likelihood varies by {heights.std(ddof=1):.1g}, so they take over."
            )
            return filter
    steps.append("No particle filter of an affordable size gave a steady likelihood.")
    return None


def _with_particles(task: Task, problem: Problem, steps: list[str]) -> Result:
    few = len(problem.unknowns) <= _MOST_BANK_UNKNOWNS
    steps.append(
        "The bank method ran, because it smooths a noisy likelihood with the fewest filters."
        if few
        else "The smc method ran, because there are too many unknowns for the bank method."
    )
    result = (Bank() if few else SMC()).search(task)
    return dataclasses.replace(result, steps=steps + result.steps)
