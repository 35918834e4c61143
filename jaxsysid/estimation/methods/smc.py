"""The smc method: sequential Monte Carlo over the parameters, from the prior to the posterior (see `tempering`)."""

import dataclasses
import itertools
from typing import Any

import numpy as np

from jaxsysid._messages import check_count, counted
from jaxsysid.estimation.methods.base import Method, Task
from jaxsysid.estimation.results.assembly import summary
from jaxsysid.estimation.results.result import Evidence, Result, Round
from jaxsysid.estimation.search.tempering import temper
from jaxsysid.estimation.space.candidates import sobol_points
from jaxsysid.estimation.space.unknowns import Points
from jaxsysid.numerics import random

POORLY_MIXED = (
    "The Metropolis moves hardly mixed, so the intervals and the evidence are rough. Narrow the ranges; or use the smc "
    "method with more moves, or more particles in a particle filter."
)
_BANKS = 4


@dataclasses.dataclass(frozen=True)
class SMC(Method):
    """The `"smc"` method of `identify`, with its settings. It takes any filter and any shape of posterior.

    Args:
        candidates: The size of the population.
        moves: The most Metropolis steps at each temperature; each runs a filter for every candidate.
    """

    candidates: int = 512
    moves: int = 10

    def __post_init__(self) -> None:
        check_count("candidates", self.candidates, 16)
        check_count("moves", self.moves)

    def search(self, task: Task) -> Result:
        key, bar = task.key, task._bar
        problem, rng = task._problem, random.host_generator(key)
        problem = dataclasses.replace(problem, unknowns=problem.unknowns.in_logs())
        unknowns, rounds, size, calls = problem.unknowns, [], -(-self.candidates // _BANKS), itertools.count(1)
        if self.candidates < 4 * (len(unknowns) + 1):
            raise ValueError(f"{len(unknowns)} unknown(s) need at least {4 * (len(unknowns) + 1)} candidates.")

        problem.reserve(size, 64 * self.candidates * len(unknowns) * (self.moves + 50))

        def run(points: Points) -> tuple[np.ndarray, Any]:
            # Banks of one size, so that one compiled program serves every move.
            values = unknowns.values(points[np.minimum(np.arange(size), len(points) - 1)])
            heights, status = problem.log_likelihood(values, random.derive(key, next(calls), random.Stream.SEARCH))
            bar.update(len(points))
            return heights[: len(points)], status

        def log_posterior(points: Points) -> np.ndarray:
            banks = [run(points[first : first + size])[0] for first in range(0, len(points), size)]
            return np.concatenate(banks) + unknowns.log_prior(points)

        def watch(points: Points, heights: np.ndarray) -> None:
            rounds.append(Round(unknowns.values(points), heights - unknowns.log_prior(points)))
            bar.stage(f"temperature {len(rounds)}")

        points = rng.permutation(unknowns.quantiles(sobol_points(self.candidates, len(unknowns), rng)))
        heights = log_posterior(points)
        if not np.isfinite(heights).any():
            raise ValueError(run(points[:size])[1].message)
        watch(points, heights)
        tempered = temper(
            log_posterior, unknowns.log_prior, points, rng, moves=self.moves, heights=heights, watch=watch
        )
        found = summary.from_draws(unknowns, tempered.points, tempered.independent, rng)
        at, steps, last = summary.means(found), [], rounds[-1]
        if run(unknowns.point(at)[None])[0][0] < np.quantile(last.log_likelihood, 0.02) - 3:
            at = {name: float(values[np.argmax(last.log_likelihood)]) for name, values in last.candidates.items()}
            steps.append("The posterior mean fits badly, so the model and the fit are those of the best draw.")
        residuals = problem.residuals_at(at, random.derive(key, 0, random.Stream.SEARCH))
        method = f"SMC of {self.candidates}, {{}}, {counted(tempered.temperatures, 'temperature')}"
        evidence, notes = (
            Evidence(tempered.log_evidence, tempered.evidence_error),
            [POORLY_MIXED] * (not tempered.mixed),
        )
        return summary.result_of(
            problem, found, residuals, rounds, method, notes, key, steps=steps, evidence=evidence, at=at
        )
