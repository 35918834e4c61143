"""The bank method: run a bank of filters, narrow its candidates, and run again (see `narrowing`)."""

import dataclasses
import math

import jax
import numpy as np
from jaxtyping import PRNGKeyArray

from jaxsysid._messages import check_count, counted
from jaxsysid._progress import Progress
from jaxsysid.estimation.methods.base import Method, Task
from jaxsysid.estimation.problem.problem import Problem
from jaxsysid.estimation.results.assembly import cautions, summary
from jaxsysid.estimation.results.estimate import Marginal
from jaxsysid.estimation.results.result import Result, Round
from jaxsysid.estimation.search.narrowing import Posterior, narrow
from jaxsysid.estimation.search.surface import coefficient_count
from jaxsysid.estimation.space.unknowns import Points
from jaxsysid.filters.status import Status
from jaxsysid.numerics import random

_MOST_EXTENSIONS = 4
# Past this standard deviation, the mean of a particle filter's log-likelihood is too far from the true one.
_TOO_NOISY = 4.0


@dataclasses.dataclass(frozen=True)
class Bank(Method):
    """The `"bank"` method of `identify`, with its settings.

    Args:
        candidates: Filters in each round; twice as many run in the first. By default 32 for one unknown,
            and more for more.
        rounds: The most rounds. The search stops earlier once it has the posterior.
        extend: Whether to widen a range on whose edge the posterior piles up, and search again.
    """

    candidates: int | None = None
    rounds: int = 40
    extend: bool = False

    def __post_init__(self) -> None:
        check_count("rounds", self.rounds)
        if self.candidates is not None:
            check_count("candidates", self.candidates)
        if not isinstance(self.extend, bool):
            raise ValueError(f"extend must be true or false; received {self.extend!r}.")

    def _bank_size(self, problem: Problem) -> int:
        coefficients = coefficient_count(len(problem.unknowns))
        least = 3 * coefficients + 7
        if self.candidates is None:
            return 32 * math.ceil((6 if problem.filter._is_random else 10) * coefficients / 32)
        if self.candidates < least:
            count = len(problem.unknowns)
            raise ValueError(f"{count} unknown(s) need at least {least} candidates; received {self.candidates}.")
        return self.candidates

    def search(self, task: Task) -> Result:
        key, bar = task.key, task._bar
        rounds: list[Round] = []
        rng, extended = random.host_generator(key), {}
        for remaining in range(_MOST_EXTENSIONS * self.extend, -1, -1):
            problem = task._with(unknowns={**task._unknowns, **extended})._problem
            # The surface is fitted to a round's candidates all at once, through square matrices.
            problem.reserve(size := self._bank_size(problem), 150 * (2 * size) ** 2)
            found, warnings = self._narrow(problem, key, rng, rounds, bar)
            wider = {
                name: span.extended(side == "upper")
                for name, span in problem.unknowns.ranges.items()
                if (side := cautions.edge(span, found[name].draws)) and span.extended(side == "upper") != span
            }
            if not wider or not remaining:
                notes = [
                    f"The range of {name} was wrong, and was extended to {span.low:g} to {span.high:g}."
                    for name, span in extended.items()
                ]
                residuals = problem.residuals_at(summary.means(found), random.derive(key, 0, random.Stream.SEARCH))
                method = f"Bank of {size}, {{}}, {counted(len(rounds), 'round')}"
                return summary.result_of(problem, found, residuals, rounds, method, notes + warnings, key)
            extended |= wider
        raise AssertionError

    def _narrow(
        self, problem: Problem, key: PRNGKeyArray, rng: np.random.Generator, rounds: list[Round], bar: Progress
    ) -> tuple[dict[str, Marginal], list[str]]:
        """The posterior and the search's warnings. Each bank is added to `rounds`."""
        size, unknowns, before = self._bank_size(problem), problem.unknowns, len(rounds)

        def log_likelihood(points: Points) -> np.ndarray:
            bar.expect(len(points))
            bar.stage(f"round {len(rounds) + 1}")
            banks = []
            # Banks of one size, so that one compiled program serves every round.
            for start in range(0, len(points), size):
                bank_key = random.derive(key, 1 + 2 * len(rounds) + start // size, random.Stream.SEARCH)
                banks.append(problem.log_likelihood(unknowns.values(points[start : start + size]), bank_key))
                bar.update(size)
            found = np.concatenate([bank[0] for bank in banks])
            if len(rounds) == before and not np.isfinite(found).any():
                status: Status = jax.tree.map(lambda *parts: np.concatenate(parts), *(bank[1] for bank in banks))
                raise ValueError(status.message)
            rounds.append(Round(unknowns.values(points), found))
            return found

        noisy = problem.filter._is_random
        posterior = narrow(
            log_likelihood, unknowns.log_prior, len(unknowns), candidates=size, rounds=self.rounds, noisy=noisy, rng=rng
        )
        values = np.stack(list(unknowns.values(posterior.points).values()), axis=1)
        found = summary.marginals(unknowns.ranges, values, posterior.weights, posterior.error_of_mean(values), rng)
        return found, self._warnings(posterior)

    def _warnings(self, posterior: Posterior) -> list[str]:
        warnings = []
        if not posterior.converged:
            warnings.append(
                f"The search did not converge in {self.rounds} round(s), so the estimates are rough. The likelihood "
                "may have several peaks: narrow the ranges, or use more candidates or rounds."
            )
        if posterior.noise > _TOO_NOISY:
            warnings.append(
                f"The log-likelihood varies by {posterior.noise:.2g} from run to run, which may bias the estimates. "
                "Use more particles, or the extended filter."
            )
        return warnings
