"""The augmented method: parameters become states of a Gaussian filter, which runs over the record repeatedly.

This is weighted global iteration (Ghosh et al., 2007). Each pass starts from the last one's estimate with
its covariance times `weight`, so the filter is linearised ever closer to the answer. The interval comes from
one pass alone, with the information in that pass's start taken out, so the data count once.
"""

import dataclasses
import functools
from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Array
from scipy import special

from jaxsysid._messages import check_count, counted, unknown_name
from jaxsysid._progress import Progress
from jaxsysid.estimation.checkpoints import journal
from jaxsysid.estimation.methods.augmented import walking
from jaxsysid.estimation.methods.bank import Bank
from jaxsysid.estimation.methods.base import Method, Task
from jaxsysid.estimation.problem.preparation import prepare
from jaxsysid.estimation.problem.problem import Problem, one_record
from jaxsysid.estimation.problem.residuals import Residuals
from jaxsysid.estimation.results.assembly import summary
from jaxsysid.estimation.results.estimate import Marginal
from jaxsysid.estimation.results.result import Result, Round
from jaxsysid.estimation.search.narrowing import importance_sample
from jaxsysid.estimation.space.candidates import sobol_points
from jaxsysid.estimation.space.region import Region
from jaxsysid.estimation.space.unknowns import Range, Unknowns
from jaxsysid.estimation.space.walks import walk_over
from jaxsysid.filters.running.loop import Run, scan_record
from jaxsysid.filters.running.run import kept_fields
from jaxsysid.machine import sharing
from jaxsysid.models.core.base import Model
from jaxsysid.models.core.noise import is_noise_level
from jaxsysid.models.wrappers.augmentation import augment
from jaxsysid.models.wrappers.walks import Walk
from jaxsysid.numerics import random
from jaxsysid.numerics.trees import in_working_precision, take

_STARTS = 8
_DRAWS = 8192
# A pass that moves the estimate by less than this many standard deviations is the last.
_SETTLED = 0.05
_NOISE_REVISIONS = 2


def _run_starts(common: Any, starts: dict[str, Array]) -> Run:
    filter, model, record = common
    return jax.vmap(lambda own: scan_record(filter, model.replace(own), record, None, kept_fields("innovations")))(
        starts
    )


class _Pass:
    """One pass from each start. After a checkpoint it runs only if its residuals are needed."""

    def __init__(self, problem: Problem, model: Model, starts: dict[str, Any]) -> None:
        arguments = in_working_precision(((problem.filter, model, problem.as_compiled()), starts))
        self.runs = functools.cache(lambda: sharing.run_whole(_run_starts, *arguments))
        self.heights, self.means, self.factors = journal.remembered(starts, self._ends)

    def _ends(self) -> list[np.ndarray]:
        runs = self.runs()
        return [
            np.asarray(part, float) for part in (runs.log_likelihood, runs.state.belief.mean, runs.state.belief.factor)
        ]


class _Likelihood(NamedTuple):
    """Gaussian, in the walks' own coordinates."""

    mean: np.ndarray
    factor: np.ndarray
    run: Run
    converged: bool


@dataclasses.dataclass(frozen=True)
class Augmented(Method):
    """The `"augmented"` method of `identify`, with its settings. It suits many unknowns and long records.

    Args:
        walks: Starts and walks for some of the unknowns. The others start from several places in their range,
            and do not walk.
        passes: The most passes over the record.
        weight: The factor on the covariance between passes.
        replicates: A particle filter makes one pass, in this many independent runs. There the unknowns that have
            no walk get one that decays, unless the filter is regularised.
    """

    walks: Mapping[str, Walk] = dataclasses.field(default_factory=dict)
    passes: int = 20
    weight: float = 100.0
    replicates: int = 4

    def __post_init__(self) -> None:
        check_count("passes", self.passes)
        check_count("replicates", self.replicates, 2)
        if not self.weight > 1:
            raise ValueError(f"weight must be above 1; received {self.weight}.")

    def search(self, task: Task) -> Result:
        key, bar, filter = task.key, task._bar, task._filter
        record = one_record(task._records, "The augmented method")
        problem, rng = prepare(task._model, record, task._unknowns, filter), random.host_generator(key)
        problem.reserve(self.replicates if filter._is_random else _STARTS)
        if filter._is_random:
            for name in self.walks.keys() - problem.unknowns.ranges.keys():
                raise unknown_name("unknown with a walk", name, problem.unknowns.ranges)
            return walking.search(problem, self.walks, self.replicates, key)
        noises = {name: span for name, span in problem.unknowns.ranges.items() if is_noise_level(name)}
        spans = {name: span for name, span in problem.unknowns.ranges.items() if name not in noises}
        if not spans:
            raise ValueError("A Gaussian filter cannot learn a noise level as a state. Use the bank method.")
        for name in self.walks.keys() - spans.keys():
            raise unknown_name("unknown with a walk", name, spans)
        walks = {name: self.walks.get(name) or walk_over(span) for name, span in spans.items()}
        levels, rounds, notes = {name: span.first_guess() for name, span in noises.items()}, [], []
        found: dict[str, Marginal] = {}
        for revisions_left in range(_NOISE_REVISIONS * bool(noises), -1, -1):
            likelihood = self._iterate(problem, walks, levels, rng, rounds, bar)
            found |= _posterior(likelihood, walks, spans, rng)
            if not revisions_left:
                notes += [
                    f"The passes did not converge in {self.passes}, so the estimates are rough. Try the bank method."
                ] * (not likelihood.converged)
                method = f"Augmented {{}}, {counted(len(rounds), 'pass', 'es')}"
                return summary.result_of(
                    problem, found, Residuals.of(likelihood.run, records=problem.records), rounds, method, notes, key
                )
            # A Gaussian filter cannot learn a noise level as a state, so a bank finds those between passes.
            held = problem.model.replace({name: found[name].estimate.mean for name in spans})
            marginals, notes = Bank()._narrow(
                dataclasses.replace(problem, model=held, unknowns=Unknowns(noises)), key, rng, [], bar
            )
            found, levels = found | marginals, summary.means(marginals)
        raise AssertionError

    def _iterate(
        self,
        problem: Problem,
        walks: dict[str, Walk],
        levels: dict[str, float],
        rng: np.random.Generator,
        rounds: list[Round],
        bar: Progress,
    ) -> _Likelihood:
        model = augment(problem.model.replace(levels), walks, start_time=problem.record.times[0])
        size, sd, free = (
            len(walks),
            np.array([walk.sd for walk in walks.values()]),
            [name not in self.walks for name in walks],
        )
        offsets = np.pad(2.4 * (sobol_points(_STARTS - 1, size, rng) - 0.5), ((1, 0), (0, 0)))[
            : _STARTS if any(free) else 1
        ]
        # All of this is in units of the walks' first standard deviations.
        means, precisions = np.asarray(model._start) / sd + offsets * free, np.tile(np.eye(size), (len(offsets), 1, 1))

        def by_name(means: np.ndarray) -> dict[str, np.ndarray]:
            return _values(walks, means * sd) | {name: np.full(len(means), level) for name, level in levels.items()}

        bar.expect(self.passes)
        for index in range(self.passes):
            bar.stage(f"pass {len(rounds) + 1}")
            values, correction = problem.started(by_name(means))
            starts = {name: values[name] for name in values.keys() & {"initial_state", "initial_sd"}}
            starts |= {
                "_start": means * sd,
                "_start_factor": sd[:, None] * np.linalg.cholesky(np.linalg.inv(precisions)),
            }
            done = _Pass(problem, model, starts)
            heights = done.heights + correction
            if not np.isfinite(heights).any():
                raise ValueError(f"In pass {index + 1}: {done.runs().status.message}")
            best = int(np.argmax(heights))
            # A start that has failed carries on from the best one.
            rows = np.where(np.isfinite(heights), np.arange(len(heights)), best)
            ends = done.means[rows, -size:] / sd
            factors = done.factors[rows, -size:] / sd[:, None]
            final = np.linalg.inv(factors @ factors.transpose(0, 2, 1))
            moved = ends[best] - means[best]
            converged = index > 0 and moved @ final[best] @ moved < _SETTLED**2 * size
            rounds.append(Round(by_name(ends), heights))
            bar.update()
            if converged or index == self.passes - 1:
                # What the data alone said. The floor keeps a direction in which they said nothing finite.
                strengths, directions = np.linalg.eigh(final[best] - precisions[best])
                factor = directions / np.sqrt(np.maximum(strengths, 1e-2))
                mean = ends[best] + factor @ factor.T @ precisions[best] @ moved
                return _Likelihood(mean * sd, sd[:, None] * factor, take(done.runs(), best), bool(converged))
            means, precisions = ends, final / self.weight + np.eye(size) * (1 - 1 / self.weight)
        raise AssertionError


def _values(walks: dict[str, Walk], coordinates: np.ndarray) -> dict[str, np.ndarray]:
    with np.errstate(over="ignore"):
        return {
            name: np.exp(column) if walk.log else column
            for (name, walk), column in zip(walks.items(), coordinates.T, strict=True)
        }


def _posterior(
    likelihood: _Likelihood, walks: dict[str, Walk], spans: dict[str, Range], rng: np.random.Generator
) -> dict[str, Marginal]:
    """The likelihood times the prior."""
    logs, (low, high) = (
        np.array([walk.log for walk in walks.values()]),
        np.array([span[:2] for span in spans.values()]).T,
    )
    coordinates = likelihood.mean + special.ndtri(sobol_points(_DRAWS, len(walks), rng)) @ likelihood.factor.T
    values = np.stack(list(_values(walks, coordinates).values()), axis=1)
    inside = ((values >= low) & (values <= high)).all(axis=1)

    def log_prior(values: np.ndarray) -> np.ndarray:
        return Unknowns(spans).log_density(dict(zip(spans, values.T, strict=True)))

    if inside.sum() > _DRAWS / 20:
        values, weights = values[inside], special.softmax(coordinates[inside] @ logs + log_prior(values[inside]))
    else:
        # The likelihood lies mostly outside the ranges, so the posterior is a pile at their edge.
        def log_density(points: np.ndarray) -> np.ndarray:
            at = low + (high - low) * points
            prior = log_prior(np.clip(at, low, high))
            at[:, logs] = np.log(np.maximum(at[:, logs], 1e-300))
            return prior - 0.5 * np.sum(np.linalg.solve(likelihood.factor, (at - likelihood.mean).T) ** 2, axis=0)

        points, weights = importance_sample(log_density, Region.whole(len(walks)), rng)
        values = low + (high - low) * points
    return summary.from_weighted(spans, values, weights, rng)
